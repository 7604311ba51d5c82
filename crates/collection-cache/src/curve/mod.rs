//! Estimating the hit ratio that LRU would get at other limits.
//!
//! Keys are sampled by hash, so a key is followed in all its uses or in none (SHARDS: Waldspurger and
//! others, FAST 2015). The sample's reuse [`Distances`], scaled up by the sampling rate, tell in
//! which caches each of its lookups would hit.
//!
//! Only the sample's *misses* are scaled up, and set against the true number of lookups. A very hot key
//! is nearly all hits, so it then makes no difference whether it falls in the sample or not.

mod distances;
mod event;
mod histogram;
mod history;
mod sample;
mod stack;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use timing_wheel::Clock;

use self::distances::Distances;
pub(crate) use self::event::{Event, FACTORS, SampleId};
pub(crate) use self::histogram::Demand;
pub(crate) use self::history::LookupCounts;
use crate::hash::Tag;
use crate::limits::Limits;
use crate::sync::{Mutex, MutexGuard};

/// The hit ratio that LRU would get at one limit, from [`Cache::hit_curve`](crate::Cache::hit_curve).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct CurvePoint {
    /// The limit: on weight if the cache has a weight limit, and otherwise on entries.
    pub limit: u64,
    /// The estimated share of lookups that would hit, from 0 to 1.
    pub hit_ratio: f64,
}

/// A parallel reader that finds the curve in use skips this many of its sampled hits, or readers would take
/// turns at the curve's lock. The next hit that it records stands for those too.
const SKIPPED_IN_A_ROW: u64 = 64;
/// After this many it waits for the lock, so that no one hit sways the curve.
const MOST_SKIPPED: u64 = 256;

/// The sampled hits that a parallel reader has not recorded, and how many it is to reach before it tries again.
#[derive(Default)]
pub(crate) struct Skipped {
    hits: u64,
    until: u64,
}

pub(crate) struct Curve {
    /// Keys whose tag is at most this are sampled. No tag is zero.
    threshold: AtomicU32,
    /// No shard or reader is locked while this is held.
    distances: Option<Box<Mutex<Distances>>>,
}

impl Curve {
    /// A cache in a pool always has a curve.
    pub(crate) fn new(
        wanted: bool,
        limits: &Limits,
        clock: &Clock,
        idle: Option<Duration>,
    ) -> Self {
        let is_pooled = limits.pool().is_some();
        let distances = (wanted || is_pooled).then(|| Distances::new(is_pooled, clock, idle));
        Self {
            threshold: AtomicU32::new(distances.as_ref().map_or(0, |it| it.threshold)),
            distances: distances.map(|it| Box::new(Mutex::new(it))),
        }
    }

    pub(crate) fn is_on(&self) -> bool {
        self.distances.is_some()
    }

    #[inline]
    pub(crate) fn samples(&self, tag: Tag) -> bool {
        tag.bits() <= self.threshold.load(Relaxed)
    }

    /// Takes in an event, and the `traffic` in its shard since the last.
    pub(crate) fn record(
        &self,
        limits: &Limits,
        id: SampleId,
        traffic: LookupCounts,
        event: Event,
    ) {
        if let Some(distances) = &self.distances {
            self.apply(&mut distances.lock(), limits, id, (event, traffic), 1);
        }
    }

    fn apply(
        &self,
        distances: &mut Distances,
        limits: &Limits,
        id: SampleId,
        (event, traffic): (Event, LookupCounts),
        times: u64,
    ) {
        distances.count_traffic(traffic);
        // A hit changes no weight.
        if !matches!(event, Event::Hit(_)) {
            self.tune(distances, limits);
        }
        // The threshold may have dropped since the caller looked.
        if id.tag() <= distances.threshold {
            distances.apply(id, event, times as f64);
        }
    }

    /// Takes in a parallel reader's hit, unless that reader is to skip it. `event` gives the event, and the
    /// traffic of all readers since the last.
    #[inline]
    pub(crate) fn record_shared_hit(
        &self,
        limits: &Limits,
        id: SampleId,
        skipped: &mut Skipped,
        event: impl FnOnce() -> (Event, LookupCounts),
    ) {
        skipped.hits += 1;
        if skipped.hits < skipped.until {
            return;
        }
        let distances = self
            .distances
            .as_ref()
            .and_then(|it| match skipped.hits < MOST_SKIPPED {
                true => it.try_lock(),
                false => Some(it.lock()),
            });
        let Some(mut distances) = distances else {
            skipped.until = skipped.hits + SKIPPED_IN_A_ROW;
            return;
        };
        let hits = std::mem::take(skipped).hits;
        self.apply(&mut distances, limits, id, event(), hits);
    }

    /// Forgets the keys of a shard that are not among `kept`.
    pub(crate) fn retain(&self, shard: u32, kept: impl Iterator<Item = Tag>) {
        if let Some(distances) = &self.distances {
            let mut kept: Vec<_> = kept.filter(|&tag| self.samples(tag)).collect();
            kept.sort_unstable_by_key(|tag| tag.bits());
            distances.lock().stack.retain(|id| {
                id.shard() != shard || kept.binary_search_by_key(&id.tag(), |it| it.bits()).is_ok()
            });
        }
    }

    /// Follows a key from a cache's single shard to the one that a split has put it in.
    pub(crate) fn move_sample(&self, tag: Tag, shard: u32) {
        if let Some(distances) = self.distances.as_ref().filter(|_| self.samples(tag)) {
            let stack = &mut distances.lock().stack;
            if let Some(sample) = stack.remove(SampleId::new(0, tag)) {
                stack.push(SampleId::new(shard, tag), sample);
            }
        }
    }

    /// The curve, counting `traffic` that no event has brought in. It is `None` if too little was seen.
    pub(crate) fn points(&self, limits: &Limits, traffic: LookupCounts) -> Option<Vec<CurvePoint>> {
        let distances = self.update(limits, traffic)?;
        let limit = limits
            .weight_limit()
            .or(limits.limit().map(|it| it as u64))?;
        let point = |(factor, hit_ratio)| CurvePoint {
            limit: ((limit as f64 * factor) as u64).max(1),
            hit_ratio,
        };
        Some(
            FACTORS
                .into_iter()
                .zip(distances.hit_ratios(limit)?)
                .map(point)
                .collect(),
        )
    }

    /// The demand of a cache in a pool. All that it has seen so far then counts `fade` times as much.
    pub(crate) fn demand(&self, limits: &Limits, fade: f64) -> Option<Demand> {
        let mut distances = self.update(limits, LookupCounts::default())?;
        let histogram = distances.histogram.as_mut()?;
        let demand = histogram.demand();
        histogram.fade(fade);
        Some(demand)
    }

    /// Locks the distances, and brings them up to date with the cache's limits and traffic.
    fn update(&self, limits: &Limits, traffic: LookupCounts) -> Option<MutexGuard<'_, Distances>> {
        let mut distances = self.distances.as_ref()?.lock();
        distances.count_traffic(traffic);
        self.tune(&mut distances, limits);
        Some(distances)
    }

    fn tune(&self, distances: &mut Distances, limits: &Limits) {
        distances.tune(limits);
        // Every lookup reads the threshold, so it is written only when it changes.
        if distances.threshold != self.threshold.load(Relaxed) {
            self.threshold.store(distances.threshold, Relaxed);
        }
    }
}
