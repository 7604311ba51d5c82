//! Counting a shard's lookups and loads, and telling the hit curve of the keys that it samples.

use std::time::Duration;

use super::Shard;
use super::lookup::meta_of;
use crate::context::Context;
use crate::curve::{Event, LookupCounts, SampleId};
use crate::hash::Tag;
use crate::stats::{Counts, Stats};

/// A quick fetch takes fewer nanoseconds than this, which is the bound of the histogram's first bucket.
const QUICK_FETCH: u64 = 25_000;
/// Between two reports, this many quick fetches of each shard are recorded like any other.
const RECORDED_AT_ONCE: u8 = 32;

impl<K, V> Shard<K, V> {
    pub(crate) fn counts_for_report(&mut self) -> Counts {
        self.quick_fetches_recorded = 0;
        self.counts()
    }

    pub(crate) fn counts(&self) -> Counts {
        let mut counts = self.counts;
        counts.stats.load_time =
            Duration::from_nanos_u128(self.load_nanos.min(Duration::MAX.as_nanos()));
        counts
    }

    pub(crate) fn count_shared_load(&mut self) {
        self.counts.stats.shared_loads += 1;
    }

    #[inline]
    pub(crate) fn count_load(&mut self) {
        self.counts.stats.loads += 1;
    }

    pub(crate) fn count_load_failure(&mut self) {
        self.counts.stats.load_failures += 1;
    }

    /// Counts a fetch's nanoseconds. It takes them out of `unrecorded` if the fetch is one of a great many
    /// quick ones, since recording those one by one would cost more than they did.
    #[inline]
    pub(crate) fn count_fetch_time(&mut self, cx: &Context<K, V>, unrecorded: &mut Option<u64>) {
        let Some(nanos) = *unrecorded else {
            return;
        };
        self.load_nanos += u128::from(nanos);
        if nanos >= QUICK_FETCH || cx.clock.is_manual() {
            return;
        }
        if self.quick_fetches_recorded < RECORDED_AT_ONCE {
            self.quick_fetches_recorded += 1;
            return;
        }
        self.counts.quick_fetches.count += 1;
        self.counts.quick_fetches.nanos += nanos;
        *unrecorded = None;
    }

    #[inline]
    pub(crate) fn sample(&mut self, cx: &Context<K, V>, tag: Tag, event: impl FnOnce() -> Event) {
        if cx.curve.samples(tag) {
            self.record(cx, tag, event());
        }
    }

    #[cold]
    pub(super) fn sample_lookup(&mut self, cx: &Context<K, V>, tag: Tag, hit: bool) {
        let event = if hit {
            let found = self.table.store.find(tag, |entry| entry.tag == tag);
            Event::Hit(found.map(|(slot, entry)| meta_of(&self.table.columns, slot, entry)))
        } else {
            Event::Miss
        };
        self.record(cx, tag, event);
    }

    #[cold]
    fn record(&mut self, cx: &Context<K, V>, tag: Tag, event: Event) {
        let id = SampleId::new(self.index, tag);
        cx.curve.record(&cx.limits, id, self.traffic(), event);
    }

    /// The lookups that the curve has yet to be told of.
    pub(crate) fn traffic(&mut self) -> LookupCounts {
        let Stats { hits, misses, .. } = self.counts.stats;
        let lookups = hits + misses;
        (self.told_to_curve).advance_to(LookupCounts { lookups, misses })
    }

    /// This follows a removal by predicate. It is not known whether that would have removed the keys
    /// that only a larger cache holds, so the curve assumes that it would, and promises no hits of them.
    pub(super) fn forget_absent_samples(&self, cx: &Context<K, V>) {
        if cx.curve.is_on() {
            let kept = self.table.store.iter().map(|(_, entry)| entry.tag);
            cx.curve.retain(self.index, kept);
        }
    }
}
