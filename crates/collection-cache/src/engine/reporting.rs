//! A cache's counts and hit curve, for its user and for the metrics. Neither recalls a lent table.

use super::Engine;
use crate::curve::{CurvePoint, LookupCounts};
use crate::report::Reading;
use crate::stats::Stats;

impl<K, V> Engine<K, V> {
    pub(crate) fn stats(&self) -> Stats {
        let lent = self.shards.readers.as_ref().map(|it| it.lookups());
        let unsharded = Stats {
            dropped_notifications: self.listeners.dropped(),
            ..stats_of(lent.unwrap_or_default())
        };
        let shards = self
            .shards
            .each_for_counts()
            .map(|shard| shard.counts().stats);
        shards.fold(unsharded, Stats::plus)
    }

    pub(crate) fn hit_curve(&self) -> Vec<CurvePoint> {
        if !self.cx.curve.is_on() {
            return Vec::new();
        }
        let mut traffic = self.lent_traffic();
        (self.shards.each_for_counts()).for_each(|mut shard| traffic += shard.traffic());
        (self.cx.curve.points(&self.cx.limits, traffic)).unwrap_or_default()
    }

    /// The lookups in lent tables that the curve has yet to be told of.
    pub(super) fn lent_traffic(&self) -> LookupCounts {
        let readers = self.shards.readers.as_ref();
        readers.map_or_else(LookupCounts::default, |it| {
            it.lookups_since(&it.told_to_curve)
        })
    }

    /// Publishes the cache's figures. The counts of a shard that is in use wait for the next report.
    pub(super) fn report(&self) {
        let Some(reporter) = &self.reporter else {
            return;
        };
        reporter.report(|counts| {
            let (cx, mut traffic) = (&self.cx, self.lent_traffic());
            let collected =
                (self.shards).collect_counts(cx, counts, |shard| traffic += shard.traffic());
            if let Some(readers) = &self.shards.readers {
                counts.stats =
                    (counts.stats).plus(stats_of(readers.lookups_since(&readers.reported)));
            }
            counts.stats.dropped_notifications = self.listeners.dropped();
            Reading {
                is_whole: collected.is_ok(),
                entries: cx.limits.len() as u64,
                weight: cx.limits.weight(),
                limit: cx.limits.limit().map(|limit| limit as u64),
                weight_limit: cx.limits.weight_limit(),
                curve: cx.curve.points(&cx.limits, traffic).unwrap_or_default(),
            }
        });
    }
}

fn stats_of(LookupCounts { lookups, misses }: LookupCounts) -> Stats {
    Stats {
        hits: lookups - misses,
        misses,
        ..Stats::default()
    }
}
