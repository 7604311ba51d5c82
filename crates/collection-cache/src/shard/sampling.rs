//! Telling the hit curve what happens to the keys that it samples.

use std::mem;

use super::Shard;
use crate::curve::Event;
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
        let lookups = self.unsampled_lookups();
        cx.curve.record(cx, (self.index, tag), lookups, event);
    }

    /// The lookups since the last call.
    pub(crate) fn unsampled_lookups(&mut self) -> u64 {
        let lookups = self.stats.hits + self.stats.misses;
        lookups - mem::replace(&mut self.sampled_lookups, lookups)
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
