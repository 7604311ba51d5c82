//! Carrying an entry's deadlines from one process's clock to another's.

use timing_wheel::Clock;

use crate::cache::Rules;
use crate::store::{Meta, Refresh};

/// The options that decide a new value's TTL: `ttl` in nanoseconds or [`Clock::NEVER`], and whether there is a `ttl_by`.
pub(super) type TtlOptions = (u64, bool);

pub(super) fn ttl_options<K, V>(rules: &Rules<K, V>) -> TtlOptions {
    (rules.ttl(), rules.hooks.ttl_by.is_some())
}

/// The nanoseconds that an entry had left at the save, or [`Clock::NEVER`].
#[derive(Clone, Copy)]
pub(super) struct Lifetimes {
    pub(super) ttl: u64,
    pub(super) idle: u64,
    pub(super) refresh: u64,
}

impl Lifetimes {
    pub(super) fn left_of(meta: Meta, now: u64) -> Self {
        let left = |deadline: u64| match deadline {
            Clock::NEVER => Clock::NEVER,
            _ => deadline.saturating_sub(now),
        };
        Self {
            ttl: left(meta.expires_at),
            idle: left(meta.idles_at),
            refresh: left(meta.refresh.due_at),
        }
    }

    /// The entry's metadata in this cache, where `now` is `age` after the save.
    /// The weight and the cost are those of `fresh`.
    pub(super) fn resume<K, V>(self, rules: &Rules<K, V>, fresh: Meta, now: u64, age: u64) -> Meta {
        let deadline = |left: u64| match left {
            Clock::NEVER => Clock::NEVER,
            _ => now.saturating_add(left.saturating_sub(age)),
        };
        let under =
            |rule: Option<u64>, left: u64| rule.map_or(Clock::NEVER, |it| deadline(left.min(it)));
        // A cache without `idle` treats the saved idle time as a TTL, so that the entry lives no longer
        // than it would have.
        let ttl = match rules.idle {
            Some(_) => self.ttl,
            None => self.ttl.min(self.idle),
        };
        let margin = rules.refresh_before.filter(|_| ttl != Clock::NEVER);
        // A value that was not to be due before half of its life stays so.
        let by_deadline = margin.map_or(Clock::NEVER, |it| {
            deadline((ttl.saturating_sub(Clock::nanos(it))).max(self.refresh.min(ttl / 2)))
        });
        let aged_at = under(rules.refresh_after.map(Clock::nanos), self.refresh);
        Meta {
            idles_at: under(rules.idle.map(|it| it.nanos), self.idle),
            refresh: Refresh {
                due_at: aged_at.min(by_deadline),
                aged_at,
                backoff: 0,
            },
            expires_at: deadline(ttl),
            ..fresh
        }
    }
}
