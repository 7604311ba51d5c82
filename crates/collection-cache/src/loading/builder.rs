//! Choosing a loading cache's options and its fetch.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use timing_wheel::Clock;
use tokio::sync::{Notify, watch};

use super::LoadingCache;
use super::queue::{Queue, Settings};
use super::runner::Runner;
use crate::api::Cache;
use crate::hash::DefaultHashBuilder;

impl<K: Eq, V, S> LoadingCache<K, V, Infallible, S> {
    /// Starts to put a fetch behind a cache, which has the limits and the lifetimes.
    pub fn builder(cache: Cache<K, V, S>) -> LoadingBuilder<K, V, S> {
        let settings = Settings {
            timeout: Duration::from_secs(30),
            concurrency: 64,
            refresh_wait: Duration::ZERO,
            most_keys: 100,
            window: Duration::from_millis(1),
        };
        LoadingBuilder { cache, settings }
    }
}

/// The options of a [`LoadingCache`]. Their times are on tokio's clock.
#[derive(Debug)]
#[must_use]
pub struct LoadingBuilder<K, V, S = DefaultHashBuilder> {
    cache: Cache<K, V, S>,
    settings: Settings,
}

impl<K: Eq + Clone + Send + 'static, V: 'static, S> LoadingBuilder<K, V, S> {
    /// How long a caller waits for a load, with the load's wait for a turn: 30 s by default. A fetch is cancelled once it
    /// has itself run that long. Zero panics.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        assert!(!timeout.is_zero(), "`timeout` is zero: give more");
        self.settings.timeout = timeout;
        self
    }

    /// How many fetches run at once: 64 by default. Misses get their turn before refreshes, and under overload the
    /// newest first. Zero panics.
    ///
    /// Fetches that get keys of their own cache can exceed it. One that waits lends its turn to that key, and goes on
    /// without getting it back. A key of the fetch's own batch is fetched with no turn.
    pub fn concurrency(mut self, fetches: usize) -> Self {
        assert!(fetches > 0, "`concurrency` is zero: give 1 or more");
        self.settings.concurrency = fetches;
        self
    }

    /// How long a caller waits for the refresh of a value that is due, before it takes that value: zero by default.
    pub fn refresh_wait(mut self, wait: Duration) -> Self {
        self.settings.refresh_wait = wait;
        self
    }

    /// The most keys that [`fetch_many`](Self::fetch_many) is given, and how long the first waits for others: 100 and
    /// 1 ms by default. Zero keys panics.
    pub fn batch(mut self, most_keys: usize, window: Duration) -> Self {
        assert!(most_keys > 0, "a `batch` has zero keys: give 1 or more");
        (self.settings.most_keys, self.settings.window) = (most_keys, window);
        self
    }

    /// Builds it with a fetch for one key, which gives `None` if the source has no value.
    pub fn fetch<E, F>(
        self,
        fetch: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> LoadingCache<K, V, E, S>
    where
        F: Future<Output = Result<Option<V>, E>> + Send + 'static,
    {
        self.batch(1, Duration::ZERO).fetch_many(move |keys| {
            fetch(keys[0].clone()).map_ok(|value| keys.into_iter().zip(value).collect())
        })
    }

    /// Builds it with a fetch for many distinct keys. A key that this leaves out has no value, and one that it adds is ignored.
    pub fn fetch_many<E, F>(
        self,
        fetch: impl Fn(Vec<K>) -> F + Send + Sync + 'static,
    ) -> LoadingCache<K, V, E, S>
    where
        F: Future<Output = Result<Vec<(K, V)>, E>> + Send + 'static,
    {
        let (cache, (handle, handles)) = (self.cache, watch::channel(()));
        // A load's fetch is counted when it gets its turn. Nobody takes it over until its time in the queue and its
        // own could both have run out.
        let (mut caller, timeout) = (cache.core.caller, Clock::nanos(self.settings.timeout));
        caller.counts_fetch = false;
        caller.patience = caller.patience.max(timeout.saturating_mul(2));
        caller.waits_for_refresh = !self.settings.refresh_wait.is_zero();
        let runner = Arc::new(Runner {
            caller,
            fetch: Box::new(move |keys| fetch(keys).boxed()),
            settings: self.settings,
            core: cache.core.clone(),
            queue: Mutex::new(Queue::new(self.settings)),
            filled: Notify::new(),
            handles,
        });
        LoadingCache {
            cache,
            runner,
            handle,
        }
    }
}
