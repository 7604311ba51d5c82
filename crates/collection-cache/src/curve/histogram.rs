//! The whole hit curve of a cache in a pool, whose share keeps changing. A histogram of the reuse distances
//! gives the hits at every size at once, whatever size the cache has meanwhile.

use super::event::{FACTORS, PerFactor};
use super::history::LEAST_LOOKUPS;

/// Each bin is about 4 % wider than the one before.
const BINS_PER_DOUBLING: f64 = 16.0;
/// A sample may understate a distance, and a cache that is a little too small for a loop never hits.
/// So each distance is raised by this many standard errors.
const MARGIN: f64 = 1.5;
/// That is too little for about one sample in twenty. So a lookup that really missed counts as needing more than
/// the cache's share, if that is within this many standard errors.
const MARGIN_FOR_MISSES: f64 = 4.5;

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

fn bin_of(distance: f64) -> usize {
    (distance.max(1.0).log2() * BINS_PER_DOUBLING).ceil() as usize
}

#[derive(Default)]
struct Counts {
    /// These are scaled up by the sampling rate.
    bins: Vec<f64>,
    lookups: f64,
    /// The lookups of all keys, sampled or not.
    all_lookups: f64,
}

#[derive(Default)]
pub(super) struct Histogram {
    /// These fade as the pool tells them to.
    total: Counts,
    /// What was sampled in the curve's present period.
    period: Counts,
}

impl Histogram {
    /// `depth` is the weight of the sampled keys down to the one looked up, if any cache could hold that.
    /// `missed_with` is the cache's share, if the lookup really missed.
    pub(super) fn count_sample(
        &mut self,
        depth: Option<f64>,
        missed_with: Option<f64>,
        mean_weight: f64,
        rate: f64,
    ) {
        let bin = depth.map(|depth| {
            let error = (depth * mean_weight * (1.0 - rate)).max(0.0).sqrt();
            let distance = |margin| (depth + margin * error) / rate;
            let too_small = missed_with.filter(|&it| it < distance(MARGIN_FOR_MISSES));
            bin_of(distance(MARGIN)).max(too_small.map_or(0, |share| bin_of(share) + 1))
        });
        for counts in [&mut self.total, &mut self.period] {
            counts.lookups += 1.0 / rate;
            if let Some(bin) = bin {
                counts.bins.resize(counts.bins.len().max(bin + 1), 0.0);
                counts.bins[bin] += 1.0 / rate;
            }
        }
    }

    pub(super) fn begin_period(&mut self) {
        self.period = Counts::default();
    }

    /// The lookups of a pause are taken to be like those that came before it in its period.
    pub(super) fn count_traffic(&mut self, lookups: f64, is_paused: bool) {
        let Self { total, period } = self;
        total.all_lookups += lookups;
        if is_paused {
            let times = lookups / period.all_lookups.max(1.0);
            total.lookups += times * period.lookups;
            (total.bins.iter_mut().zip(&period.bins)).for_each(|(sum, bin)| *sum += times * bin);
        } else {
            period.all_lookups += lookups;
        }
    }

    /// Multiplies the weight of all that has been seen by `factor`.
    pub(super) fn fade(&mut self, factor: f64) {
        let totals = [&mut self.total.lookups, &mut self.total.all_lookups];
        for count in self.total.bins.iter_mut().chain(totals) {
            *count = Some(*count * factor).filter(|&it| it > 1e-3).unwrap_or(0.0);
        }
    }

    /// The hit ratio at each multiple of `share`, once there has been enough traffic.
    pub(super) fn hit_ratios(&self, share: u64) -> Option<PerFactor<f64>> {
        let demand = self.demand();
        let misses = |factor| demand.lookups - demand.hits_at(share as f64 * factor);
        let ratio = |factor| (1.0 - misses(factor) / self.total.all_lookups).clamp(0.0, 1.0);
        (self.total.all_lookups >= LEAST_LOOKUPS).then(|| FACTORS.map(ratio))
    }

    pub(super) fn demand(&self) -> Demand {
        let mut total = 0.0;
        let point = |(bin, &count): (usize, &f64)| {
            total += count;
            (count > 0.0).then(|| ((bin as f64 / BINS_PER_DOUBLING).exp2().floor(), total))
        };
        let hits = (self.total.bins.iter().enumerate()).filter_map(point);
        let (lookups, hits) = (self.total.lookups, hits.collect());
        Demand { lookups, hits }
    }
}
