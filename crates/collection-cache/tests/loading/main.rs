//! `LoadingCache`, on tokio's paused time and a manual clock.

mod ends;
mod refreshes;
mod turns;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use collection_cache::{Builder, Cache, LoadError, LoadingBuilder, LoadingCache, ManualClock};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

const SECOND: Duration = Duration::from_secs(1);

type Numbers = LoadingCache<u32, u32, &'static str>;
type Loaded = Result<Option<u32>, LoadError<&'static str>>;

/// A source that takes a second, and then answers with what it held when it was asked. A key has its own number as its
/// value unless it has another state.
#[derive(Clone, Default)]
struct Source(Arc<Mutex<SourceState>>);

#[derive(Default)]
struct SourceState {
    keys: HashMap<u32, State>,
    queries: Vec<Vec<u32>>,
}

#[derive(Clone, Copy)]
enum State {
    Value(u32),
    Absent,
    Down,
    Hung,
    Panics,
}

impl Source {
    fn set(&self, key: u32, state: State) {
        self.0.lock().unwrap().keys.insert(key, state);
    }

    fn queries(&self) -> Vec<Vec<u32>> {
        self.0.lock().unwrap().queries.clone()
    }

    /// The fetches that are running, each of which has a clone, as does the cache.
    fn holders(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    async fn query(self, keys: Vec<u32>) -> Result<Vec<(u32, u32)>, &'static str> {
        let states = self.0.lock().unwrap().keys.clone();
        self.0.lock().unwrap().queries.push(keys.clone());
        sleep(SECOND).await;
        let mut found = Vec::new();
        for key in keys {
            match *states.get(&key).unwrap_or(&State::Value(key)) {
                State::Value(value) => found.push((key, value)),
                State::Absent => {}
                State::Down => return Err("down"),
                State::Hung => std::future::pending().await,
                State::Panics => panic!("the fetch panics"),
            }
        }
        Ok(found)
    }

    fn single(&self, builder: LoadingBuilder<u32, u32>) -> Numbers {
        let source = self.clone();
        builder.fetch(move |key| {
            let query = source.clone().query(vec![key]);
            async { Ok(query.await?.pop().map(|it| it.1)) }
        })
    }

    fn batched(&self, builder: LoadingBuilder<u32, u32>) -> Numbers {
        let source = self.clone();
        builder.fetch_many(move |keys| source.clone().query(keys))
    }
}

fn loading(options: Builder<u32, u32>) -> LoadingBuilder<u32, u32> {
    LoadingCache::builder(options.unreported().build().unwrap())
}

fn plain() -> LoadingBuilder<u32, u32> {
    loading(Cache::builder())
}

/// Values are due after 10 s, and expire after 100 s.
fn refreshing(clock: &ManualClock) -> LoadingBuilder<u32, u32> {
    let options = Cache::builder().clock(clock.clone()).jitter(0.0);
    loading(options.refresh_after(10 * SECOND).ttl(100 * SECOND))
}

/// A key's result, and the whole seconds that it took.
async fn timed(numbers: &Numbers, key: u32) -> (Loaded, u64) {
    let began = Instant::now();
    (numbers.get(&key).await, began.elapsed().as_secs())
}

fn spawn_get(numbers: &Numbers, key: u32) -> JoinHandle<(Loaded, u64)> {
    let numbers = numbers.clone();
    tokio::spawn(async move { timed(&numbers, key).await })
}

fn down() -> Loaded {
    Err(LoadError::Fetch(Arc::new("down")))
}
