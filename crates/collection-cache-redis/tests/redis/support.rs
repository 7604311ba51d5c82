use std::io::{self, Write};
use std::pin::pin;
use std::sync::Once;
use std::task::{Context, Waker};
use std::time::Duration;

use collection_cache_redis::{Builder, Cacheable, Encoding, TakeError, TieredCache};
use parking_lot::Mutex;
use redis_testbed::{Server, until};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

/// What the manual tells users to allow.
pub const PERMISSIONS: &str = "+get +set +del +exists +pttl +incrby +eval +scan +ping +info +time +client|tracking +client|caching";

pub type Fetched<T> = Result<Option<T>, String>;
pub type Taken<T> = Result<Option<T>, TakeError<String>>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub id: u64,
    pub name: String,
}

pub fn ann() -> User {
    User {
        id: u64::MAX,
        name: "Ann".into(),
    }
}

/// With limits that an overloaded machine does not reach.
pub fn patient() -> Builder {
    TieredCache::builder().timeout(30 * SECOND).lease_ttl(HOUR)
}

pub fn redis_alone(url: &str) -> Builder {
    patient().redis(url)
}

pub fn tiered(url: &str) -> Builder {
    redis_alone(url).local_limit(10_000)
}

pub async fn connect<C: Encoding>(builder: Builder<C>) -> TieredCache<C> {
    builder.connect().await.unwrap()
}

/// For a `timeout` so short that an overloaded machine may run into it.
pub async fn connect_in_the_end(builder: Builder) -> TieredCache {
    let mut cache = None;
    until("the cache connects", async || {
        cache = builder.clone().connect().await.ok();
        cache.is_some()
    })
    .await;
    cache.unwrap()
}

/// Runs `test` on an empty cache of each mode.
pub async fn in_every_mode(test: impl AsyncFn(Builder)) {
    let server = Server::start();
    for (mode, builder) in [
        ("local", patient().local_limit(10_000)),
        ("redis", redis_alone(&server.url())),
        ("both", tiered(&server.url()).key_prefix("app:")),
        ("untracked", tiered(&server.url()).without_tracking(HOUR)),
    ] {
        println!("mode: {mode}");
        server.run(&["FLUSHALL"]);
        test(builder).await;
    }
}

pub async fn get<C: Encoding>(cache: &TieredCache<C>, key: &str) -> Option<i64> {
    cache.get(key).await.unwrap()
}

/// Fails the test if `future` hangs.
pub async fn unstuck<T>(future: impl Future<Output = T>) -> T {
    let output = tokio::time::timeout(60 * SECOND, future).await;
    output.expect("the key is not stuck")
}

/// Takes `key` from a source that holds `value`.
pub async fn take<C: Encoding>(cache: &TieredCache<C>, key: &str, value: i64) -> Option<i64> {
    unstuck(cache.take(key, || found(value))).await.unwrap()
}

pub async fn found<T>(value: T) -> Fetched<T> {
    Ok(Some(value))
}

pub async fn not_found() -> Fetched<i64> {
    Ok(None)
}

pub async fn never<T>() -> Fetched<T> {
    panic!("the source was not to be asked")
}

pub async fn until_reads(cache: &TieredCache, key: &str, value: Option<i64>) {
    until(&format!("{key} reads {value:?}"), async || {
        cache.get(key).await == Ok(value)
    })
    .await;
}

/// Waits until the local tier answers for `key`.
pub async fn until_local(cache: &TieredCache, key: &str) {
    until("the key has a local copy", async || {
        let before = cache.stats().local_hits;
        let _ = cache.get::<i64>(key).await;
        cache.stats().local_hits > before
    })
    .await;
}

pub async fn until_settled(cache: &TieredCache) {
    until("nothing is pending", async || {
        cache.stats().pending_invalidations == 0
    })
    .await;
}

/// Waits until the cache has had the answer to a ping that it sent after this call began.
pub async fn until_next_heartbeat(server: &Server) {
    let before = server.calls("ping");
    until("the pings have come", async || {
        server.calls("ping") > before + 2
    })
    .await;
}

pub fn ttl_millis(server: &Server, key: &str) -> i64 {
    server.query(&["PTTL", key])
}

/// Polls `future` once, and drops it unfinished.
pub fn abandon(future: impl Future) {
    assert!(
        pin!(future)
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
    );
}

/// A `take` whose fetch has begun, and lasts until it is told what to return.
pub struct SlowTake<T> {
    result: oneshot::Sender<Fetched<T>>,
    pub task: JoinHandle<Taken<T>>,
}

impl<T: Cacheable> SlowTake<T> {
    pub async fn start<C: Encoding>(cache: &TieredCache<C>, key: &str) -> Self {
        let ((result, told), (begin, begun)) = (oneshot::channel(), oneshot::channel());
        let (cache, key) = (cache.clone(), key.to_owned());
        let fetch = || async {
            begin.send(()).unwrap();
            match told.await {
                Ok(result) => result,
                Err(_) => std::future::pending().await,
            }
        };
        let task = tokio::spawn(async move { cache.take(&key, fetch).await });
        tokio::time::timeout(60 * SECOND, begun)
            .await
            .unwrap()
            .expect("the take fetches");
        Self { result, task }
    }

    pub async fn finish(self, result: Fetched<T>) -> Taken<T> {
        assert!(self.result.send(result).is_ok());
        self.task.await.unwrap()
    }
}

/// Starts a `take` of a key that is being loaded, and returns once it waits.
pub async fn waiting_take(cache: &TieredCache, key: &str, value: i64) -> JoinHandle<Taken<i64>> {
    let (own, own_key) = (cache.clone(), key.to_owned());
    let task = tokio::spawn(async move { own.take(&own_key, || found(value)).await });
    // Tasks run in turn on the test's one thread, and replies come in order.
    for _ in 0..3 {
        tokio::task::yield_now().await;
        let _ = cache.exists("another key").await;
    }
    assert!(!task.is_finished());
    task
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What all tests have logged since the first call.
pub fn log() -> String {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_writer(|| LogWriter)
            .init();
    });
    String::from_utf8_lossy(&LOG.lock()).into_owned()
}
