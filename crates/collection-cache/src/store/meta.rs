//! What is known of a value beside its key: its deadlines, its weight and its cost.

use timing_wheel::Clock;

use super::cost::{CostClass, Price};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Meta {
    pub(crate) expires_at: u64,
    pub(crate) idles_at: u64,
    pub(crate) refresh: Refresh,
    /// The cost, and the time of the fetch, are known only of a value that is being written.
    pub(crate) price: Price,
    pub(crate) fetch_nanos: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Refresh {
    pub(crate) due_at: u64,
    /// When it is due by `refresh_after` alone.
    pub(crate) aged_at: u64,
    /// The nanoseconds from the last failed attempt to the next, or zero.
    pub(crate) backoff: u64,
}

impl Meta {
    /// The metadata of an entry in a cache that has no weights, idle time or refresh.
    pub(crate) fn plain(expires_at: u64) -> Self {
        let (weight, cost) = (1, CostClass::TYPICAL);
        Self {
            expires_at,
            idles_at: Clock::NEVER,
            refresh: Refresh {
                due_at: Clock::NEVER,
                aged_at: Clock::NEVER,
                backoff: 0,
            },
            price: Price { weight, cost },
            fetch_nanos: 0,
        }
    }

    #[inline]
    pub(crate) fn deadline(&self) -> u64 {
        self.expires_at.min(self.idles_at)
    }
}
