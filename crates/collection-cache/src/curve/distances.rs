//! The whole hit curve of a cache in a pool, whose limit keeps changing.
//!
//! A lookup hits in every LRU cache that has room for the key and for all that were used since its last
//! use. That weight is its *reuse distance*. So a histogram of the sampled keys' distances gives the hits
//! at every size at once, whatever size the cache has meanwhile.

use std::time::Duration;

use timing_wheel::Clock;

use super::event::{Event, FACTORS, SampleId};
use super::history::LEAST_LOOKUPS;
use super::stack::{Stack, StackEntry};
use crate::meta::{EntryMeta, after};

/// This many sampled keys fit in the whole pool. It sets both the accuracy and the cost.
const SAMPLES_IN_POOL: f64 = 1024.0;
/// So distances are followed to at least seven times the pool's limit. That far matters to the adaptive
/// policy, which gains from a loop that does not fit. This bounds the memory too, at about 1 MiB.
const MOST_KEYS: usize = 7168;
/// Each bin of the histogram is about 4 % wider than the one before.
const BINS_PER_DOUBLING: f64 = 16.0;
/// A sample may understate a distance, and a cache that is a little too small for a loop never hits.
/// So each distance is raised by this many standard errors.
const MARGIN: f64 = 1.5;

/// What a cache could do with more room or less, on its recent traffic.
#[derive(Clone, Default)]
pub(crate) struct Demand {
    pub(crate) lookups: f64,
    /// Rising weights, each with the hits that a cache of that weight would get.
    pub(crate) hits: Vec<(f64, f64)>,
}

impl Demand {
    pub(crate) fn hits_at(&self, weight: f64) -> f64 {
        let fitting = self.hits.partition_point(|it| it.0 <= weight);
        fitting.checked_sub(1).map_or(0.0, |it| self.hits[it].1)
    }
}

pub(super) struct Distances {
    stack: Stack,
    /// Keys whose tag is at most this are sampled.
    threshold: u32,
    pool_limit: f64,
    /// These are scaled up by the sampling rate, and fade as the pool tells them to.
    bins: Vec<f64>,
    lookups: f64,
    /// The lookups of all keys, sampled or not.
    all_lookups: f64,
}

impl Distances {
    pub(super) fn new(pool_limit: u64) -> Self {
        Self {
            stack: Stack::default(),
            threshold: u32::MAX,
            pool_limit: pool_limit as f64,
            bins: Vec::new(),
            lookups: 0.0,
            all_lookups: 0.0,
        }
    }

    pub(super) fn threshold(&self) -> u32 {
        self.threshold
    }

    fn rate(&self) -> f64 {
        f64::from(self.threshold) / f64::from(u32::MAX)
    }

    pub(super) fn stack(&mut self) -> &mut Stack {
        &mut self.stack
    }

    pub(super) fn apply(
        &mut self,
        clock: &Clock,
        idle: Option<Duration>,
        id: SampleId,
        event: Event,
    ) {
        if let Event::NewDeadline(deadline) = event {
            return self
                .stack
                .get_mut(id)
                .into_iter()
                .for_each(|it| it.expires_at = deadline);
        }
        let known = self.stack.remove(id);
        let live = known.filter(|(it, _)| !clock.has_reached(it.expires_at.min(it.idles_at)));
        if matches!(event, Event::Hit(_) | Event::Miss) {
            self.count_lookup(live.map(|(_, depth)| depth));
        }
        let new = |meta: EntryMeta| StackEntry {
            id,
            weight: meta.weight as f64,
            expires_at: meta.expires_at,
            idles_at: meta.idles_at,
            awaits_fill: false,
        };
        let entry = match (event, live.map(|(entry, _)| entry)) {
            (Event::Write(meta), Some(old)) if old.awaits_fill => StackEntry {
                expires_at: old.expires_at,
                ..new(meta)
            },
            (Event::Write(meta), _) | (Event::Hit(Some(meta)), None) => new(meta),
            (lookup @ (Event::Hit(_) | Event::Miss), Some(old)) => StackEntry {
                idles_at: after(clock, idle),
                awaits_fill: matches!(lookup, Event::Miss),
                ..old
            },
            _ => return,
        };
        // A value that the pool could never hold pushes nothing out.
        if entry.weight <= self.pool_limit {
            self.stack.push(entry);
        }
        if self.stack.len() > MOST_KEYS {
            self.stack.remove_bottom();
        }
    }

    /// `depth` is the weight of the sampled keys down to the one looked up, if that was known.
    fn count_lookup(&mut self, depth: Option<f64>) {
        let rate = self.rate();
        self.lookups += 1.0 / rate;
        if let Some(depth) = depth {
            let mean = self.stack.weight() / self.stack.len().max(1) as f64;
            let error = (depth * mean * (1.0 - rate)).max(0.0).sqrt();
            let distance = ((depth + MARGIN * error) / rate).max(1.0);
            let bin = (distance.log2() * BINS_PER_DOUBLING).ceil() as usize;
            if self.bins.len() <= bin {
                self.bins.resize(bin + 1, 0.0);
            }
            self.bins[bin] += 1.0 / rate;
        }
    }

    /// Fits the sampling rate to the pool's limit and the mean weight of the cache's values, if known.
    pub(super) fn tune(&mut self, pool_limit: u64, mean_weight: Option<f64>) {
        self.pool_limit = pool_limit as f64;
        let Some(mean) = mean_weight else {
            return;
        };
        let rate = (SAMPLES_IN_POOL * mean / self.pool_limit.max(1.0)).min(1.0);
        // Keys that join the sample start cold, so a rate that is somewhat too low is left alone.
        if !(0.8..3.0).contains(&(rate / self.rate())) {
            self.set_rate(rate);
        }
    }

    fn set_rate(&mut self, rate: f64) {
        let threshold = ((rate * f64::from(u32::MAX)) as u32).max(1 << 8);
        self.stack.retain(|id| id.tag() <= threshold);
        self.threshold = threshold;
    }

    /// Multiplies the weight of all that has been seen by `factor`.
    pub(super) fn fade(&mut self, factor: f64) {
        for count in self
            .bins
            .iter_mut()
            .chain([&mut self.lookups, &mut self.all_lookups])
        {
            *count = Some(*count * factor).filter(|&it| it > 1e-3).unwrap_or(0.0);
        }
    }

    pub(super) fn count_traffic(&mut self, lookups: u64) {
        self.all_lookups += lookups as f64;
    }

    /// The hit ratio at each multiple of `share`, once there has been enough traffic.
    pub(super) fn hit_ratios(&self, share: u64) -> Option<[f64; FACTORS.len()]> {
        let demand = self.demand();
        let misses = |factor| demand.lookups - demand.hits_at(share as f64 * factor);
        let ratio = |factor| (1.0 - misses(factor) / self.all_lookups).clamp(0.0, 1.0);
        (self.all_lookups >= LEAST_LOOKUPS).then(|| FACTORS.map(ratio))
    }

    pub(super) fn demand(&self) -> Demand {
        let mut total = 0.0;
        let point = |(bin, &count): (usize, &f64)| {
            total += count;
            (count > 0.0).then(|| ((bin as f64 / BINS_PER_DOUBLING).exp2().floor(), total))
        };
        Demand {
            lookups: self.lookups,
            hits: self.bins.iter().enumerate().filter_map(point).collect(),
        }
    }
}
