//! Counts the hits that a peer, or the optimum, gets on a trace.

mod gdsf;
mod optimum;

use std::num::NonZeroUsize;

use foldhash::fast::RandomState;

use crate::progress::Progress;
use crate::trace::Trace;

/// What a limit counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LimitUnit {
    /// Every entry weighs one.
    Entries,
    /// Every entry weighs its size in the trace.
    Bytes,
}

/// The requests that hit, and the sums of their sizes and costs.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct HitCount {
    /// How many requests hit.
    pub requests: u64,
    /// Their bytes, or 0 if the trace has no sizes.
    pub bytes: u64,
    /// Their cost. In a trace with no costs, each request costs 1.
    pub cost: u64,
}

/// Passes the key and the cost of each request in `trace` to `request`, which says whether it was a hit.
pub(crate) fn count_hits(
    trace: &Trace,
    progress: &Progress,
    mut request: impl FnMut(u64, u64) -> bool,
) -> HitCount {
    let mut hits = HitCount::default();
    let mut costs = trace.costs().unwrap_or_default().iter().copied();
    for chunk in trace.requests().chunks(Progress::STEP) {
        for &key in chunk {
            let cost = costs.next().unwrap_or(1);
            if request(key.into(), cost) {
                hits.cost += cost;
                hits.requests += 1;
                hits.bytes += trace.sizes().map_or(0, |sizes| sizes[key as usize]);
            }
        }
        progress.add(chunk.len());
    }
    hits
}

/// How many requests hit in exact LRU with a limit in entries.
pub fn exact_lru(trace: &Trace, limit: NonZeroUsize, progress: &Progress) -> u64 {
    let simulation = Simulation::new(trace, limit, LimitUnit::Entries, progress);
    simulation.exact_lru().requests
}

/// A trace at one limit. Each run starts cold, gets each key, and inserts it on a miss.
#[derive(Debug)]
pub struct Simulation<'a> {
    trace: &'a Trace,
    limit: u64,
    /// The weight of each key, if the limit is in bytes.
    weights: Option<&'a [u64]>,
    progress: &'a Progress,
}

impl<'a> Simulation<'a> {
    /// # Panics
    ///
    /// If the limit is in bytes and the trace has no sizes.
    pub fn new(
        trace: &'a Trace,
        limit: NonZeroUsize,
        unit: LimitUnit,
        progress: &'a Progress,
    ) -> Self {
        let sizes = || trace.sizes().expect("a limit in bytes needs sizes");
        let weights = (unit == LimitUnit::Bytes).then(sizes);
        let total_weight = weights.map_or(trace.distinct() as u64, |it| it.iter().sum());
        Self {
            trace,
            // Far more room than the keys need changes nothing, and a peer may allocate it all.
            limit: (limit.get() as u64).min(total_weight.max(1).saturating_mul(2)),
            weights,
            progress,
        }
    }

    /// The limit to give a cache.
    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    /// How much of the limit a key's entry takes.
    pub(crate) fn weight(&self, key: u64) -> u64 {
        self.weights.map_or(1, |weights| weights[key as usize])
    }

    /// Passes each key to `request`, which says whether it was a hit.
    pub(crate) fn run(&self, mut request: impl FnMut(u64) -> bool) -> HitCount {
        self.run_with_costs(|key, _| request(key))
    }

    /// The same, with the cost of each request after its key.
    pub(crate) fn run_with_costs(&self, request: impl FnMut(u64, u64) -> bool) -> HitCount {
        count_hits(self.trace, self.progress, request)
    }

    /// Exact LRU, by the `lru` crate. An entry that is heavier than the limit is not stored.
    pub fn exact_lru(&self) -> HitCount {
        let mut cache = lru::LruCache::unbounded();
        let mut held = 0;
        self.run(|key| {
            let hit = cache.get(&key).is_some();
            if !hit && self.weight(key) <= self.limit {
                cache.put(key, ());
                held += self.weight(key);
                while held > self.limit
                    && let Some((victim, ())) = cache.pop_lru()
                {
                    held -= self.weight(victim);
                }
            }
            hit
        })
    }

    /// quick_cache's single-threaded cache, which loses nothing to sharding.
    pub(crate) fn quick_cache(&self) -> HitCount {
        let mut cache = quick_cache::unsync::Cache::with_weighter(self.limit, ValueIsWeight);
        self.run(|key| {
            let hit = cache.get(&key).is_some();
            if !hit {
                cache.insert(key, self.weight(key));
            }
            hit
        })
    }

    /// moka, held to its limit: it evicts only when it runs its pending tasks.
    pub(crate) fn moka(&self) -> HitCount {
        let mut builder = moka::sync::Cache::builder().max_capacity(self.limit);
        if self.weights.is_some() {
            builder = builder.weigher(|_, &weight: &u64| weight.try_into().unwrap_or(u32::MAX));
        }
        let cache = builder.build_with_hasher(RandomState::default());
        self.run(|key| {
            let hit = cache.get(&key).is_some();
            if !hit && self.weight(key) <= self.limit {
                cache.insert(key, self.weight(key));
                cache.run_pending_tasks();
            }
            hit
        })
    }

    /// GDSF, the usual yardstick for eviction by cost.
    pub fn gdsf(&self) -> HitCount {
        gdsf::hits(self)
    }

    /// What no policy can beat: Belady's optimum, or with a limit in bytes an upper bound.
    pub fn optimum(&self) -> HitCount {
        match self.weights {
            None => optimum::belady(self),
            Some(_) => HitCount {
                requests: optimum::most_request_hits(self),
                bytes: optimum::most_byte_hits(self),
                cost: 0,
            },
        }
    }
}

#[derive(Clone)]
struct ValueIsWeight;

impl quick_cache::Weighter<u64, u64> for ValueIsWeight {
    fn weight(&self, _: &u64, weight: &u64) -> u64 {
        *weight
    }
}
