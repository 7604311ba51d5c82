//! The caches of one name, whose figures add up to one set of series.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{MINUTE, Reading, series};
use crate::curve::{CurvePoint, FACTORS};
use crate::stats::Stats;

/// A family outlives its caches, as its series do in the recorder: a counter must not go back when a
/// cache is replaced by another of its name.
static FAMILIES: Mutex<BTreeMap<Arc<str>, Arc<Family>>> = Mutex::new(BTreeMap::new());

pub(super) struct Family {
    label: Arc<str>,
    totals: Mutex<(Stats, Levels)>,
}

/// The figures that go up and down, in a form that can be added and taken away.
#[derive(Clone, Copy, Default)]
pub(super) struct Levels {
    pub(super) entries: i128,
    pub(super) weight: i128,
    pub(super) limit: Bound,
    pub(super) weight_limit: Bound,
    pub(super) recent_hits: i128,
    pub(super) recent_lookups: i128,
    pub(super) curve: MeanCurve,
}

/// A sum of limits, of which some may be absent.
#[derive(Clone, Copy, Default)]
pub(super) struct Bound {
    sum: i128,
    unbounded: i128,
}

impl Bound {
    fn new(limit: Option<u64>) -> Self {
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
#[derive(Clone, Copy, Default)]
pub(super) struct MeanCurve {
    hits: [i128; FACTORS.len()],
    lookups: i128,
    /// Stays set: a series cannot be withdrawn, so from then on it has to be kept true.
    was_known: bool,
}

impl MeanCurve {
    const PARTS: f64 = 1e12;

    fn new(points: &[CurvePoint], lookups: i128) -> Self {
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

    /// `None` until there has been a curve, and NaN whenever there is none after that.
    pub(super) fn hit_ratios(&self) -> Option<[f64; FACTORS.len()]> {
        let ratio = |hits| hits as f64 / self.lookups as f64 / Self::PARTS;
        self.was_known.then(|| self.hits.map(ratio))
    }
}

impl Levels {
    fn add(&mut self, sign: i128, other: &Self) {
        self.entries += sign * other.entries;
        self.weight += sign * other.weight;
        self.limit.add(sign, other.limit);
        self.weight_limit.add(sign, other.weight_limit);
        self.recent_hits += sign * other.recent_hits;
        self.recent_lookups += sign * other.recent_lookups;
        self.curve.add(sign, &other.curve);
    }
}

/// What one cache has contributed to its family.
#[derive(Default)]
pub(super) struct Member {
    stats: Stats,
    levels: Levels,
    /// The time, hits and lookups of each period of the last minute that had any.
    recent: VecDeque<(u64, u64, u64)>,
}

impl Family {
    pub(super) fn named(name: &Arc<str>) -> Arc<Self> {
        let mut families = FAMILIES.lock();
        let family = families.entry(name.clone()).or_insert_with(|| {
            Arc::new(Self {
                label: series::metrics_label(name),
                totals: Mutex::default(),
            })
        });
        family.clone()
    }

    pub(super) fn update(&self, member: &mut Member, now: u64, reading: &Reading) {
        let Stats { hits, misses, .. } = reading.stats.minus(member.stats);
        let recent = &mut member.recent;
        recent.retain(|&(time, ..)| now - time < MINUTE);
        if hits + misses > 0 {
            recent.push_back((now, hits, hits + misses));
        }
        let recent_lookups = recent.iter().map(|it| i128::from(it.2)).sum();
        let levels = Levels {
            entries: reading.entries.into(),
            weight: reading.weight.into(),
            limit: Bound::new(reading.limit),
            weight_limit: Bound::new(reading.weight_limit),
            recent_hits: recent.iter().map(|it| i128::from(it.1)).sum(),
            recent_lookups,
            curve: MeanCurve::new(&reading.curve, recent_lookups),
        };
        self.contribute(member, reading.stats, levels);
    }

    pub(super) fn retire(&self, member: &mut Member, stats: Stats) {
        self.contribute(member, stats, Levels::default());
    }

    fn contribute(&self, member: &mut Member, stats: Stats, levels: Levels) {
        // Held while publishing, so that older totals never overwrite newer ones.
        let (all_stats, all_levels) = &mut *self.totals.lock();
        *all_stats = all_stats.plus(stats.minus(mem::replace(&mut member.stats, stats)));
        all_levels.add(-1, &mem::replace(&mut member.levels, levels));
        all_levels.add(1, &levels);
        series::publish(&self.label, all_stats, all_levels);
    }
}
