//! Counting lookups, and what is made of the counts: the stats, the metrics, the hit curve and recordings. None locks a shard.

use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::counts::{CountAs, Counts};
use super::shard::{Table, TableGuard};
use crate::curve::{CurvePoint, Event, SampleId, Subject};
use crate::hash::{KeyHash, Tag};
use crate::metrics::{CacheFigures, Durations, Source};
use crate::stats::{Outcomes, Stats, Usage};

impl<K, V> Core<K, V> {
    pub(super) fn count_lookup(&self, table: &TableGuard<K, V>, hash: KeyHash, count_as: CountAs) {
        self.count_lookup_in(table, table.counts(), hash, count_as);
    }

    /// `counts` are those of the cell or the mutex by which the caller holds the table.
    #[inline(always)]
    pub(super) fn count_lookup_in(
        &self,
        table: &Table<K, V>,
        counts: &Counts,
        hash: KeyHash,
        count_as: CountAs,
    ) {
        match count_as {
            CountAs::Nothing => return self.metrics_due.set_now(),
            CountAs::StaleHit => counts.stale_hits.add(1),
            CountAs::SharedLoad => counts.shared_loads.add(1),
            CountAs::Hit | CountAs::Miss => {}
        }
        let is_hit = count_as != CountAs::Miss;
        if is_hit { &counts.hits } else { &counts.misses }.add(1);
        self.metrics_due.set_now();
        if self.samples(hash.tag()) {
            self.observe_lookup(table, hash, is_hit);
        }
    }

    #[cold]
    fn observe_lookup(&self, table: &Table<K, V>, hash: KeyHash, is_hit: bool) {
        let (shard, tag) = (hash.shard(self.shards.len()), hash.tag());
        let found = || table.store.find(tag, |it| it.tag == tag);
        let hit = || Event::Hit(found().map(|(slot, it)| table.columns.get(slot, it.deadline)));
        self.observe(shard, tag, if is_hit { hit() } else { Event::Miss });
    }

    #[inline]
    pub(super) fn time_fetch(&self, counts: &Counts, nanos: u64) {
        if Durations::is_quick(nanos) {
            counts.quick_fetches.add(1);
            counts.quick_nanos.add(nanos);
        } else {
            self.slow_fetches.lock().record(nanos);
        }
    }

    fn counts(&self) -> impl Iterator<Item = &Counts> {
        let under_mutexes = self.shards().map(|it| &it.lock.counts);
        self.readers.counts().chain(under_mutexes)
    }

    fn durations(&self) -> Durations {
        let mut all = *self.slow_fetches.lock();
        for counts in self.counts() {
            let nanos = counts.quick_nanos.get();
            all.add(0, nanos, counts.quick_fetches.get());
        }
        all
    }

    #[inline(always)]
    pub(super) fn samples(&self, tag: Tag) -> bool {
        self.curve.samples(tag) || self.recorder.samples(tag)
    }

    /// Tells the curve and the recordings what has happened to a key that they follow.
    #[cold]
    pub(super) fn observe(&self, shard: usize, tag: Tag, event: Event) {
        let id = SampleId { shard, tag };
        if self.recorder.samples(tag) {
            self.recorder.note(self.clock.now(), id, event);
        }
        if self.curve.samples(tag) {
            self.curve.record(self, id, event);
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = Stats {
            dropped_notifications: self.listeners.dropped.load(Relaxed),
            load_time: self.durations().total(),
            ..Stats::default()
        };
        self.counts().for_each(|it| it.add_to(&mut stats));
        stats
    }

    pub(crate) fn outcomes(&self) -> Outcomes {
        let stored = self.counts().map(|it| it.stored.get()).sum();
        std::array::from_fn(|at| self.unstored.get(at).map_or(stored, |it| it.load(Relaxed)))
    }

    pub(crate) fn hit_curve(&self) -> Vec<CurvePoint> {
        self.curve.points(self).unwrap_or_default()
    }

    pub(crate) fn publish_metrics(&self) {
        let mut line = None;
        let read = |last: Option<&CacheFigures>| {
            // The stats come first, or all fetches that begin and end before the durations would count as running.
            let (stats, usage, now) = (self.stats(), self.limits.usage(), self.clock.now());
            let mut minute = self.last_minute.lock();
            let recent = minute.add(now, &stats);
            line = minute.line(now, usage.len);
            // A count may have been written, unseen by this thread, just as the cache stopped being due.
            let is_busy = last.is_some_and(|it| it.stats != stats) && !self.clock.is_manual();
            (self.metrics_due).set_by(if is_busy { now } else { minute.next_change() });
            CacheFigures {
                stats,
                outcomes: self.outcomes(),
                durations: self.durations(),
                usage,
                curve: self.hit_curve(),
                recent,
            }
        };
        self.reporter.as_ref().inspect(|it| it.update(read));
        line.inspect(|line| tracing::info!("cache({}) - {line}", self.name.escape_debug()));
    }
}

impl<K, V> Subject for Core<K, V> {
    fn usage(&self) -> Usage {
        self.limits.usage()
    }

    fn lookups(&self) -> (u64, u64) {
        self.counts().fold((0, 0), |(hits, misses), it| {
            (hits + it.hits.get(), misses + it.misses.get())
        })
    }
}

impl<K: Send + Sync, V: Send + Sync> Source for Core<K, V> {
    fn report(&self) {
        self.publish_metrics();
    }
}
