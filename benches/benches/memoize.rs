//! The time of a hit on a memoized function, beside those of the crate `cached`.
//!
//! Each function has a limit of 10,000 and a TTL, and one thread calls it on 1,000 keys in turn.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::ensure;
use bench_harness::report::{Table, median};
use cached::macros::{cached, concurrent_cached};
use clap::value_parser;
use collection_cache::{Policy, memoize};

const KEYS: u64 = 1_000;
const HOUR: Duration = Duration::from_secs(3_600);

/// The time of a hit on a memoized function.
#[derive(clap::Parser)]
struct Options {
    /// Calls a round, in thousands.
    #[arg(long, default_value_t = 2_000, value_parser = value_parser!(u64).range(1..))]
    thousands: u64,
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
}

type ByNumber = fn(u64) -> u64;
type ByText = fn(&str, u64) -> u64;

static MISSES: AtomicU64 = AtomicU64::new(0);

fn body(id: u64) -> u64 {
    MISSES.fetch_add(1, Relaxed);
    id
}

#[memoize(limit = 10_000, ttl = HOUR)]
fn lru_by_number(id: u64) -> u64 {
    body(id)
}

#[memoize(limit = 10_000, ttl = HOUR)]
fn lru_by_text(tenant: &str, id: u64) -> u64 {
    black_box(tenant);
    body(id)
}

#[memoize(limit = 10_000, ttl = HOUR, policy = Policy::Adaptive)]
fn adaptive_by_number(id: u64) -> u64 {
    body(id)
}

#[memoize(limit = 10_000, ttl = HOUR, policy = Policy::Adaptive)]
fn adaptive_by_text(tenant: &str, id: u64) -> u64 {
    black_box(tenant);
    body(id)
}

#[cached(max_size = 10_000, ttl_secs = 3_600)]
fn cached_by_number(id: u64) -> u64 {
    body(id)
}

#[cached(
    max_size = 10_000,
    ttl_secs = 3_600,
    key = "(String, u64)",
    convert = { (tenant.to_owned(), id) }
)]
fn cached_by_text(tenant: &str, id: u64) -> u64 {
    black_box(tenant);
    body(id)
}

#[concurrent_cached(max_size = 10_000, ttl_secs = 3_600)]
fn concurrent_by_number(id: u64) -> u64 {
    body(id)
}

#[concurrent_cached(
    max_size = 10_000,
    ttl_secs = 3_600,
    key = "(String, u64)",
    convert = { (tenant.to_owned(), id) }
)]
fn concurrent_by_text(tenant: &str, id: u64) -> u64 {
    black_box(tenant);
    body(id)
}

#[rustfmt::skip]
const CONTENDERS: [(&str, ByNumber, ByText); 4] = [
    ("`#[memoize]`", lru_by_number, lru_by_text),
    ("`#[memoize]`, Adaptive", adaptive_by_number, adaptive_by_text),
    ("`#[cached]`", cached_by_number, cached_by_text),
    ("`#[concurrent_cached]`", concurrent_by_number, concurrent_by_text),
];

/// Nanoseconds a call, after a pass that fills the cache.
fn time(passes: u64, call: impl Fn(u64) -> u64) -> anyhow::Result<f64> {
    let pass = || (0..KEYS).for_each(|id| _ = black_box(call(black_box(id))));
    pass();
    let (misses, start) = (MISSES.load(Relaxed), Instant::now());
    (0..passes).for_each(|_| pass());
    let elapsed = start.elapsed();
    ensure!(MISSES.load(Relaxed) == misses, "a timed call missed");
    Ok(elapsed.as_secs_f64() * 1e9 / (passes * KEYS) as f64)
}

fn main() -> anyhow::Result<()> {
    let Some(Options { thousands, rounds }) = benches::options() else {
        return Ok(());
    };
    // The contenders take turns, so that a slow spell of the machine falls on all of them.
    let mut times = CONTENDERS.map(|_| (Vec::new(), Vec::new()));
    for _ in 0..rounds {
        for ((_, by_number, by_text), (numbers, texts)) in CONTENDERS.iter().zip(&mut times) {
            numbers.push(time(thousands, by_number)?);
            texts.push(time(thousands, |id| by_text(black_box("tenant-42"), id))?);
        }
    }

    let mut table = Table::new(&["attribute"], &["`u64`", "`&str` and `u64`"]);
    for ((name, ..), (numbers, texts)) in CONTENDERS.into_iter().zip(times) {
        let [number, text] = [numbers, texts].map(|it| format!("{:.1}", median(it)));
        table.row([name.to_owned(), number, text]);
    }
    println!(
        "## Memoized functions\n\nNanoseconds a hit; the median of {rounds} rounds.\n\n{table}"
    );
    Ok(())
}
