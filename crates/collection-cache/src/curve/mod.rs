//! Estimating the hit ratio that LRU would get at other limits.
//!
//! Keys are sampled by hash, so a key is followed in all its uses or in none (SHARDS: Waldspurger and
//! others, FAST 2015). The sample runs through six [`Models`] of the cache, each scaled down by the
//! sampling rate.
//!
//! Only their *misses* are scaled back up, and set against the true number of lookups. A very hot key
//! is nearly all hits, so it then makes no difference whether it falls in the sample or not. What
//! luck remains shows in how well the sample predicts the real cache's misses, and is corrected for.

mod event;
mod history;
mod models;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use timing_wheel::Clock;

pub(crate) use self::event::{Event, FACTORS};
use self::history::History;
pub(crate) use self::history::Traffic;
use self::models::{ModelLimits, Models, SampleId};
use crate::hash::Tag;
use crate::limits::Limits;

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
    models: Models,
    history: History,
    clock: Clock,
    idle: Option<Duration>,
}

impl Curve {
    pub(crate) fn new(estimated: bool, clock: &Clock, idle: Option<Duration>) -> Self {
        let state = || CurveState {
            models: Models::new(),
            history: History::new(clock.now()),
            clock: clock.clone(),
            idle,
        };
        Self {
            threshold: AtomicU32::new(if estimated { u32::MAX } else { 0 }),
            state: estimated.then(|| Box::new(Mutex::new(state()))),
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
        traffic: Traffic,
        event: Event,
    ) {
        self.update(
            limits,
            traffic,
            |CurveState {
                 models,
                 history,
                 clock,
                 idle,
             }| {
                // The threshold may have dropped since the caller looked.
                if self.samples(tag) {
                    let (id, really_missed) =
                        (SampleId::new(shard, tag), matches!(event, Event::Miss));
                    let missed = models.apply(clock, *idle, id, event);
                    history.count_sample(really_missed, missed, 1.0 / models.rate());
                }
            },
        );
    }

    /// Forgets the keys of a shard that are not among `kept`.
    pub(crate) fn retain(&self, shard: u32, kept: impl Iterator<Item = Tag>) {
        if let Some(state) = &self.state {
            let mut kept: Vec<_> = kept.filter(|&tag| self.samples(tag)).collect();
            kept.sort_unstable_by_key(|tag| tag.bits());
            state.lock().models.retain(|id| {
                id.shard() != shard || kept.binary_search_by_key(&id.tag(), |it| it.bits()).is_ok()
            });
        }
    }

    /// Follows a key from a cache's single shard to the one that a split has put it in.
    pub(crate) fn move_sample(&self, tag: Tag, shard: u32) {
        if let Some(state) = self.state.as_ref().filter(|_| self.samples(tag)) {
            let (old, new) = (SampleId::new(0, tag), SampleId::new(shard, tag));
            state.lock().models.rename(old, new);
        }
    }

    /// The curve, counting `traffic` that no event has brought in. It is empty if too little was seen.
    pub(crate) fn points(&self, limits: &Limits, traffic: Traffic) -> Vec<CurvePoint> {
        let points = self.update(
            limits,
            traffic,
            |CurveState {
                 models, history, ..
             }| {
                let limit = models.limits().weight.or(models.limits().entries)?;
                let ratios = history.hit_ratios(models.entries_at_limit())?;
                let point = |(factor, hit_ratio)| CurvePoint {
                    limit: ((limit as f64 * factor) as u64).max(1),
                    hit_ratio,
                };
                Some(FACTORS.into_iter().zip(ratios).map(point).collect())
            },
        );
        points.flatten().unwrap_or_default()
    }

    /// Brings the state up to date with the cache's limits and traffic, then runs `f` on it.
    fn update<R>(
        &self,
        limits: &Limits,
        traffic: Traffic,
        f: impl FnOnce(&mut CurveState) -> R,
    ) -> Option<R> {
        let state = &mut *self.state.as_ref()?.lock();
        let limits = ModelLimits {
            entries: limits.limit().map(|limit| limit as u64),
            weight: limits.weight_limit(),
        };
        let now = state.clock.recent();
        if limits == state.models.limits() {
            let entries = state.models.entries_at_limit();
            state.history.count_traffic(traffic, now, entries);
        } else {
            state.history = History::new(now);
        }
        let threshold = state.models.scale(limits);
        if threshold != self.threshold.load(Relaxed) {
            self.threshold.store(threshold, Relaxed);
        }
        Some(f(state))
    }
}
