//! How hits grow with threads, and how small caches with a weight limit compare with others.
//!
//! Two cores can be one core's two threads, or shrink to one for a while. So threads that share a cache
//! are measured against as many threads that have a cache each.

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bench_harness::report::{Table, median, target};
use clap::value_parser;
use collection_cache::{Cache, Policy};
use collection_cache_replay::workload::Zipf;

const RUN: Duration = Duration::from_millis(40);

/// Hits on one cache against hits on a cache each, and inserts into small caches.
#[derive(clap::Parser)]
struct Options {
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u16).range(1..))]
    threads: u16,
    #[arg(long, default_value_t = 25, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
}

/// Millions of calls a second on this thread, after a lead-in.
fn speed(mut call: impl FnMut()) -> f64 {
    let mut run = |length| {
        let (began, mut calls) = (Instant::now(), 0.0);
        while began.elapsed() < length {
            (0..512).for_each(|_| call());
            calls += 512.0;
        }
        calls / began.elapsed().as_secs_f64() / 1e6
    };
    run(RUN / 4);
    run(RUN)
}

/// The sum of the speeds of one thread for each cache.
fn hits(caches: &[Cache<u64, u64>], requests: &[u64]) -> f64 {
    let read = |(thread, cache): (usize, &Cache<u64, u64>)| {
        let mut keys = requests
            .iter()
            .cycle()
            .skip(thread * requests.len() / caches.len());
        speed(|| {
            _ = black_box(
                cache
                    .get(keys.next().expect("they repeat"))
                    .expect("all hit"),
            )
        })
    };
    thread::scope(|scope| {
        let spawn = |it| scope.spawn(move || read(it));
        let threads = Vec::from_iter(caches.iter().enumerate().map(spawn));
        threads
            .into_iter()
            .map(|it| it.join().expect("a reader panicked"))
            .sum()
    })
}

fn shared_hits(options: &Options) {
    let columns = ["a cache each", "one cache", "ratio"];
    let (mut table, mut ratios) = (Table::new(&["keys", "option"], &columns), Vec::new());
    for (name, keys, limit) in [
        ("one", 1, 1_000),
        ("limit 1,000", 500, 1_000),
        ("limit 100,000", 50_000, 100_000),
    ] {
        let mut zipf = Zipf::new(keys);
        let requests = Vec::from_iter((0..1 << 20).map(|_| u64::from(zipf.draw())));
        for parallel in [false, true] {
            let build = |_| {
                let builder = benches::builder(Policy::Adaptive, limit);
                let builder = if parallel {
                    builder.parallel_reads()
                } else {
                    builder
                };
                let mut cache = builder.build().expect("the options are valid");
                cache.extend((0..keys.into()).map(|key| (key, key)));
                cache
            };
            let each = Vec::from_iter((0..options.threads).map(build));
            let one = vec![build(0); options.threads.into()];
            let round = |_| (hits(&each, &requests), hits(&one, &requests));
            let rounds = Vec::from_iter((0..options.rounds).map(round));
            let [each, one] = [
                median(rounds.iter().map(|it| it.0)),
                median(rounds.iter().map(|it| it.1)),
            ];
            let option = if parallel { "`parallel_reads`" } else { "none" };
            let figures = [each, one, one / each].map(|it| format!("{it:.2}"));
            table.row([name, option].map(str::to_owned).into_iter().chain(figures));
            ratios.extend(parallel.then_some((name, one / each)));
        }
    }
    println!(
        "## Hits on {} threads\n\nMillions a second.\n\n{table}",
        options.threads
    );
    for (name, ratio) in ratios {
        let goal = format!("parallel_reads keeps 0.9 of a cache each ({name})");
        target(ratio >= 0.9, &goal, format!("{ratio:.2}"));
    }
}

fn small_inserts(options: &Options) -> Result<()> {
    println!("\n## Inserts into a cache of 800 entries\n");
    for policy in [Policy::Adaptive, Policy::Lru] {
        let builder = || benches::builder(policy, usize::MAX);
        let caches = [
            builder().limit(800),
            builder().weight_limit(800_000, |_, _| 1_000),
        ];
        let [counted, weighed] = caches.map(|it| it.build());
        let (caches, mut key) = ([counted?, weighed?], 0u64);
        let mut inserts = |cache: &Cache<_, _>| {
            speed(|| {
                key += 1;
                cache.insert(key, key);
            })
        };
        let ratio = median((0..options.rounds).map(|_| inserts(&caches[0]) / inserts(&caches[1])));
        let goal = format!("{policy:?} takes at most twice as long under a weight limit");
        target(ratio <= 2.0, &goal, format!("{ratio:.2}"));
    }
    Ok(())
}

fn main() -> Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    shared_hits(&options);
    small_inserts(&options)
}
