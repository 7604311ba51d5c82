//! A sampled key, as caches of each of the curve's sizes would hold it.
//!
//! Each size has a deadline of its own. A cache that misses fetches the value anew, while a larger one that
//! hits keeps the old deadline.

use timing_wheel::Clock;

use super::event::{FACTORS, PerFactor};
use crate::store::Meta;

/// The deadline of a key in a cache that has evicted it.
const EVICTED: u64 = 0;

pub(super) struct Sample {
    pub(super) weight: f64,
    pub(super) idles_at: u64,
    /// The real cache has missed, so the next write is a fill that a cache which hit would not see.
    pub(super) awaits_fill: bool,
    expires_at: PerFactor<u64>,
    real_expires_at: u64,
    /// How long the real cache's value was given to live, and so another's fetch would be.
    life: u64,
}

impl Sample {
    /// A value that every cache has just been given.
    pub(super) fn new(meta: Meta, now: u64) -> Self {
        Self {
            weight: meta.price.weight as f64,
            idles_at: meta.idles_at,
            awaits_fill: false,
            expires_at: FACTORS.map(|_| meta.expires_at),
            real_expires_at: meta.expires_at,
            life: match meta.expires_at {
                Clock::NEVER => Clock::NEVER,
                deadline => deadline.saturating_sub(now),
            },
        }
    }

    /// When no cache holds it any more.
    pub(super) fn last_deadline(&self) -> u64 {
        self.idles_at
            .min(self.expires_at.into_iter().fold(EVICTED, u64::max))
    }

    /// Takes it out of the caches whose factor is under the one that it needs. Returns which caches would miss it.
    pub(super) fn evict_below(&mut self, factor: f64, now: u64) -> PerFactor<bool> {
        let too_small = (self.expires_at.iter_mut().zip(FACTORS)).filter(|it| it.1 < factor);
        too_small.for_each(|(deadline, _)| *deadline = EVICTED);
        self.expires_at.map(|deadline| deadline <= now)
    }

    /// Has the caches that do not hold it fetch it.
    pub(super) fn fill(&mut self, now: u64) {
        let missing = self.expires_at.iter_mut().filter(|it| **it <= now);
        missing.for_each(|deadline| *deadline = now.saturating_add(self.life));
    }

    pub(super) fn write(&mut self, meta: Meta, now: u64) {
        let old = std::mem::replace(self, Self::new(meta, now));
        // A write such as `update` keeps the deadline.
        let keeps_deadline = old.real_expires_at == meta.expires_at;
        if keeps_deadline {
            self.life = old.life;
        }
        if keeps_deadline || old.awaits_fill {
            self.expires_at = old.expires_at;
            self.fill(now);
        }
    }

    pub(super) fn set_deadline(&mut self, deadline: u64, now: u64) {
        self.real_expires_at = deadline;
        let holding = self.expires_at.iter_mut().filter(|it| **it > now);
        holding.for_each(|it| *it = deadline);
    }
}
