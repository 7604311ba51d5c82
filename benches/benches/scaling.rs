//! How hits grow with threads, and what a weight limit, a pool and parallel readers cost an insert.
//!
//! Two cores can be one core's two threads, or shrink to one for a while. So threads that share a cache
//! are measured against as many threads that have a cache each.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bench_harness::report::{Table, median, target};
use clap::value_parser;
use collection_cache::{Builder, Cache, DefaultHashBuilder, Policy, Pool};
use collection_cache_replay::workload::Zipf;

const RUN: Duration = Duration::from_millis(40);

/// Hits on one cache against hits on a cache each, and inserts.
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

type Choose = fn(Builder<u64, u64>, u64) -> Builder<u64, u64>;

const OPTIONS: [(&str, Choose); 4] = [
    ("none", |it, _| it),
    ("`parallel_reads`", |it, _| it.parallel_reads()),
    ("`parallel_reads`, `estimate_curve`", |it, _| {
        it.parallel_reads().estimate_curve()
    }),
    ("`parallel_reads`, `pool`", |it, limit| {
        it.parallel_reads().pool(&Pool::new(limit), |_, _| 1)
    }),
];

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
        for (option, choose) in OPTIONS {
            // The hash decides which keys a curve samples, so all the caches of a row hash alike.
            let hasher = DefaultHashBuilder::default();
            let build = |_| {
                let builder = choose(benches::builder(Policy::Adaptive, limit), limit as u64);
                let mut cache = builder
                    .hasher(hasher.clone())
                    .build()
                    .expect("the options are valid");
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
            let figures = [each, one, one / each].map(|it| format!("{it:.2}"));
            table.row([name, option].map(str::to_owned).into_iter().chain(figures));
            ratios.extend((option != "none").then_some((option, name, one / each)));
        }
    }
    println!(
        "## Hits on {} threads\n\nMillions a second.\n\n{table}",
        options.threads
    );
    for (option, name, ratio) in ratios {
        let goal = format!("{option} keeps 0.9 of a cache each ({name})");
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

/// Nanoseconds for each of so many inserts of new keys.
fn insert_nanos(cache: &Cache<u64, u64>, count: u64) -> f64 {
    let (first, began) = (fastrand::u64(..1 << 60), Instant::now());
    (first..first + count).for_each(|key| _ = cache.insert(key, 1));
    began.elapsed().as_nanos() as f64 / count as f64
}

fn pooled_inserts(options: &Options) -> Result<()> {
    const LIMIT: u64 = 100_000;
    println!("\n## Inserts that take their room from another cache of a pool of 100,000\n");
    for policy in [Policy::Adaptive, Policy::Lru] {
        let builder = || benches::builder(policy, usize::MAX);
        let mut rounds = Vec::new();
        for _ in 0..options.rounds {
            let (pool, alone) = (
                Pool::new(LIMIT),
                builder().weight_limit(LIMIT, |_, _| 1).build()?,
            );
            let [giver, taker] = [(); 2].map(|()| builder().pool(&pool, |_, _| 1).build());
            let (giver, taker) = (giver?, taker?);
            for cache in [&alone, &giver] {
                insert_nanos(cache, 2 * LIMIT);
            }
            rounds.push([&alone, &taker].map(|it| insert_nanos(it, LIMIT / 4)));
        }
        let [alone, pooled] = [0, 1].map(|which| median(rounds.iter().map(|it| it[which])));
        let goal = format!("{policy:?} takes at most twice as long as under a weight limit");
        target(
            pooled <= 2.0 * alone,
            &goal,
            format!("{pooled:.0} ns against {alone:.0}"),
        );
    }
    Ok(())
}

fn inserts_beside_readers() -> Result<()> {
    println!("\n## An insert beside 32 busy readers, once a millisecond\n");
    for (option, choose) in &OPTIONS[..2] {
        let mut cache = choose(benches::builder(Policy::Adaptive, 1_000), 1_000).build()?;
        cache.extend((0..500).map(|key| (key, key)));
        let is_done = AtomicBool::new(false);
        let keys = || (0..500).cycle().take_while(|_| !is_done.load(Relaxed));
        let nanos = thread::scope(|scope| {
            for _ in 0..32 {
                scope.spawn(|| keys().for_each(|key| _ = black_box(cache.get(&key))));
            }
            let insert = |_| {
                thread::sleep(Duration::from_millis(1));
                insert_nanos(&cache, 1)
            };
            let nanos = median((0..200).map(insert));
            is_done.store(true, Relaxed);
            nanos
        });
        println!("- {option}: {:.1} µs at the median", nanos / 1e3);
    }
    Ok(())
}

fn main() -> Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    shared_hits(&options);
    small_inserts(&options)?;
    pooled_inserts(&options)?;
    inserts_beside_readers()
}
