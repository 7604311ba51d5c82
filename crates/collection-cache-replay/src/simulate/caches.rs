//! The caches that a simulation drives.

use collection_cache::Builder;
use foldhash::fast::RandomState;

use super::{Call, Outcome, Simulation};
use crate::limit::LimitUnit;

impl Simulation<'_> {
    /// One of this project's caches. A value is its own weight and cost.
    pub fn ours(&self, builder: Builder<u32, (u64, u64)>) -> Outcome {
        let builder = match self.unit {
            LimitUnit::Entries => builder.limit(self.limit as usize),
            LimitUnit::Bytes => builder.weight_limit(self.limit, |_, &(weight, _)| weight),
        };
        let cache = builder.build().expect("the options are valid");
        self.run(|key, call| match call {
            Call::Get => cache.get(&key).is_some(),
            Call::Insert(cost) => cache.insert(key, (self.weight(key), cost)).is_some(),
            Call::Remove => cache.remove(&key).is_some(),
        })
    }

    /// Exact LRU, by the `lru` crate.
    pub fn exact_lru(&self) -> Outcome {
        let (mut cache, mut room) = (lru::LruCache::unbounded(), self.limit);
        self.run(|key, call| {
            if call == Call::Get {
                return cache.get(&key).is_some();
            }
            room += cache.pop(&key).unwrap_or(0);
            if let Call::Insert(_) = call {
                while room < self.weight(key)
                    && let Some((_, freed)) = cache.pop_lru()
                {
                    room += freed;
                }
                cache.put(key, self.weight(key));
                room -= self.weight(key);
            }
            false
        })
    }

    /// quick_cache's single-threaded cache, which loses nothing to sharding.
    pub fn quick_cache(&self) -> Outcome {
        let mut cache = quick_cache::unsync::Cache::with_weighter(self.limit, ValueIsWeight);
        self.run(|key, call| {
            match call {
                Call::Get => return cache.get(&key).is_some(),
                Call::Insert(_) => cache.insert(key, self.weight(key)),
                Call::Remove => drop(cache.remove(&key)),
            }
            false
        })
    }

    /// moka, held to its limit: it evicts only when it runs its pending tasks.
    pub fn moka(&self) -> Outcome {
        let mut builder = moka::sync::Cache::builder().max_capacity(self.limit);
        if self.unit == LimitUnit::Bytes {
            builder = builder.weigher(|_, &weight: &u64| weight.try_into().unwrap_or(u32::MAX));
        }
        let cache = builder.build_with_hasher(RandomState::default());
        self.run(|key, call| {
            match call {
                Call::Get => return cache.get(&key).is_some(),
                Call::Insert(_) => cache.insert(key, self.weight(key)),
                Call::Remove => cache.invalidate(&key),
            }
            cache.run_pending_tasks();
            false
        })
    }

    /// A cache that never evicts.
    pub fn unlimited(&self) -> Outcome {
        let (mut is_held, mut new) = (vec![None; self.trace.distinct()], 0);
        let outcome = self.run(|key, call| {
            let is_held = &mut is_held[key as usize];
            match call {
                Call::Get => new += u64::from(is_held.is_none()),
                Call::Insert(_) => *is_held = Some(true),
                Call::Remove => *is_held = is_held.and(Some(false)),
            }
            *is_held == Some(true)
        });
        Outcome { new, ..outcome }
    }
}

#[derive(Clone)]
struct ValueIsWeight;

impl quick_cache::Weighter<u32, u64> for ValueIsWeight {
    fn weight(&self, _: &u32, weight: &u64) -> u64 {
        *weight
    }
}
