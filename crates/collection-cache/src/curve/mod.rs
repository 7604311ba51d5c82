//! Estimating the hit ratio that LRU would get at other limits.
//!
//! Keys are sampled by hash, so a key is followed in all its uses or in none (SHARDS: Waldspurger and
//! others, FAST 2015). The sample runs through six [`Models`] of the cache, each scaled down by the
//! sampling rate.
//!
//! Only their *misses* are scaled back up, and set against the true number of lookups. A very hot key
//! is nearly all hits, so it then makes no difference whether it falls in the sample or not. What
//! luck remains shows in how well the sample predicts the real cache's misses, and is corrected for.
//!
//! The models are tied to one limit, and a pool changes its caches' limits all the time. So a cache in a
//! pool measures the sample's reuse [`Distances`] instead.

mod distances;
mod event;
mod history;
mod models;
mod stack;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use timing_wheel::Clock;

pub(crate) use self::distances::Demand;
use self::distances::Distances;
use self::event::SampleId;
pub(crate) use self::event::{Event, FACTORS};
use self::history::History;
pub(crate) use self::history::LookupCounts;
use self::models::{ModelLimits, Models};
use crate::hash::Tag;
use crate::limits::{Limits, PoolUsage};
use crate::sync::Mutex;

/// The hit ratio that LRU would get at one limit, from [`Cache::hit_curve`](crate::Cache::hit_curve).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct CurvePoint {
    /// The limit: on weight if the cache has a weight limit, and otherwise on entries.
    pub limit: u64,
    /// The estimated share of lookups that would hit, from 0 to 1.
    pub hit_ratio: f64,
}

pub(crate) struct Curve {
    /// Keys whose tag is at most this are sampled. No tag is zero.
    threshold: AtomicU32,
    /// No other lock is taken while this one is held.
    state: Option<Box<Mutex<CurveState>>>,
}

struct CurveState {
    estimator: Estimator,
    clock: Clock,
    idle: Option<Duration>,
}

enum Estimator {
    Models(Box<Models>, History),
    Distances(Distances),
}

impl Curve {
    /// A cache in a pool always has a curve.
    pub(crate) fn new(
        wanted: bool,
        limits: &Limits,
        clock: &Clock,
        idle: Option<Duration>,
    ) -> Self {
        let models = || Estimator::Models(Box::new(Models::new()), History::new(clock.now()));
        let distances = |pool: &PoolUsage| Estimator::Distances(Distances::new(pool.limit()));
        let estimator = limits.pool().map(distances).or_else(|| wanted.then(models));
        let state = |estimator| CurveState {
            estimator,
            clock: clock.clone(),
            idle,
        };
        Self {
            threshold: AtomicU32::new(estimator.as_ref().map_or(0, |_| u32::MAX)),
            state: estimator.map(|it| Box::new(Mutex::new(state(it)))),
        }
    }

    pub(crate) fn is_on(&self) -> bool {
        self.state.is_some()
    }

    #[inline]
    pub(crate) fn samples(&self, tag: Tag) -> bool {
        tag.bits() <= self.threshold.load(Relaxed)
    }

    /// Takes in an event, and the `traffic` in its shard since the last.
    pub(crate) fn record(
        &self,
        limits: &Limits,
        (shard, tag): (u32, Tag),
        traffic: LookupCounts,
        event: Event,
    ) {
        self.update(limits, traffic, |state| {
            // The threshold may have dropped since the caller looked.
            if !self.samples(tag) {
                return;
            }
            let (id, clock, idle) = (SampleId::new(shard, tag), &state.clock, state.idle);
            match &mut state.estimator {
                Estimator::Models(models, history) => {
                    let really_missed = matches!(event, Event::Miss);
                    let missed = models.apply(clock, idle, id, event);
                    history.count_sample(really_missed, missed, 1.0 / models.rate());
                }
                Estimator::Distances(distances) => distances.apply(clock, idle, id, event),
            }
        });
    }

    /// Forgets the keys of a shard that are not among `kept`.
    pub(crate) fn retain(&self, shard: u32, kept: impl Iterator<Item = Tag>) {
        if let Some(state) = &self.state {
            let mut kept: Vec<_> = kept.filter(|&tag| self.samples(tag)).collect();
            kept.sort_unstable_by_key(|tag| tag.bits());
            let keep = |id: SampleId| {
                id.shard() != shard || kept.binary_search_by_key(&id.tag(), |it| it.bits()).is_ok()
            };
            match &mut state.lock().estimator {
                Estimator::Models(models, _) => models.retain(keep),
                Estimator::Distances(distances) => distances.stack().retain(keep),
            }
        }
    }

    /// Follows a key from a cache's single shard to the one that a split has put it in.
    pub(crate) fn move_sample(&self, tag: Tag, shard: u32) {
        if let Some(state) = self.state.as_ref().filter(|_| self.samples(tag)) {
            let (old, new) = (SampleId::new(0, tag), SampleId::new(shard, tag));
            match &mut state.lock().estimator {
                Estimator::Models(models, _) => models.rename(old, new),
                Estimator::Distances(distances) => distances.stack().rename(old, new),
            }
        }
    }

    /// The curve, counting `traffic` that no event has brought in. It is empty if too little was seen.
    pub(crate) fn points(&self, limits: &Limits, traffic: LookupCounts) -> Vec<CurvePoint> {
        let ratios = self.update(limits, traffic, |state| match &state.estimator {
            Estimator::Models(models, history) => {
                let limit = models.limits().weight.or(models.limits().entries)?;
                Some((limit, history.hit_ratios(models.entries_at_limit())?))
            }
            Estimator::Distances(distances) => {
                let share = limits.weight_limit()?;
                Some((share, distances.hit_ratios(share)?))
            }
        });
        let Some((limit, ratios)) = ratios.flatten() else {
            return Vec::new();
        };
        let point = |(factor, hit_ratio)| CurvePoint {
            limit: ((limit as f64 * factor) as u64).max(1),
            hit_ratio,
        };
        FACTORS.into_iter().zip(ratios).map(point).collect()
    }

    /// The demand of a cache in a pool. All that it has seen so far then counts `fade` times as much.
    pub(crate) fn demand(&self, limits: &Limits, fade: f64) -> Demand {
        let demand = self.update(limits, LookupCounts::default(), |state| {
            let Estimator::Distances(distances) = &mut state.estimator else {
                return None;
            };
            distances.tune(limits.pool()?.limit(), limits.mean_weight());
            let demand = distances.demand();
            distances.fade(fade);
            Some(demand)
        });
        demand.flatten().unwrap_or_default()
    }

    /// Brings the state up to date with the cache's limits and traffic, then runs `f` on it.
    fn update<R>(
        &self,
        limits: &Limits,
        traffic: LookupCounts,
        f: impl FnOnce(&mut CurveState) -> R,
    ) -> Option<R> {
        let state = &mut *self.state.as_ref()?.lock();
        match &mut state.estimator {
            Estimator::Models(models, history) => {
                let limits = ModelLimits {
                    entries: limits.limit().map(|limit| limit as u64),
                    weight: limits.weight_limit(),
                };
                let now = state.clock.recent();
                if limits == models.limits() {
                    history.count_traffic(traffic, now, models.entries_at_limit());
                } else {
                    *history = History::new(now);
                }
                self.set_threshold(models.scale(limits));
            }
            Estimator::Distances(distances) => distances.count_traffic(traffic.lookups),
        }
        let result = f(state);
        if let Estimator::Distances(distances) = &state.estimator {
            self.set_threshold(distances.threshold());
        }
        Some(result)
    }

    /// Every lookup reads the threshold, so it is written only when it changes.
    fn set_threshold(&self, threshold: u32) {
        if threshold != self.threshold.load(Relaxed) {
            self.threshold.store(threshold, Relaxed);
        }
    }
}
