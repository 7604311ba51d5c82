//! Estimating the hit ratio that LRU would get at other limits.
//!
//! Keys are sampled by hash, so a key is followed in all its uses or in none (SHARDS: Waldspurger and
//! others, FAST 2015). The sample's reuse [`Distances`], scaled up by the sampling rate, tell in
//! which caches each of its lookups would hit.
//!
//! Only the sample's *misses* are scaled up, and set against the true number of lookups. A very hot key
//! is nearly all hits, so it then makes no difference whether it falls in the sample or not.
//!
//! Most keys of a small cache are sampled, and a sampled hit costs several plain ones. So in each half second the curve
//! takes only so many hits, which are plenty, and fewer if callers wait for its lock. Then it *pauses*.
//! To the stack, the traffic of a pause never happened.

mod distances;
mod event;
mod histogram;
mod stack;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use foldhash::HashSet;
use timing_wheel::{Alarm, Clock};

use self::distances::Distances;
pub(crate) use self::event::{Event, FACTORS, SampleId};
use self::histogram::Counts;
pub(crate) use self::histogram::Demand;
use crate::hash::Tag;
use crate::options::Options;
use crate::stats::Usage;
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

/// The sampled hits that are taken in a period of so many nanoseconds.
const HITS_PER_PERIOD: u64 = 1 << 18;
const PERIOD: u64 = 500_000_000;
/// A wait for the lock counts as one more hit for each so many nanoseconds. Where threads outnumber cores, they queue
/// behind one that is descheduled with the lock, and would never get through a period's hits.
const NANOS_PER_HIT: u64 = 100;
/// Adding up the cache's lookups visits every shard, so it is done once in this many events.
const EVENTS_PER_COUNT: u8 = 64;

/// The cache that a curve is of.
pub(crate) trait Subject {
    fn usage(&self) -> Usage;
    /// The hits and the misses of all keys.
    fn lookups(&self) -> (u64, u64);
}

pub(crate) struct Curve {
    /// Keys whose tag is at most this are sampled. No tag is zero.
    threshold: AtomicU32,
    /// No shard is locked while these are held. The alarm ends a pause.
    distances: Option<Box<(Mutex<Distances>, Alarm, Clock)>>,
}

impl Curve {
    /// A cache in a pool always has a curve. The `alarm` is to call [`resume`](Self::resume).
    pub(crate) fn new(options: &Options, alarm: impl FnOnce() -> Alarm) -> Self {
        let is_wanted = options.estimates_curve || options.pool_limit.is_some();
        let distances = (is_wanted && !options.disabled).then(|| Distances::new(options));
        Self {
            threshold: AtomicU32::new(distances.as_ref().map_or(0, |it| it.threshold)),
            distances: distances
                .map(|it| Box::new((Mutex::new(it), alarm(), options.clock.clone()))),
        }
    }

    #[inline]
    pub(crate) fn samples(&self, tag: Tag) -> bool {
        tag.bits() <= self.threshold.load(Relaxed)
    }

    /// Takes in an event of a sampled key.
    pub(crate) fn record(&self, cache: &dyn Subject, id: SampleId, event: Event) {
        let Some((distances, alarm, clock)) = self.distances.as_deref() else {
            return;
        };
        let asked = distances.is_locked().then(|| clock.now());
        let mut distances = distances.lock();
        // The threshold may have dropped since the caller looked.
        if distances.is_paused || id.tag.bits() > distances.threshold {
            return;
        }
        distances.apply(id, event);
        distances.events = (distances.events + 1) % EVENTS_PER_COUNT;
        if distances.events == 0 {
            distances.count_traffic(cache.lookups());
        }
        // A hit changes no weight.
        if !matches!(event, Event::Hit(_)) {
            return self.tune(&mut distances, cache);
        }
        if distances.hits == 0 && distances.is_pooled {
            distances.histogram.period = Counts::default();
        }
        distances.hits += 1 + asked.map_or(0, |it| (clock.now() - it) / NANOS_PER_HIT);
        if distances.hits >= HITS_PER_PERIOD {
            let (now, began) = (clock.now(), distances.began);
            let due = began.saturating_add(PERIOD);
            distances.count_traffic(cache.lookups());
            (distances.hits, distances.began) = (0, now);
            // On a clock that stands still, a pause would never end.
            if began < now && now < due {
                distances.began = due;
                distances.is_paused = true;
                self.tune(&mut distances, cache);
                alarm.ring_by(due);
            }
        }
    }

    pub(crate) fn resume(&self, cache: &dyn Subject) {
        if let Some(mut distances) = self.update(cache) {
            distances.is_paused = false;
            self.tune(&mut distances, cache);
        }
    }

    /// Forgets the keys of a shard that are not among `kept`.
    pub(crate) fn retain(&self, shard: usize, kept: impl Iterator<Item = Tag>) {
        if let Some((distances, ..)) = self.distances.as_deref() {
            let threshold = distances.lock().threshold;
            let kept = HashSet::from_iter(kept.filter(|it| it.bits() <= threshold));
            let stays = |id: SampleId| id.shard != shard || kept.contains(&id.tag);
            distances.lock().stack.retain(stays);
        }
    }

    /// The curve, or `None` if too little was seen.
    pub(crate) fn points(&self, cache: &dyn Subject) -> Option<Vec<CurvePoint>> {
        let (distances, usage) = (self.update(cache)?, cache.usage());
        let limit = usage.weight_limit.or(usage.limit)?;
        let point = |(factor, hit_ratio)| CurvePoint {
            limit: ((limit as f64 * factor) as u64).max(1),
            hit_ratio,
        };
        let hit_ratios = distances.hit_ratios()?;
        Some(FACTORS.into_iter().zip(hit_ratios).map(point).collect())
    }

    /// The demand of a cache in a pool. All that it has seen so far then counts `fade` times as much.
    pub(crate) fn demand(&self, cache: &dyn Subject, fade: f64) -> Option<Demand> {
        let histogram = &mut self.update(cache)?.histogram;
        let demand = histogram.demand(&histogram.total);
        histogram.total.fade(fade);
        Some(demand)
    }

    /// Locks the distances, and brings them up to date with the cache's limits and traffic.
    fn update(&self, cache: &dyn Subject) -> Option<MutexGuard<'_, Distances>> {
        let mut distances = self.distances.as_ref()?.0.lock();
        distances.count_traffic(cache.lookups());
        self.tune(&mut distances, cache);
        Some(distances)
    }

    fn tune(&self, distances: &mut Distances, cache: &dyn Subject) {
        distances.tune(cache.usage());
        let unpaused = (!distances.is_paused).then_some(distances.threshold);
        let threshold = unpaused.unwrap_or(0);
        // Every lookup reads the threshold, so it is written only when it changes.
        if threshold != self.threshold.load(Relaxed) {
            self.threshold.store(threshold, Relaxed);
        }
    }
}
