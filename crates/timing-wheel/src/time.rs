//! Time in nanoseconds, and the machine's monotonic time, read precisely or cheaply.

use std::time::Duration;

pub(crate) const NEVER: u64 = u64::MAX;

#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(NEVER)
}

#[cfg(target_os = "linux")]
mod os {
    use rustix::time::{ClockId, clock_gettime};

    /// The coarse clock advances on the kernel's tick, every 1 to 10 ms. A stalled virtual CPU can
    /// make it miss a few, hence the wide margin.
    pub(crate) const COARSE_LAG: u64 = 250_000_000;

    #[inline]
    fn read(id: ClockId) -> u64 {
        let time = clock_gettime(id);
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }

    #[inline]
    pub(crate) fn precise() -> u64 {
        read(ClockId::Monotonic)
    }

    #[inline]
    pub(crate) fn coarse() -> u64 {
        read(ClockId::MonotonicCoarse)
    }
}

#[cfg(not(target_os = "linux"))]
mod os {
    use std::sync::LazyLock;
    use std::time::Instant;

    pub(crate) const COARSE_LAG: u64 = 0;

    #[inline]
    pub(crate) fn precise() -> u64 {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        ORIGIN.elapsed().as_nanos() as u64
    }

    pub(crate) use precise as coarse;
}

pub(crate) use os::{COARSE_LAG, coarse, precise};
