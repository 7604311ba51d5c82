//! Carrying an entry's deadlines from one process's clock to another's.

use std::time::Duration;

use timing_wheel::Clock;

use crate::terms::{Rules, Terms};

/// The nanoseconds that an entry had left at the save, or [`Clock::NEVER`].
#[derive(Clone, Copy)]
pub(super) struct Lifetimes {
    pub(super) ttl: u64,
    pub(super) idle: u64,
    pub(super) refresh: u64,
}

impl Lifetimes {
    pub(super) fn left_of(terms: Terms, now: u64) -> Self {
        let left = |deadline: u64| match deadline {
            Clock::NEVER => Clock::NEVER,
            _ => deadline.saturating_sub(now),
        };
        Self {
            ttl: left(terms.expires_at),
            idle: left(terms.idles_at),
            refresh: left(terms.refresh_at),
        }
    }

    /// The terms at `now`, `age` after the save, in a cache with these rules. The weight is left at 1.
    pub(super) fn resume<K, V>(self, rules: &Rules<K, V>, now: u64, age: u64) -> Terms {
        let deadline = |left: u64| match left {
            Clock::NEVER => Clock::NEVER,
            _ => now.saturating_add(left.saturating_sub(age)),
        };
        let under = |rule: Option<Duration>, left: u64| {
            rule.map_or(Clock::NEVER, |rule| deadline(left.min(Clock::nanos(rule))))
        };
        // Where no read can renew the idle time it is a plain deadline, as a load lengthens no life.
        let ttl = match rules.idle {
            Some(_) => self.ttl,
            None => self.ttl.min(self.idle),
        };
        Terms {
            idles_at: under(rules.idle, self.idle),
            refresh_at: under(rules.refresh_after, self.refresh),
            ..Terms::plain(deadline(ttl))
        }
    }
}
