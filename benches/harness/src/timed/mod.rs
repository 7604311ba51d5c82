//! Timed loops that treat every cache alike.
//!
//! A loop is compiled for each cache and key type, so nothing in it is dispatched at run time.
//! All caches hash with foldhash, look keys up borrowed, and get a newly allocated key to insert.

mod keys;
mod peers;

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

pub use self::keys::{Key, Keys};
pub use self::peers::Peer;

/// A cache under test.
pub trait Subject<K: Key>: Sync + 'static {
    /// Looks a key up.
    fn get(&self, key: &K::Borrowed) -> Option<u64>;
    /// Stores a value.
    fn insert(&self, key: K, value: u64);
    /// Looks a key up, and on a miss stores a value for it. Returns whether it hit.
    #[inline]
    fn read_through(&self, key: &K::Borrowed) -> bool {
        let hit = black_box(self.get(key)).is_some();
        if !hit {
            self.insert(key.to_owned(), 1);
        }
        hit
    }
    /// How many entries it holds, once any deferred work is done.
    fn entries(&self) -> usize;
}

/// A cache that can run a fetch on a miss, once for all who miss together.
pub trait Take<K: Key>: Subject<K> {
    /// The key's value, from the cache or else from `fetch`.
    fn take(&self, key: &K::Borrowed, fetch: impl FnOnce() -> Result<u64, ()>) -> Option<u64>;
}

/// A cache that makes all its lookups with [`Take::take`], and a fetch that returns at once.
#[derive(Debug)]
pub struct Taking<C>(pub C);

impl<K: Key, C: Take<K>> Subject<K> for Taking<C> {
    fn get(&self, key: &K::Borrowed) -> Option<u64> {
        self.0.take(key, || Err(()))
    }

    fn insert(&self, key: K, value: u64) {
        self.0.insert(key, value);
    }

    #[inline]
    fn read_through(&self, key: &K::Borrowed) -> bool {
        let mut hit = true;
        let fetch = || {
            hit = false;
            Ok(1)
        };
        black_box(self.0.take(key, fetch));
        hit
    }

    fn entries(&self) -> usize {
        self.0.entries()
    }
}

/// What the threads do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Workload {
    /// Lookups, by Zipf 0.99 over half as many keys as the limit, which are all present.
    Hits,
    /// Lookups, by Zipf 0.99 over ten times as many keys as the limit, that store a value after each miss.
    ReadThrough,
    /// Inserts of keys never seen before, into a full cache.
    Inserts,
    /// Lookups of keys never seen before, that store a value in a full cache.
    Misses,
}

/// The outcome of one timed run.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    operations: u64,
    hits: u64,
    start: Instant,
    end: Instant,
}

impl Sample {
    /// Millions of operations a second, from the first thread's start to the last one's end.
    pub fn speed(&self) -> f64 {
        self.operations as f64 / (self.end - self.start).as_secs_f64() / 1e6
    }

    /// The percentage of the operations that were hits.
    pub fn hit_percent(&self) -> f64 {
        100.0 * self.hits as f64 / self.operations as f64
    }

    fn join(self, other: Self) -> Self {
        Self {
            operations: self.operations + other.operations,
            hits: self.hits + other.hits,
            start: self.start.min(other.start),
            end: self.end.max(other.end),
        }
    }
}

/// A warmed-up cache. Each call runs its workload on a number of threads for a length of time.
pub type Runner<'a> = Box<dyn FnMut(usize, Duration) -> Sample + 'a>;

/// Operations between looks at the clock.
const BATCH: usize = 512;

/// Brings `cache` to the steady state of the workload that `keys` were made for.
pub fn warm_up<'a, K: Key>(cache: impl Subject<K>, keys: &'a Keys<K>) -> Runner<'a> {
    for &id in &keys.present {
        cache.insert(K::from_id(id), id);
    }
    // Each run goes on from where the last stopped, so that no cache meets the same keys again.
    let mut position = 0;
    if keys.workload != Workload::Hits {
        while position < 5 * keys.limit {
            batch(&cache, keys, position);
            position += BATCH;
        }
    }
    Box::new(move |threads, length| {
        // The lead-in lets the threads spread over the cores, and brings this cache back into the
        // processor's.
        let timed_from = Instant::now() + length / 4;
        let work = |thread| {
            let mut lane = Lane {
                cache: &cache,
                keys,
                offset: keys.offset(thread),
                position,
            };
            lane.run_until(timed_from);
            (lane.run_until(timed_from + length), lane.position)
        };
        let (runs, positions): (Vec<_>, Vec<_>) = thread::scope(|scope| {
            let handles: Vec<_> = (0..threads)
                .map(|thread| scope.spawn(move || work(thread)))
                .collect();
            handles
                .into_iter()
                .map(|handle| handle.join().expect("a cache panicked"))
                .unzip()
        });
        position = positions.into_iter().fold(position, usize::max);
        runs.into_iter()
            .reduce(Sample::join)
            .expect("there is a thread")
    })
}

/// One thread's way through the keys.
struct Lane<'a, S, K: Key> {
    cache: &'a S,
    keys: &'a Keys<K>,
    offset: usize,
    position: usize,
}

impl<K: Key, S: Subject<K>> Lane<'_, S, K> {
    /// Runs whole batches, at least one.
    fn run_until(&mut self, deadline: Instant) -> Sample {
        let start = Instant::now();
        let (mut operations, mut hits) = (0, 0);
        loop {
            hits += batch(self.cache, self.keys, self.offset + self.position);
            self.position += BATCH;
            operations += BATCH as u64;
            let end = Instant::now();
            if end >= deadline {
                return Sample {
                    operations,
                    hits,
                    start,
                    end,
                };
            }
        }
    }
}

/// Runs `BATCH` operations, and returns the hits.
#[inline(never)] // One symbol for a profiler to start from.
fn batch<K: Key>(cache: &impl Subject<K>, keys: &Keys<K>, first: usize) -> u64 {
    let mut hits = 0;
    let requests = (first..first + BATCH).map(|at| keys.request(at));
    match keys.workload {
        Workload::Hits => {
            hits = requests
                .filter(|key| black_box(cache.get(key)).is_some())
                .count() as u64
        }
        Workload::ReadThrough => {
            hits = requests.filter(|key| cache.read_through(key)).count() as u64
        }
        Workload::Inserts => K::fresh(first as u64, BATCH, |key| cache.insert(key.to_owned(), 1)),
        Workload::Misses => K::fresh(first as u64, BATCH, |key| {
            hits += u64::from(cache.read_through(key))
        }),
    }
    hits
}

/// Inserts three times `limit` new keys, and returns what `measure` makes of the entries held.
pub fn churn<T>(cache: impl Subject<u64>, limit: usize, measure: impl FnOnce(usize) -> T) -> T {
    for key in 0..3 * limit as u64 {
        cache.insert(key, key);
    }
    measure(cache.entries())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Mutex;

    use super::*;

    impl<K: Key> Subject<K> for Mutex<HashSet<K>> {
        fn get(&self, key: &K::Borrowed) -> Option<u64> {
            self.lock().unwrap().contains(key).then_some(1)
        }

        fn insert(&self, key: K, _: u64) {
            assert!(self.lock().unwrap().insert(key), "a key was inserted twice");
        }

        fn entries(&self) -> usize {
            self.lock().unwrap().len()
        }
    }

    #[test]
    fn inserted_keys_are_new_across_threads_and_runs() {
        let keys = Keys::<String>::new(Workload::Inserts, 1_000);
        let mut run = warm_up(Mutex::new(HashSet::new()), &keys);
        for threads in [2, 1, 8, 2] {
            assert_eq!(
                run(threads, Duration::ZERO).operations,
                (threads * BATCH) as u64
            );
        }
    }
}
