//! Following the sampled keys, and measuring their reuse distances.
//!
//! A lookup hits in every LRU cache that has room for the key and for all that were used since its last
//! use, unless the key has expired there. That amount is its *reuse distance*.

use std::time::Duration;

use timing_wheel::Clock;

use super::event::{Event, FACTORS, PerFactor, SampleId};
use super::histogram::Histogram;
use super::history::History;
use super::sample::Sample;
use super::stack::{Depth, Stack};
use crate::stats::Usage;

/// How many sampled keys fit in a limit, which sets both the accuracy and the cost, and how many are followed.
/// The second covers the largest factor and a ninth more, and bounds the memory at under 1 MiB.
const SAMPLES_ALONE: (f64, usize) = (400.0, 3_584);
/// The same for a pool's limit, which is followed to seven times its size. That far matters to the adaptive
/// policy, which gains from a loop that does not fit. It takes up to 1.5 MiB.
const SAMPLES_IN_POOL: (f64, usize) = (1_024.0, 7_168);

#[derive(Default)]
pub(super) struct Distances {
    pub(super) stack: Stack,
    /// Keys whose tag is at most this are sampled.
    pub(super) threshold: u32,
    history: History,
    /// Only a cache in a pool has one.
    pub(super) histogram: Option<Histogram>,
    /// The size that the factors multiply: the cache's limits, or its pool's.
    size: Depth,
    /// About how many entries fit in that size.
    entries: f64,
    /// The cache's own weight limit, which in a pool is its share.
    share: f64,
    pub(super) clock: Clock,
    idle: Option<Duration>,
    /// The cache's hits and misses when they were last counted, and the events since.
    traffic: (u64, u64),
    pub(super) events: u8,
    /// When the curve began to count its sampled hits anew, and their number.
    pub(super) began: u64,
    pub(super) hits: u32,
    pub(super) is_paused: bool,
}

impl Distances {
    pub(super) fn new(is_pooled: bool, clock: &Clock, idle: Option<Duration>) -> Self {
        Self {
            threshold: u32::MAX,
            history: History::new(clock.now()),
            histogram: is_pooled.then(Histogram::default),
            clock: clock.clone(),
            idle,
            began: clock.now(),
            ..Self::default()
        }
    }

    fn rate(&self) -> f64 {
        f64::from(self.threshold) / f64::from(u32::MAX)
    }

    fn samples(&self) -> (f64, usize) {
        (self.histogram.as_ref()).map_or(SAMPLES_ALONE, |_| SAMPLES_IN_POOL)
    }

    /// Brings the count of all keys' lookups up to these totals.
    pub(super) fn count_traffic(&mut self, (hits, misses): (u64, u64)) {
        let (old_hits, old_misses) = std::mem::replace(&mut self.traffic, (hits, misses));
        let (lookups, misses) = (hits + misses - old_hits - old_misses, misses - old_misses);
        let now = self.clock.recent();
        match &mut self.histogram {
            Some(histogram) => histogram.count_traffic(lookups as f64, self.is_paused),
            None if self.is_paused => {}
            None => (self.history).count_traffic(lookups, misses, now, self.entries),
        }
    }

    /// Fits the sampling rate to the limits and the values' weights. Other limits start a new history.
    pub(super) fn tune(&mut self, usage: Usage) {
        let bound = |limit: Option<u64>| limit.map_or(f64::INFINITY, |it| it as f64);
        let size = Depth {
            keys: bound(usage.limit.filter(|_| usage.pool_limit.is_none())),
            weight: bound(usage.pool_limit.or(usage.weight_limit)),
        };
        self.share = bound(usage.weight_limit);
        let changed = std::mem::replace(&mut self.size, size) != size;
        if changed {
            self.history = History::new(self.clock.recent());
        }
        // Until values have been weighed, the cache is taken to be as small as the present rate suits.
        let by_weight = match usage.mean_weight() {
            _ if size.weight.is_infinite() => size.weight,
            Some(mean) if usage.len >= 16 || mean * 16.0 > size.weight => size.weight / mean,
            _ => self.samples().0 / self.rate(),
        };
        self.entries = size.keys.min(by_weight);
        let rate = (self.samples().0 / self.entries).min(1.0);
        // Keys that join the sample start cold, so a rate that is somewhat too low is left alone.
        if changed || !(0.9..3.0).contains(&(rate / self.rate())) {
            // At one key in a million, a heavier value can still come along to correct the rate.
            let threshold = ((rate * f64::from(u32::MAX)) as u32).max(1 << 12);
            if threshold < std::mem::replace(&mut self.threshold, threshold) {
                self.stack.retain(|id| id.tag <= threshold);
            }
        }
    }

    pub(super) fn apply(&mut self, id: SampleId, event: Event) {
        let now = self.clock.now();
        self.stack.expire(now);
        match event {
            Event::NewDeadline(at) => self.stack.amend(id, |it| it.set_deadline(at, now)),
            Event::Removal => self.stack.remove(id),
            Event::ReadByWrite(found) => {
                let rate = self.rate();
                if let Some(histogram) = &mut self.histogram {
                    histogram.count_traffic(1.0 / rate, false);
                    let lookup = found.map_or(Event::Miss, |_| Event::Hit(found));
                    self.apply_use(id, lookup, now);
                }
            }
            // A value that the cache could never hold pushes nothing out.
            Event::Write(meta) if meta.price.weight as f64 > self.size.weight => {
                self.stack.remove(id)
            }
            _ => self.apply_use(id, event, now),
        }
    }

    fn apply_use(&mut self, id: SampleId, event: Event, now: u64) {
        let (size, rate) = (self.size, self.rate());
        let idles_at = self.idle.map_or(Clock::NEVER, |it| self.clock.after(it));
        let reused = self.stack.raise(id, |sample, depth| {
            let by_keys = (depth.keys - 1e-3) / (size.keys * rate);
            let missed = sample.evict_below(by_keys.max(depth.weight / (size.weight * rate)), now);
            match event {
                Event::Write(meta) => sample.write(meta, now),
                Event::Miss => sample.awaits_fill = true,
                _ => sample.fill(now),
            }
            sample.idles_at = idles_at;
            (missed, depth)
        });
        if let Event::Hit(_) | Event::Miss = event {
            let (missed, depth) = reused.unzip();
            let missed = missed.unwrap_or(FACTORS.map(|_| true));
            self.count_lookup(matches!(event, Event::Miss), missed, depth);
        }
        if let (Event::Hit(Some(meta)) | Event::Write(meta), None) = (event, reused) {
            self.stack.truncate(self.samples().1 - 1);
            self.stack.push(id, Sample::new(meta, now));
        }
    }

    fn count_lookup(&mut self, really_missed: bool, missed: PerFactor<bool>, depth: Option<Depth>) {
        let (rate, [.., largest_missed]) = (self.rate(), missed);
        let depth = depth.filter(|_| !largest_missed).map(|it| it.weight);
        match &mut self.histogram {
            Some(histogram) => {
                let missed_with = really_missed.then_some(self.share);
                histogram.count_sample(depth, missed_with, self.stack.mean_weight(), rate)
            }
            None => self.history.count_sample(really_missed, missed, 1.0 / rate),
        }
    }

    /// The hit ratio at each multiple of the cache's own `limit`, once there has been enough traffic.
    pub(super) fn hit_ratios(&self, limit: u64) -> Option<PerFactor<f64>> {
        match &self.histogram {
            Some(histogram) => histogram.hit_ratios(limit),
            None => self.history.hit_ratios(self.entries),
        }
    }
}
