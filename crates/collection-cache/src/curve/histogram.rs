//! A histogram of the reuse distances, which gives the hits at every size at once. Older traffic counts for less.
//!
//! A pool fades its caches' traffic itself. Any other cache's is cut into periods. The past fades slowly, which evens
//! out the swings that any workload has, but a period that is plainly unlike the past replaces it.

use std::mem;

use super::event::{FACTORS, PerFactor};

/// Each bin is about 4 % wider than the one before.
pub(super) const BINS_PER_DOUBLING: f64 = 16.0;
/// What is left of the past's weight after each period.
const FADE: f64 = 0.85;
/// A period is unlike the past if any point of its curve is this far off.
const BREAK: f64 = 0.2;

/// What a cache could do with more room or less, on its recent traffic.
#[derive(Default)]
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

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) lookups: f64,
    pub(super) misses: f64,
}

#[derive(Default)]
pub(super) struct Counts {
    /// That of all keys, sampled or not.
    pub(super) all: Traffic,
    /// This and the bins are scaled up by the sampling rate.
    sampled: Traffic,
    bins: Vec<f64>,
}

impl Counts {
    fn numbers(&mut self) -> impl Iterator<Item = &mut f64> {
        let traffic = [&mut self.all, &mut self.sampled].into_iter();
        (traffic.flat_map(|it| [&mut it.lookups, &mut it.misses])).chain(&mut self.bins)
    }

    /// Adds a part of these counts once more, so many `times`.
    pub(super) fn add(&mut self, times: f64, part: &mut Self) {
        (self.numbers().zip(part.numbers())).for_each(|(sum, it)| *sum += times * *it);
    }

    /// Multiplies the counts. One that is next to nothing becomes zero.
    pub(super) fn fade(&mut self, factor: f64) {
        (self.numbers()).for_each(|it| *it *= if *it * factor > 1e-3 { factor } else { 0.0 });
    }
}

#[derive(Default)]
pub(super) struct Histogram {
    pub(super) total: Counts,
    /// The part of the total that is of the present period.
    pub(super) period: Counts,
    /// The distance at which the first bin ends.
    unit: f64,
}

impl Histogram {
    /// Each factor of `limit` is the end of a bin.
    pub(super) fn new(limit: f64) -> Self {
        Self {
            unit: limit / limit.log2().floor().exp2(),
            ..Self::default()
        }
    }

    /// Counts a sampled lookup, which stands for `scale` of them. It has a `distance` if any cache could hit.
    pub(super) fn count_sample(&mut self, distance: Option<f64>, is_miss: bool, scale: f64) {
        let bin = distance.map(|it| ((it / self.unit).log2() * BINS_PER_DOUBLING).ceil() as usize);
        for counts in [&mut self.total, &mut self.period] {
            counts.sampled.lookups += scale;
            counts.sampled.misses += scale * f64::from(is_miss);
            if let Some(bin) = bin {
                counts.bins.resize(counts.bins.len().max(bin + 1), 0.0);
                counts.bins[bin] += scale;
            }
        }
    }

    pub(super) fn count_traffic(&mut self, lookups: f64, misses: f64) {
        for all in [&mut self.total.all, &mut self.period.all] {
            (all.lookups, all.misses) = (all.lookups + lookups, all.misses + misses);
        }
    }

    pub(super) fn end_period(&mut self, limit: f64) {
        let mut period = mem::take(&mut self.period);
        // Until the end, the total is the past's.
        self.total.add(-1.0, &mut period);
        let [now, before] = [&period, &self.total].map(|it| self.hit_ratios(it, limit));
        let is_unlike = (now.iter().zip(before)).any(|(a, b)| (a - b).abs() > BREAK);
        self.total.fade(if is_unlike { 0.0 } else { FADE });
        self.total.add(1.0, &mut period);
    }

    /// The hit ratio at each multiple of `limit`.
    pub(super) fn hit_ratios(&self, counts: &Counts, limit: f64) -> PerFactor<f64> {
        let (demand, Counts { all, sampled, .. }) = (self.demand(counts), counts);
        FACTORS.map(|factor| {
            let misses = (demand.lookups - demand.hits_at(limit * factor)).max(0.0);
            // The sample's error is known for the real cache. Another has as much of that error as it
            // has of the real cache's misses.
            let error = (sampled.misses - all.misses) * (misses / sampled.misses).min(1.0);
            (1.0 - (misses - error) / all.lookups).clamp(0.0, 1.0)
        })
    }

    pub(super) fn demand(&self, counts: &Counts) -> Demand {
        let (lookups, mut total) = (counts.sampled.lookups, 0.0);
        let point = |(bin, &count): (usize, &f64)| {
            total += count;
            let end = self.unit * (bin as f64 / BINS_PER_DOUBLING).exp2();
            (count > 0.0).then(|| (end.floor(), total))
        };
        let hits = counts.bins.iter().enumerate().filter_map(point).collect();
        Demand { lookups, hits }
    }
}
