//! Following the sampled keys, and measuring their reuse distances.
//!
//! A lookup hits in every LRU cache that has room for the key and for all that were used since its last
//! use, unless the key has expired. That amount is its *reuse distance*. A key expires when it would in a cache with room
//! for all.

use std::time::Duration;

use timing_wheel::Clock;

use super::event::{Event, FACTORS, PerFactor, SampleId};
use super::histogram::{BINS_PER_DOUBLING, Histogram};
use super::stack::{Depth, Stack};
use crate::options::Options;
use crate::stats::Usage;

/// How many sampled keys fit in a limit, which sets both the accuracy and the cost, and how many are followed.
/// The second covers the largest factor and a ninth more, and bounds the memory at under 1 MiB.
const SAMPLES_ALONE: (f64, usize) = (400.0, 3_584);
/// The same for a pool's limit, which is followed to seven times its size. That far matters to the adaptive
/// policy, which gains from a loop that does not fit. It takes up to 1.5 MiB.
const SAMPLES_IN_POOL: (f64, usize) = (1_024.0, 7_168);
/// A sample may understate a distance, and a cache that is a little too small for a loop never hits.
/// So in a pool each distance is raised by this many standard errors.
const MARGIN: f64 = 1.5;
/// That is too little for about one sample in twenty. So a lookup that really missed counts as needing more than
/// the cache's share, if that is within this many standard errors.
const MARGIN_FOR_MISSES: f64 = 4.5;

/// Before this many lookups, and so many for each entry that fits, a curve would show little but the cache filling.
const LEAST_LOOKUPS: (f64, f64) = (1_000.0, 4.0);
/// The same for a period, which is enough for the largest cache to turn over twice.
const PERIOD: (f64, f64) = (100_000.0, 16.0);
/// In a quiet cache a period ends after five minutes, if it has enough lookups to judge by.
const LONGEST_PERIOD: u64 = 300_000_000_000;

#[derive(Default)]
pub(super) struct Distances {
    pub(super) stack: Stack,
    /// Keys whose tag is at most this are sampled.
    pub(super) threshold: u32,
    pub(super) histogram: Histogram,
    period_began: u64,
    pub(super) is_pooled: bool,
    /// The size that the factors multiply: the cache's limits, or its pool's.
    size: Depth,
    /// About how many entries fit in that size.
    entries: f64,
    /// The cache's own limit, on weight if it has one. In a pool that is its share.
    pub(super) limit: f64,
    pub(super) clock: Clock,
    idle: Option<Duration>,
    /// The cache's hits and misses when they were last counted, and the events since.
    traffic: (u64, u64),
    pub(super) events: u8,
    /// When the curve began to count its sampled hits anew, and their number.
    pub(super) began: u64,
    pub(super) hits: u64,
    pub(super) is_paused: bool,
}

impl Distances {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            threshold: u32::MAX,
            histogram: Histogram::new(1.0),
            is_pooled: options.pool_limit.is_some(),
            clock: options.clock.clone(),
            idle: options.idle,
            began: options.clock.now(),
            ..Self::default()
        }
    }

    fn rate(&self) -> f64 {
        f64::from(self.threshold) / f64::from(u32::MAX)
    }

    fn samples(&self) -> (f64, usize) {
        match self.is_pooled {
            true => SAMPLES_IN_POOL,
            false => SAMPLES_ALONE,
        }
    }

    /// Brings the count of all keys' lookups up to these totals.
    pub(super) fn count_traffic(&mut self, (hits, misses): (u64, u64)) {
        let (old_hits, old_misses) = std::mem::replace(&mut self.traffic, (hits, misses));
        let (lookups, misses) = (hits + misses - old_hits - old_misses, misses - old_misses);
        let Histogram { total, period, .. } = &mut self.histogram;
        if !self.is_paused {
            self.histogram.count_traffic(lookups as f64, misses as f64);
        } else if self.is_pooled {
            // The lookups of a pause are taken to be like those that came before it in its period.
            total.add(lookups as f64 / period.all.lookups.max(1.0), period);
        }
        let (now, seen) = (self.clock.recent(), self.histogram.period.all.lookups);
        let is_old = now.saturating_sub(self.period_began) >= LONGEST_PERIOD;
        if !self.is_pooled && seen >= self.lookups(if is_old { LEAST_LOOKUPS } else { PERIOD }) {
            self.histogram.end_period(self.limit);
            self.period_began = now;
        }
    }

    fn lookups(&self, (least, for_each_entry): (f64, f64)) -> f64 {
        let entries = if self.is_pooled { 0.0 } else { self.entries };
        least.max(for_each_entry * entries)
    }

    /// Fits the sampling rate to the limits and the values' weights. Other limits start a new histogram, unless they are a pool's.
    pub(super) fn tune(&mut self, usage: Usage) {
        let bound = |limit: Option<u64>| limit.map_or(f64::INFINITY, |it| it as f64);
        let size = Depth {
            keys: bound(usage.limit.filter(|_| usage.pool_limit.is_none())),
            weight: bound(usage.pool_limit.or(usage.weight_limit)),
        };
        self.limit = bound(usage.weight_limit.or(usage.limit));
        let changed = std::mem::replace(&mut self.size, size) != size;
        if changed && !self.is_pooled {
            (self.histogram, self.period_began) = (Histogram::new(self.limit), self.clock.recent());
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
                self.stack.retain(|id| id.tag.bits() <= threshold);
            }
        }
    }

    pub(super) fn apply(&mut self, id: SampleId, event: Event) {
        self.stack.expire(self.clock.now());
        match event {
            Event::NewDeadline(at) => _ = self.stack.visit(id, false, |it| it.set_expiry(at)),
            Event::Removal => self.stack.remove(id),
            Event::ReadByWrite(found) if self.is_pooled => {
                let scale = 1.0 / self.rate();
                (self.histogram).count_traffic(scale, found.map_or(scale, |_| 0.0));
                self.apply_use(id, found.map_or(Event::Miss, |_| Event::Hit(found)));
            }
            Event::ReadByWrite(_) => {}
            // A value that the cache could never hold pushes nothing out.
            Event::Write(it) if it.price.weight as f64 > self.size.weight => self.stack.remove(id),
            _ => self.apply_use(id, event),
        }
    }

    fn apply_use(&mut self, id: SampleId, event: Event) {
        let idles_at = self.idle.map_or(Clock::NEVER, |it| self.clock.after(it));
        let is_miss = matches!(event, Event::Miss);
        // A key that has missed stays where it is until it is written, or a second miss would count as a hit.
        let depth = self.stack.visit(id, !is_miss, |sample| {
            sample.idles_at = idles_at;
            sample.real_expiry.take_if(|_| is_miss);
            if let Event::Write(meta) = event {
                sample.weight = meta.price.weight as f64;
                // A write such as `update` keeps the deadline.
                let old = sample.real_expiry.replace(meta.expires_at);
                if old.is_some_and(|it| it != meta.expires_at) {
                    sample.expires_at = meta.expires_at;
                }
            }
        });
        if !matches!(event, Event::Write(_)) {
            let distance = depth.and_then(|it| self.distance(it, is_miss));
            (self.histogram).count_sample(distance, is_miss, 1.0 / self.rate());
        }
        if let (Event::Hit(Some(meta)) | Event::Write(meta), None) = (event, depth) {
            self.stack.push(id, meta, self.samples().1);
        }
    }

    /// The limit at which a key of this depth would hit, unless that is beyond the largest factor.
    fn distance(&self, depth: Depth, is_miss: bool) -> Option<f64> {
        let (rate, [.., largest]) = (self.rate(), FACTORS);
        let by_keys = (depth.keys - 1e-3) / self.size.keys;
        let factor = by_keys.max(depth.weight / self.size.weight) / rate;
        let mut distance = factor * self.limit;
        if self.is_pooled {
            let variance = depth.weight * self.stack.mean_weight() * (1.0 - rate);
            let raised = |margin| (depth.weight + margin * variance.max(0.0).sqrt()) / rate;
            distance = raised(MARGIN);
            if is_miss && self.limit < raised(MARGIN_FOR_MISSES) {
                distance = distance.max(self.limit * BINS_PER_DOUBLING.recip().exp2());
            }
        }
        (factor <= largest).then_some(distance)
    }

    /// The hit ratio at each multiple of the cache's own limit, once there has been enough traffic.
    pub(super) fn hit_ratios(&self) -> Option<PerFactor<f64>> {
        let total = &self.histogram.total;
        let is_enough = total.all.lookups >= self.lookups(LEAST_LOOKUPS);
        is_enough.then(|| self.histogram.hit_ratios(total, self.limit))
    }
}
