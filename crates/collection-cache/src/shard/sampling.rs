//! Telling the hit curve what happens to the keys that it samples.

use std::mem;

use super::Shard;
use crate::curve::{Event, Traffic};
use crate::engine::Context;
use crate::hash::Tag;

impl<K, V> Shard<K, V> {
    #[inline]
    pub(crate) fn sample(&mut self, cx: &Context<K, V>, tag: Tag, event: impl FnOnce() -> Event) {
        if cx.curve.samples(tag) {
            self.record(cx, tag, event());
        }
    }

    #[cold]
    pub(super) fn sample_lookup(&mut self, cx: &Context<K, V>, tag: Tag, hit: bool) {
        let event = if hit {
            let entry = self.store.find(tag, |entry| entry.tag == tag);
            Event::Hit(entry.map(|entry| self.ledger.terms(entry)))
        } else {
            Event::Miss
        };
        self.record(cx, tag, event);
    }

    #[cold]
    fn record(&mut self, cx: &Context<K, V>, tag: Tag, event: Event) {
        let mut traffic = Traffic::default();
        self.hand_over_traffic(&mut traffic);
        cx.curve.record(cx, (self.index, tag), traffic, event);
    }

    /// Adds the lookups since the last call to `traffic`.
    pub(crate) fn hand_over_traffic(&mut self, traffic: &mut Traffic) {
        let all = Traffic {
            lookups: self.stats.hits + self.stats.misses,
            misses: self.stats.misses,
        };
        let before = mem::replace(&mut self.handed_over, all);
        traffic.lookups += all.lookups - before.lookups;
        traffic.misses += all.misses - before.misses;
    }

    /// Follows a removal by predicate. Whether it would have removed the keys that only a larger
    /// cache holds is unknown, so take it that it would, rather than promise their hits.
    pub(super) fn forget_absent_samples(&self, cx: &Context<K, V>) {
        if cx.curve.is_on() {
            let kept = self.store.iter().map(|entry| entry.tag);
            cx.curve.retain(self.index, kept);
        }
    }
}
