//! Reading a cache's figures for its reporter.

use super::Engine;
use crate::curve::LookupCounts;
use crate::report::{Reading, Source};

impl<K, V> Engine<K, V> {
    /// Publishes the cache's figures. The counts of a shard that is in use wait for the next report.
    pub(super) fn report(&self) {
        let Some(reporter) = &self.reporter else {
            return;
        };
        reporter.report(|counts| {
            let (cx, mut traffic) = (&self.cx, LookupCounts::default());
            let collected = (self.shards)
                .collect_counts(cx, counts, |shard| shard.hand_over_traffic(&mut traffic));
            counts.stats.dropped_notifications = self.listeners.dropped();
            Reading {
                is_whole: collected.is_ok(),
                entries: cx.limits.len() as u64,
                weight: cx.limits.weight(),
                limit: cx.limits.limit().map(|limit| limit as u64),
                weight_limit: cx.limits.weight_limit(),
                curve: cx.curve.points(&cx.limits, traffic),
            }
        });
    }
}

impl<K: Send, V: Send> Source for Engine<K, V> {
    fn report(&self) {
        Engine::report(self);
    }
}
