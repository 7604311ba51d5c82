//! The other caches, each with foldhash and otherwise as its defaults have it.

use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::time::Instant;

use collection_cache_replay::chart::{Series, colour};
use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use quick_cache::UnitWeighter;
use timing_wheel::Clock;

use super::{Key, Keys, Runner, Subject, Take, Taking, churn, warm_up};
use crate::TTL;

/// A cache to compare with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    /// moka with a TTL.
    Moka,
    /// quick_cache with an `Instant` in the value, checked on each hit.
    QuickDeadline,
    /// fibre_cache with a TTL.
    Fibre,
    /// quick_cache as it comes, without expiry.
    Quick,
    /// foyer's memory tier, without expiry.
    Foyer,
    /// The `lru` crate under one `std::sync::Mutex`, without expiry.
    MutexLru,
    /// 16 mutexes around `hashlink::LruCache`, with a deadline on the coarse clock. It is the floor for `Lru`.
    Hashlink,
    /// moka with a TTL, filled by `try_get_with_by_ref`.
    MokaTake,
    /// quick_cache with a deadline, filled by `get_or_insert_with`.
    QuickDeadlineTake,
    /// quick_cache without expiry, filled by `get_or_insert_with`.
    QuickTake,
}

/// Evaluates `$then` with `$cache` bound to the peer's own type.
macro_rules! with_cache {
    ($peer:expr, $limit:expr, |$cache:ident| $then:expr) => {
        match $peer {
            Peer::Moka => {
                let $cache = moka($limit);
                $then
            }
            Peer::QuickDeadline => {
                let $cache = quick::<_, (u64, Instant)>($limit);
                $then
            }
            Peer::Fibre => {
                let $cache = fibre($limit);
                $then
            }
            Peer::Quick => {
                let $cache = quick::<_, u64>($limit);
                $then
            }
            Peer::Foyer => {
                let $cache = foyer($limit);
                $then
            }
            Peer::MutexLru => {
                let $cache = mutex_lru($limit);
                $then
            }
            Peer::Hashlink => {
                let $cache = Hashlink::new($limit);
                $then
            }
            Peer::MokaTake => {
                let $cache = Taking(moka($limit));
                $then
            }
            Peer::QuickDeadlineTake => {
                let $cache = Taking(quick::<_, (u64, Instant)>($limit));
                $then
            }
            Peer::QuickTake => {
                let $cache = Taking(quick::<_, u64>($limit));
                $then
            }
        }
    };
}

// These methods are not generic, so that the peers are compiled here and not in each benchmark.
impl Peer {
    /// Every other cache once, those with expiry first.
    pub const ALL: [Self; 6] = [
        Self::Moka,
        Self::QuickDeadline,
        Self::Fibre,
        Self::Quick,
        Self::Foyer,
        Self::MutexLru,
    ];

    /// Its name and colour.
    pub fn series(self) -> Series {
        match self {
            Self::Moka | Self::MokaTake => Series::new("moka", colour::PEER),
            Self::QuickDeadline | Self::QuickDeadlineTake => {
                Series::new("quick_cache + deadline", colour::PEER)
            }
            Self::Hashlink => Series::new("hashlink + deadline", colour::PEER),
            Self::Fibre => Series::new("fibre_cache", colour::PEER),
            Self::Quick | Self::QuickTake => Series::new("quick_cache", colour::NO_EXPIRY),
            Self::Foyer => Series::new("foyer", colour::NO_EXPIRY),
            Self::MutexLru => Series::new("Mutex<LruCache>", colour::NO_EXPIRY),
        }
    }

    /// [`warm_up`] for this peer, with `u64` keys.
    pub fn warm_up_u64(self, keys: &Keys<u64>) -> Runner<'_> {
        with_cache!(self, keys.limit, |cache| warm_up(cache, keys))
    }

    /// [`warm_up`] for this peer, with `String` keys.
    pub fn warm_up_string(self, keys: &Keys<String>) -> Runner<'_> {
        with_cache!(self, keys.limit, |cache| warm_up(cache, keys))
    }

    /// [`churn`] for this peer.
    pub fn churn(self, limit: usize, measure: &dyn Fn(usize)) {
        with_cache!(self, limit, |cache| churn(cache, limit, measure))
    }
}

type Moka<K> = moka::sync::Cache<K, u64, RandomState>;

fn moka<K: Key>(limit: usize) -> Moka<K> {
    let builder = moka::sync::Cache::builder()
        .max_capacity(limit as u64)
        .time_to_live(TTL);
    builder.build_with_hasher(RandomState::default())
}

impl<K: Key> Subject<K> for Moka<K> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        self.get(key)
    }

    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }

    fn entries(&self) -> usize {
        self.run_pending_tasks();
        self.entry_count() as usize
    }
}

impl<K: Key> Take<K> for Moka<K> {
    fn take(&self, key: &K::Borrowed, fetch: impl FnOnce() -> Result<u64, ()>) -> Option<u64> {
        self.try_get_with_by_ref(key, fetch).ok()
    }
}

type Quick<K, V> = quick_cache::sync::Cache<K, V, UnitWeighter, RandomState>;

fn quick<K: Key, V: Clone>(limit: usize) -> Quick<K, V> {
    Quick::with(
        limit,
        limit as u64,
        UnitWeighter,
        RandomState::default(),
        Default::default(),
    )
}

impl<K: Key> Subject<K> for Quick<K, u64> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        self.get(key)
    }

    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }

    fn entries(&self) -> usize {
        self.len()
    }
}

impl<K: Key> Subject<K> for Quick<K, (u64, Instant)> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        let (value, deadline) = self.get(key)?;
        (Instant::now() < deadline).then_some(value)
    }

    fn insert(&self, key: K, value: u64) {
        self.insert(key, (value, Instant::now() + TTL));
    }

    fn entries(&self) -> usize {
        self.len()
    }
}

impl<K: Key> Take<K> for Quick<K, u64> {
    fn take(&self, key: &K::Borrowed, fetch: impl FnOnce() -> Result<u64, ()>) -> Option<u64> {
        self.get_or_insert_with(key, fetch).ok()
    }
}

impl<K: Key> Take<K> for Quick<K, (u64, Instant)> {
    /// It reads the clock once, whether it hits or misses.
    fn take(&self, key: &K::Borrowed, fetch: impl FnOnce() -> Result<u64, ()>) -> Option<u64> {
        let mut is_new = false;
        let with_deadline = || {
            is_new = true;
            fetch().map(|value| (value, Instant::now() + TTL))
        };
        let (value, deadline) = self.get_or_insert_with(key, with_deadline).ok()?;
        (is_new || Instant::now() < deadline).then_some(value)
    }
}

type Fibre<K> = fibre_cache::Cache<K, u64, RandomState>;

fn fibre<K: Key>(limit: usize) -> Fibre<K> {
    let builder = fibre_cache::CacheBuilder::new()
        .capacity(limit as u64)
        .time_to_live(TTL);
    builder.build().expect("the options are valid")
}

impl<K: Key> Subject<K> for Fibre<K> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        self.get(key, |value| *value)
    }

    fn insert(&self, key: K, value: u64) {
        self.insert(key, value, 1);
    }

    fn entries(&self) -> usize {
        self.run_maintenance();
        self.metrics().current_cost as usize
    }
}

type Foyer<K> = foyer_memory::Cache<K, u64, RandomState>;

fn foyer<K: Key>(limit: usize) -> Foyer<K> {
    foyer_memory::CacheBuilder::new(limit)
        .with_hash_builder(RandomState::default())
        .build()
}

impl<K: Key> Subject<K> for Foyer<K> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        self.get(key).map(|entry| *entry.value())
    }

    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }

    fn entries(&self) -> usize {
        self.usage()
    }
}

type MutexLru<K> = Mutex<lru::LruCache<K, u64, RandomState>>;

fn mutex_lru<K: Key>(limit: usize) -> MutexLru<K> {
    let limit = NonZeroUsize::new(limit).expect("a limit is not zero");
    Mutex::new(lru::LruCache::with_hasher(limit, RandomState::default()))
}

impl<K: Key> Subject<K> for MutexLru<K> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        self.lock().unwrap().get(key).copied()
    }

    fn insert(&self, key: K, value: u64) {
        self.lock().unwrap().put(key, value);
    }

    fn entries(&self) -> usize {
        self.lock().unwrap().len()
    }
}

type HashlinkShard<K> = parking_lot::Mutex<hashlink::LruCache<K, (u64, u64), RandomState>>;

struct Hashlink<K> {
    shards: [CachePadded<HashlinkShard<K>>; 16],
    hasher: RandomState,
}

impl<K: Key> Hashlink<K> {
    fn new(limit: usize) -> Self {
        let shard =
            |()| hashlink::LruCache::with_hasher(limit.div_ceil(16), RandomState::default());
        let shards = [(); 16].map(shard).map(|it| CachePadded::new(it.into()));
        let hasher = RandomState::default();
        Self { shards, hasher }
    }

    fn shard(&self, key: &K::Borrowed) -> &HashlinkShard<K> {
        &self.shards[(self.hasher.hash_one(key) >> 60) as usize]
    }
}

impl<K: Key> Subject<K> for Hashlink<K> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        let (value, deadline) = *self.shard(key).lock().get(key)?;
        (Clock::system().recent() < deadline).then_some(value)
    }

    fn insert(&self, key: K, value: u64) {
        let deadline = Clock::system().recent() + Clock::nanos(TTL);
        self.shard(key.borrow())
            .lock()
            .insert(key, (value, deadline));
    }

    fn entries(&self) -> usize {
        self.shards.iter().map(|it| it.lock().len()).sum()
    }
}
