//! An in-process cache's figures, in a form that adds up over the caches of one name.

use crate::curve::{CurvePoint, FACTORS};
use crate::stats::Stats;

#[derive(Clone, Default, PartialEq)]
pub(super) struct CacheTotals {
    pub(super) stats: Stats,
    pub(super) outcomes: [i128; 5],
    pub(super) running: i128,
    pub(super) entries: i128,
    pub(super) weight: i128,
    pub(super) limit: Bound,
    pub(super) weight_limit: Bound,
    pub(super) recent_hits: i128,
    pub(super) recent_lookups: i128,
    pub(super) curve: MeanCurve,
}

impl CacheTotals {
    /// Adds or takes away all but the stats.
    pub(super) fn add_levels(&mut self, sign: i128, other: &Self) {
        (self.outcomes.iter_mut().zip(other.outcomes)).for_each(|(own, it)| *own += sign * it);
        self.running += sign * other.running;
        self.entries += sign * other.entries;
        self.weight += sign * other.weight;
        self.limit.add(sign, other.limit);
        self.weight_limit.add(sign, other.weight_limit);
        self.recent_hits += sign * other.recent_hits;
        self.recent_lookups += sign * other.recent_lookups;
        self.curve.add(sign, &other.curve);
    }
}

/// A sum of limits, of which some may be absent.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Bound {
    sum: i128,
    unbounded: i128,
}

impl Bound {
    pub(super) fn new(limit: Option<u64>) -> Self {
        Self {
            sum: limit.unwrap_or(0).into(),
            unbounded: limit.is_none().into(),
        }
    }

    fn add(&mut self, sign: i128, other: Self) {
        self.sum += sign * other.sum;
        self.unbounded += sign * other.unbounded;
    }

    pub(super) fn value(self) -> f64 {
        match self.unbounded {
            0 => self.sum as f64,
            _ => f64::INFINITY,
        }
    }
}

/// A mean of hit curves, each weighted by its cache's lookups. It is kept in integers, so that taking
/// a curve away leaves no residue.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct MeanCurve {
    hits: [i128; FACTORS.len()],
    lookups: i128,
    /// Once set this stays set, because a series cannot be withdrawn and so has to be kept true.
    was_known: bool,
}

impl MeanCurve {
    const PARTS: f64 = 1e12;

    pub(super) fn new(points: &[CurvePoint], lookups: i128) -> Self {
        let mut mean = Self::default();
        if !points.is_empty() {
            // An idle cache keeps its curve.
            mean.lookups = lookups.max(1);
            mean.was_known = true;
        }
        for (hits, point) in mean.hits.iter_mut().zip(points) {
            *hits = (point.hit_ratio * Self::PARTS) as i128 * mean.lookups;
        }
        mean
    }

    fn add(&mut self, sign: i128, other: &Self) {
        for (hits, other) in self.hits.iter_mut().zip(other.hits) {
            *hits += sign * other;
        }
        self.lookups += sign * other.lookups;
        self.was_known |= other.was_known;
    }

    /// This is `None` until there has been a curve, and NaN whenever there is none after that.
    pub(super) fn hit_ratios(&self) -> Option<[f64; FACTORS.len()]> {
        let ratio = |hits| hits as f64 / self.lookups as f64 / Self::PARTS;
        self.was_known.then(|| self.hits.map(ratio))
    }
}
