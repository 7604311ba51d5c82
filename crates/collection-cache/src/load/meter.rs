//! Counting loads, and the callers that they serve.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{mem, thread};

use timing_wheel::Clock;

use super::{Flight, nesting};
use crate::engine::Engine;
use crate::hash::KeyHash;
use crate::report::LoadDurations;
use crate::stats::Stats;

/// Runs a cache's fetches, and counts and times them.
pub(crate) struct Meter {
    loads: AtomicU64,
    failures: AtomicU64,
    clock: Clock,
    durations: Option<LoadDurations>,
}

impl Meter {
    pub(crate) fn new(reported_as: Option<&Arc<str>>, clock: &Clock) -> Self {
        Self {
            loads: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            clock: clock.clone(),
            durations: reported_as.map(LoadDurations::new),
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            load_failures: self.failures.load(Relaxed),
            loads: self.loads.load(Relaxed),
            ..Stats::default()
        }
    }

    /// Makes a fetch's future ahead of its [`run`](Self::run). A panic here is a failed load too.
    pub(crate) fn prepare<F>(&self, flights: &[Arc<Flight>], fetch: impl FnOnce() -> F) -> F {
        catch_unwind(AssertUnwindSafe(|| nesting::within(flights, fetch))).unwrap_or_else(|panic| {
            self.loads.fetch_add(1, Relaxed);
            self.failures.fetch_add(1, Relaxed);
            resume_unwind(panic)
        })
    }

    /// Runs the one fetch that all of `flights` wait for.
    pub(crate) async fn run<T, E>(
        &self,
        flights: &[Arc<Flight>],
        fetch: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Arc<E>> {
        self.loads.fetch_add(1, Relaxed);
        let started = self.clock.now();
        let watch = FailureOnPanic(self);
        let result = nesting::within_async(flights, fetch).await;
        mem::forget(watch);
        if result.is_err() {
            self.failures.fetch_add(1, Relaxed);
        }
        if let Some(durations) = &self.durations {
            durations.record(Duration::from_nanos(self.clock.now() - started));
        }
        result.map_err(Arc::new)
    }
}

struct FailureOnPanic<'a>(&'a Meter);

impl Drop for FailureOnPanic<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.failures.fetch_add(1, Relaxed);
        }
    }
}

/// A lookup that is yet to be counted. Dropped unsettled, as by an error, a panic or a cancelled
/// future, it is a miss.
pub(crate) struct Tally<'a, K, V> {
    engine: &'a Engine<K, V>,
    hash: KeyHash,
}

impl<'a, K, V> Tally<'a, K, V> {
    pub(crate) fn new(engine: &'a Engine<K, V>, hash: KeyHash) -> Self {
        Self { engine, hash }
    }

    pub(crate) fn hit(self) {
        self.count_hit(0);
    }

    pub(crate) fn shared_load(self) {
        self.count_hit(1);
    }

    pub(crate) fn miss(self) {}

    fn count_hit(self, shared_loads: u64) {
        let mut shard = self.engine.lock(self.hash);
        shard.count_lookup(&self.engine.cx, self.hash.tag(), true);
        shard.stats.shared_loads += shared_loads;
        mem::forget(self);
    }
}

impl<K, V> Drop for Tally<'_, K, V> {
    fn drop(&mut self) {
        let mut shard = self.engine.lock(self.hash);
        shard.count_lookup(&self.engine.cx, self.hash.tag(), false);
    }
}
