//! The cache's locks and atomics. This crate's unit tests get shuttle's, which explore interleavings.

use std::time::Duration;

#[cfg(test)]
pub(crate) use shuttle::{
    future::block_on,
    sync::MutexGuard,
    sync::atomic::{AtomicBool, AtomicU64, AtomicU128, AtomicUsize},
    thread_local,
};
use timing_wheel::Clock;
#[cfg(not(test))]
pub(crate) use {
    parking_lot::{Mutex, MutexGuard},
    pollster::block_on,
    portable_atomic::AtomicU128,
    std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize},
    std::thread_local,
};

/// Takes a lock for an alarm's work, unless another thread keeps it.
///
/// The timers' thread serves the whole process, so it only spins for the microseconds that an ordinary
/// call holds a lock. A manual clock's `advance` is to finish all that is due, so it waits far longer.
pub(crate) fn lock_for_alarm<'a, T>(
    mutex: &'a Mutex<T>,
    clock: &Clock,
) -> Option<MutexGuard<'a, T>> {
    const SPINS: usize = 200;
    const MANUAL_PATIENCE: Duration = Duration::from_millis(500);

    if clock.is_manual() {
        return mutex.try_lock_for(MANUAL_PATIENCE);
    }
    let after_a_pause = |_| {
        std::hint::spin_loop();
        mutex.try_lock()
    };
    mutex
        .try_lock()
        .or_else(|| (0..SPINS).find_map(after_a_pause))
}

/// A number above zero that differs from those that other threads have got lately.
#[cfg(not(test))]
pub(crate) fn next_thread_number() -> usize {
    static LAST: AtomicUsize = AtomicUsize::new(0);
    let last = LAST.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    last % usize::MAX + 1
}

/// An interleaving must not depend on the threads of other tests.
#[cfg(test)]
pub(crate) fn next_thread_number() -> usize {
    usize::from(shuttle::current::me()) + 1
}

/// Shuttle's mutex with `parking_lot`'s interface, which has no poisoning.
#[cfg(test)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

#[cfg(test)]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(|poison| poison.into_inner())
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }

    /// No time passes under shuttle.
    pub(crate) fn try_lock_for(&self, _: Duration) -> Option<MutexGuard<'_, T>> {
        Some(self.lock())
    }
}
