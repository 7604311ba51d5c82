//! What a reader feels while a million entries expire at once.
//!
//! The reader gets long-lived keys back to back, from the deadline until the last expired entry is
//! gone. A stall then delays only one of its many reads, which flatters percentiles, so the table
//! also gives the share of its time that the reader spent in slow reads.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_harness::TTL;
use bench_harness::report::{Table, grouped, median, target};
use clap::ValueEnum;
use collection_cache::{Cache, Policy};
use foldhash::fast::RandomState;
use hdrhistogram::Histogram;

use crate::Options;

/// The keys that are read. They outlive the run, and lie in every shard.
const LIVE: u64 = 10_000;
const SLOW: Duration = Duration::from_micros(100);
const AT_REST: Duration = Duration::from_millis(200);
const GIVE_UP: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    Adaptive,
    Lru,
    Moka,
}

trait Expiring {
    fn insert_until(&self, key: u64, deadline: Instant);
    fn has(&self, key: u64) -> bool;
    /// The entries that still take up memory.
    fn held(&self) -> u64;
    /// Finishes any work that the inserts left.
    fn settle(&self) {}
}

/// Counts its entries through a listener. `len` would have the reader do the expiring, and
/// `stats` would have it wait for locks outside its timed reads.
struct Ours {
    cache: Cache<u64, u64>,
    held: Arc<AtomicU64>,
}

impl Ours {
    fn new(policy: Policy, limit: u64) -> Self {
        let held = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&held);
        let builder = Cache::builder()
            .policy(policy)
            .limit(limit as usize)
            .on_removal(move |_, _, _| {
                counter.fetch_sub(1, Relaxed);
            });
        Self {
            cache: builder.build().expect("the options are valid"),
            held,
        }
    }
}

impl Expiring for Ours {
    fn insert_until(&self, key: u64, deadline: Instant) {
        self.held.fetch_add(1, Relaxed);
        self.cache
            .insert_with_ttl(key, key, deadline.saturating_duration_since(Instant::now()));
    }

    fn has(&self, key: u64) -> bool {
        black_box(self.cache.get(&key)).is_some()
    }

    fn held(&self) -> u64 {
        self.held.load(Relaxed)
    }
}

type Moka = moka::sync::Cache<u64, Instant, RandomState>;

/// Has moka take an entry's value as its deadline.
struct ValueIsDeadline;

impl moka::Expiry<u64, Instant> for ValueIsDeadline {
    fn expire_after_create(&self, _: &u64, deadline: &Instant, now: Instant) -> Option<Duration> {
        Some(deadline.saturating_duration_since(now))
    }
}

impl Expiring for Moka {
    fn insert_until(&self, key: u64, deadline: Instant) {
        self.insert(key, deadline);
    }

    fn has(&self, key: u64) -> bool {
        black_box(self.get(&key)).is_some()
    }

    fn held(&self) -> u64 {
        self.entry_count()
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

/// The reads of one phase, over all rounds.
struct Reads {
    nanos: Histogram<u64>,
    slow_time: Duration,
    /// How long the phase lasted in each round.
    lengths: Vec<Duration>,
}

impl Reads {
    fn new() -> Self {
        let nanos =
            Histogram::new_with_max(GIVE_UP.as_nanos() as u64, 3).expect("the bounds are valid");
        Self {
            nanos,
            slow_time: Duration::ZERO,
            lengths: Vec::new(),
        }
    }

    /// Reads until `done`, which is asked every 5 ms with the time so far.
    fn record(&mut self, cache: &impl Expiring, mut done: impl FnMut(Duration) -> bool) {
        let start = Instant::now();
        let mut keys = (0..LIVE).cycle();
        while !done(start.elapsed()) {
            let pause = Instant::now() + Duration::from_millis(5);
            for key in keys.by_ref() {
                let before = Instant::now();
                assert!(cache.has(key), "a live entry was lost");
                let after = Instant::now();
                let latency = after - before;
                self.nanos.saturating_record(latency.as_nanos() as u64);
                if latency > SLOW {
                    self.slow_time += latency;
                }
                if after >= pause {
                    break;
                }
            }
        }
        self.lengths.push(start.elapsed());
    }

    fn micros(&self, quantile: f64) -> f64 {
        self.nanos.value_at_quantile(quantile) as f64 / 1e3
    }

    fn cells(&self) -> impl Iterator<Item = String> {
        let total: Duration = self.lengths.iter().sum();
        let length = median(self.lengths.iter().map(Duration::as_secs_f64));
        let slow = 100.0 * self.slow_time.div_duration_f64(total);
        [format!("{:.0}", length * 1e3), grouped(self.nanos.len())]
            .into_iter()
            .chain(
                [0.5, 0.999, 0.9999, 1.0].map(|quantile| format!("{:.2}", self.micros(quantile))),
            )
            .chain([format!("{slow:.1}")])
    }
}

fn round(
    cache: &impl Expiring,
    entries: u32,
    at_rest: &mut Reads,
    expiring: &mut Reads,
    fill_time: Duration,
) -> Result<()> {
    let start = Instant::now();
    let deadline = start + fill_time + 2 * AT_REST;
    (0..LIVE).for_each(|key| cache.insert_until(key, start + TTL));
    (LIVE..LIVE + u64::from(entries)).for_each(|key| cache.insert_until(key, deadline));
    cache.settle();
    ensure!(
        start.elapsed() < fill_time,
        "the machine was too busy to fill the cache in time"
    );
    at_rest.record(cache, |elapsed| elapsed >= AT_REST);
    // Woken a little early, since a sleep may overrun.
    thread::sleep((deadline - SLOW * 20).saturating_duration_since(Instant::now()));
    expiring.record(cache, |elapsed| cache.held() <= LIVE || elapsed >= GIVE_UP);
    ensure!(
        cache.held() <= LIVE,
        "{} entries were still held after {GIVE_UP:?}",
        cache.held()
    );
    Ok(())
}

pub fn run(options: &Options) -> Result<()> {
    let entries = options.entries;
    // The limit leaves room for all, so that the policy is at work but evicts nothing.
    let limit = 2 * (LIVE + u64::from(entries));
    let ours = |policy| Ours::new(policy, limit);
    let moka = || -> Moka {
        let builder = moka::sync::Cache::builder()
            .max_capacity(limit)
            .expire_after(ValueIsDeadline);
        builder.build_with_hasher(RandomState::default())
    };
    let allow = |micros_an_insert| AT_REST + Duration::from_micros(micros_an_insert) * entries;

    let mut results: Vec<_> = options
        .caches
        .iter()
        .map(|&cache| (cache, Reads::new(), Reads::new()))
        .collect();
    for _ in 0..options.rounds {
        for (cache, at_rest, expiring) in &mut results {
            match cache {
                Contender::Adaptive => round(
                    &ours(Policy::Adaptive),
                    entries,
                    at_rest,
                    expiring,
                    allow(2),
                ),
                Contender::Lru => round(&ours(Policy::Lru), entries, at_rest, expiring, allow(2)),
                Contender::Moka => round(&moka(), entries, at_rest, expiring, allow(5)),
            }?;
        }
    }

    let mut table = Table::new(
        &["cache", "phase"],
        &[
            "lasts, ms",
            "reads",
            "median",
            "p99.9",
            "p99.99",
            "worst",
            "% of time in reads over 100 µs",
        ],
    );
    for (cache, at_rest, expiring) in &results {
        let name = if *cache == Contender::Moka {
            "moka".to_owned()
        } else {
            format!("{cache:?}")
        };
        for (phase, reads) in [("at rest", at_rest), ("expiring", expiring)] {
            table.row(
                [name.clone(), phase.to_owned()]
                    .into_iter()
                    .chain(reads.cells()),
            );
        }
    }
    println!(
        "## Mass expiry\n\nOne reader's latency in microseconds while {} entries expire at once, over {} rounds.\n\n{table}",
        grouped(entries.into()),
        options.rounds
    );
    for (cache, _, reads) in results.iter().filter(|result| result.0 != Contender::Moka) {
        let figure = format!(
            "{:.2} µs, and {:.0} µs at worst",
            reads.micros(0.999),
            reads.micros(1.0)
        );
        target(
            reads.micros(0.999) < 100.0,
            &format!("{cache:?}'s p99.9 is under 100 µs"),
            figure,
        );
    }
    Ok(())
}
