//! Counts the hits that a peer, or the optimum, gets on a trace.
//!
//! Every run starts cold, gets each key, and inserts it on a miss.

use std::collections::BinaryHeap;
use std::num::NonZeroUsize;

use foldhash::fast::RandomState;

use crate::progress::Progress;
use crate::trace::Trace;

/// Passes each key of `trace` to `request`, which says whether it was a hit.
pub fn count_hits(trace: &Trace, progress: &Progress, mut request: impl FnMut(u64) -> bool) -> u64 {
    let mut hits = 0;
    for chunk in trace.requests().chunks(Progress::STEP) {
        for &key in chunk {
            hits += u64::from(request(key.into()));
        }
        progress.add(chunk.len());
    }
    hits
}

/// Exact LRU, by the `lru` crate.
pub fn exact_lru(trace: &Trace, limit: NonZeroUsize, progress: &Progress) -> u64 {
    let mut cache = lru::LruCache::new(limit);
    count_hits(trace, progress, |key| cache.put(key, ()).is_some())
}

/// quick_cache's single-threaded cache, which loses nothing to sharding.
pub fn quick_cache(trace: &Trace, limit: NonZeroUsize, progress: &Progress) -> u64 {
    let mut cache = quick_cache::unsync::Cache::new(limit.get());
    count_hits(trace, progress, |key| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, ());
        }
        hit
    })
}

/// moka, held to its limit: it evicts only when it runs its pending tasks.
pub fn moka(trace: &Trace, limit: NonZeroUsize, progress: &Progress) -> u64 {
    let cache = moka::sync::Cache::builder()
        .max_capacity(limit.get() as u64)
        .build_with_hasher(RandomState::default());
    count_hits(trace, progress, |key| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, ());
            cache.run_pending_tasks();
        }
        hit
    })
}

/// Belady's optimum: it drops the key that is needed last, which may be the one just fetched.
pub fn optimum(trace: &Trace, limit: NonZeroUsize, progress: &Progress) -> u64 {
    const NEVER: u32 = u32::MAX;
    let mut next_use = vec![NEVER; trace.requests().len()];
    let mut upcoming = vec![NEVER; trace.distinct()];
    for (at, &key) in trace.requests().iter().enumerate().rev() {
        next_use[at] = std::mem::replace(&mut upcoming[key as usize], at as u32);
    }

    // A held key is known by the position of its next use. Positions that have passed stay in
    // the heap, but below every held one, so they are never popped.
    let mut will_hit = vec![false; next_use.len()];
    let mut positions = BinaryHeap::new();
    let (mut at, mut held) = (0, 0);
    count_hits(trace, progress, |_| {
        let (hit, next) = (will_hit[at], next_use[at]);
        at += 1;
        held -= usize::from(hit);
        if next != NEVER {
            will_hit[next as usize] = true;
            positions.push(next);
            held += 1;
        }
        if held > limit.get()
            && let Some(last) = positions.pop()
        {
            will_hit[last as usize] = false;
            held -= 1;
        }
        hit
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most hits that any choice of victims gets. `held` has a bit for each key.
    fn best(keys: &[u32], held: u32, limit: u32) -> u64 {
        let Some((key, rest)) = keys.split_first() else {
            return 0;
        };
        let with_key = held | 1 << key;
        if with_key.count_ones() <= limit {
            return u64::from(with_key == held) + best(rest, with_key, limit);
        }
        let victims = (0..u32::BITS)
            .map(|bit| 1 << bit)
            .filter(|bit| with_key & bit != 0);
        victims
            .map(|victim| best(rest, with_key ^ victim, limit))
            .max()
            .unwrap()
    }

    #[test]
    fn the_optimum_equals_an_exhaustive_search() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..200 {
            let trace = Trace::from_keys("random", (0..12).map(|_| rng.u32(0..5)));
            for limit in 1..=3 {
                let size = NonZeroUsize::new(limit as usize).unwrap();
                let hits = optimum(&trace, size, &Progress::default());
                assert_eq!(
                    hits,
                    best(trace.requests(), 0, limit),
                    "{trace:?} at {limit}"
                );
            }
        }
    }
}
