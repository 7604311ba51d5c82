//! Writers and readers race on several instances. Once it is quiet, all must agree with the source.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use collection_cache_redis::{Builder, TieredCache};
use fastrand::Rng;
use futures_util::future::{join_all, try_join_all};
use redis_testbed::Server;
use tokio::time::sleep;

use crate::support::*;

const KEYS: usize = 16;
const ROUNDS: u64 = 40;

#[derive(Default)]
struct Source {
    rows: [AtomicU64; KEYS],
    quiet: AtomicBool,
}

impl Source {
    /// Every third version of a row is a deletion.
    fn row(&self, key: usize) -> Option<u64> {
        Some(self.rows[key].load(SeqCst)).filter(|version| version % 3 != 0)
    }
}

async fn read(cache: TieredCache, source: Arc<Source>, mut rng: Rng) {
    while !source.quiet.load(SeqCst) {
        let (key, delay) = (rng.usize(..KEYS), Duration::from_millis(rng.u64(..4)));
        let fetch = || async {
            let row = source.row(key);
            sleep(delay).await;
            Ok::<_, ()>(row)
        };
        cache.take(&key.to_string(), fetch).await.unwrap();
        tokio::task::yield_now().await;
    }
}

async fn write(cache: TieredCache, source: Arc<Source>, mut rng: Rng) {
    for _ in 0..20 {
        let key = rng.usize(..KEYS);
        source.rows[key].fetch_add(1, SeqCst);
        cache.remove(&key.to_string()).await.unwrap();
        sleep(Duration::from_millis(rng.u64(..2))).await;
    }
}

/// The first stale read after any round.
async fn race(configure: fn(Builder) -> Builder) -> Option<String> {
    let server = Server::start();
    let builders = [tiered, tiered, tiered, redis_alone].map(|mode| configure(mode(&server.url())));
    let caches = join_all(builders.map(connect)).await;
    let source = Arc::new(Source::default());
    for round in 0..ROUNDS {
        let mut rng = Rng::with_seed(round);
        source.quiet.store(false, SeqCst);
        let (mut readers, mut writers) = (Vec::new(), Vec::new());
        for cache in &caches {
            writers.push(tokio::spawn(write(
                cache.clone(),
                Arc::clone(&source),
                rng.fork(),
            )));
            for _ in 0..3 {
                readers.push(tokio::spawn(read(
                    cache.clone(),
                    Arc::clone(&source),
                    rng.fork(),
                )));
            }
        }
        try_join_all(writers).await.unwrap();
        source.quiet.store(true, SeqCst);
        try_join_all(readers).await.unwrap();

        for cache in &caches {
            // The reply to this comes behind every notice that is still on its way.
            cache.exists("another key").await.unwrap();
            for key in 0..KEYS {
                let row = source.row(key);
                let read = cache
                    .take(&key.to_string(), || async { Ok::<_, ()>(row) })
                    .await
                    .unwrap();
                if read != row {
                    return Some(format!(
                        "round {round}: key {key} is {row:?} but reads {read:?}"
                    ));
                }
            }
        }
    }
    None
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn once_it_is_quiet_every_instance_returns_the_sources_value() {
    assert_eq!(race(|builder| builder).await, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_same_race_leaves_a_stale_value_without_leases() {
    assert!(race(Builder::without_leases).await.is_some());
}
