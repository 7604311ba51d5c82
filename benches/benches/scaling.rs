//! How hits grow with threads, and what a weight limit, a pool and busy readers cost an insert.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bench_harness::report::{Table, geometric_mean, median, target};
use clap::value_parser;
use collection_cache::{Builder, Cache, Policy, Pool};
use collection_cache_replay::workload::Zipf;

const RUN: Duration = Duration::from_millis(40);
/// A hit curve works for the start of each half second, so a shorter run would see only that part or only the rest.
const RUN_WITH_CURVE: Duration = Duration::from_millis(500);
const REQUESTS: usize = 1 << 20;

/// Hits on one thread and on several, beside bare quick_cache, and inserts.
#[derive(clap::Parser)]
struct Options {
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u16).range(1..))]
    threads: u16,
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
}

/// Millions of calls a second on this thread, in the run that follows a lead-in from `start`. Threads with one
/// start are timed together, even if they outnumber the cores.
fn speed(start: Instant, run: Duration, mut call: impl FnMut()) -> f64 {
    let mut calls_until = |end| {
        let mut calls = 0.0;
        while Instant::now() < end {
            (0..512).for_each(|_| call());
            calls += 512.0;
        }
        calls
    };
    calls_until(start + run / 4);
    calls_until(start + run / 4 + run) / run.as_secs_f64() / 1e6
}

/// Keys by Zipf 0.99, all present, and how often a call is a write.
struct Workload {
    name: &'static str,
    keys: u32,
    limit: usize,
    one_write_in: Option<u32>,
}

const fn workload(name: &'static str, keys: u32, limit: usize, writes: Option<u32>) -> Workload {
    Workload {
        name,
        keys,
        limit,
        one_write_in: writes,
    }
}

const WORKLOADS: [Workload; 5] = [
    workload("one key", 1, 1_000, None),
    workload("500 keys", 500, 1_000, None),
    workload("50,000 keys", 50_000, 100_000, None),
    workload("the same, one write in 100", 50_000, 100_000, Some(100)),
    workload("the same, one write in 5", 50_000, 100_000, Some(5)),
];

const CACHES: [&str; 5] = [
    "Adaptive",
    "Lru",
    "with `estimate_curve`",
    "in a pool",
    "quick_cache",
];
const ADAPTIVE: usize = 0;
const LRU: usize = 1;
const CURVE: usize = 2;
const POOLED: usize = 3;
const QUICK: usize = 4;

/// A key, and whether to write it.
type Request = (u32, bool);
/// Given a number of threads, it returns the sum of their speeds.
type Runner<'a> = Box<dyn Fn(usize) -> f64 + 'a>;

fn runner<'a>(
    workload: &Workload,
    requests: &'a [Request],
    run: Duration,
    call: impl Fn(u64, bool) -> Option<u64> + Sync + 'a,
) -> Runner<'a> {
    (0..workload.keys).for_each(|key| _ = call(key.into(), true));
    Box::new(move |threads| {
        let (start, barrier) = (OnceLock::new(), Barrier::new(threads));
        let work = |thread: usize| {
            barrier.wait();
            let mut at = thread * requests.len() / threads;
            speed(*start.get_or_init(Instant::now), run, || {
                at = (at + 1) % REQUESTS;
                black_box(call(requests[at].0.into(), requests[at].1));
            })
        };
        thread::scope(|scope| {
            let threads = Vec::from_iter((0..threads).map(|it| scope.spawn(move || work(it))));
            let speeds = threads.into_iter().map(|it| it.join());
            speeds.map(|it| it.expect("a thread panicked")).sum()
        })
    })
}

/// The speed of each of the [`CACHES`], on one thread and on several.
fn speeds(workload: &Workload, options: &Options) -> [[f64; 2]; CACHES.len()] {
    let (mut zipf, limit) = (Zipf::new(workload.keys), workload.limit);
    let is_write = || (workload.one_write_in).is_some_and(|it| fastrand::u32(..it) == 0);
    let requests = Vec::from_iter((0..REQUESTS).map(|_| (zipf.draw(), is_write())));
    let ours = |builder: Builder<u64, u64>, run| {
        let cache = builder.build().expect("the options are valid");
        runner(
            workload,
            &requests,
            run,
            move |key, is_write| match is_write {
                true => cache.insert(key, key),
                false => cache.get(&key),
            },
        )
    };
    let adaptive = || benches::builder(Policy::Adaptive, limit);
    let quick = quick_cache::sync::Cache::<u64, u64, _, _>::with(
        limit,
        limit as u64,
        quick_cache::UnitWeighter,
        foldhash::fast::RandomState::default(),
        Default::default(),
    );
    let runners = [
        ours(adaptive(), RUN),
        ours(benches::builder(Policy::Lru, limit), RUN),
        ours(adaptive().estimate_curve(), RUN_WITH_CURVE),
        ours(
            adaptive().pool(&Pool::new(limit as u64), |_, _| 1),
            RUN_WITH_CURVE,
        ),
        runner(
            workload,
            &requests,
            RUN,
            move |key, is_write| match is_write {
                true => (quick.insert(key, key), None).1,
                false => quick.get(&key),
            },
        ),
    ];
    let round = |_| (runners.each_ref()).map(|run| [1, options.threads.into()].map(run));
    let rounds = Vec::from_iter((0..options.rounds).map(round));
    std::array::from_fn(|cache| [0, 1].map(|run| median(rounds.iter().map(|it| it[cache][run]))))
}

fn hits(options: &Options) {
    let rows = WORKLOADS.each_ref().map(|it| speeds(it, options));
    let mut table = Table::new(&["workload"], &CACHES);
    for (workload, row) in WORKLOADS.iter().zip(rows) {
        let cells = row.map(|[one, many]| format!("{one:.0} / {many:.0}"));
        table.row([workload.name.to_owned()].into_iter().chain(cells));
    }
    let threads = options.threads;
    println!("## Hits\n\nMillions of calls a second, on one thread / on {threads}.\n\n{table}");

    let mean = |workloads: &[usize], cache: usize, run: usize| {
        geometric_mean(workloads.iter().map(|&it| rows[it][cache][run]))
    };
    let against_quick =
        |workloads, cache, run| mean(workloads, cache, run) / mean(workloads, QUICK, run);
    let gain = mean(&[0, 1, 2], ADAPTIVE, 1) / mean(&[0, 1, 2], ADAPTIVE, 0);
    #[rustfmt::skip]
    let targets = [
        ("Adaptive's hits on one thread, against quick_cache", against_quick(&[0, 1, 2], ADAPTIVE, 0), 0.85),
        ("the same on several", against_quick(&[0, 1, 2], ADAPTIVE, 1), 2.5),
        ("Adaptive's hits on several threads, against one", gain, 1.6),
        ("Adaptive with writes on several, against quick_cache", against_quick(&[3, 4], ADAPTIVE, 1), 1.6),
        ("Lru's hits on one key and 50,000, on several, against quick_cache", against_quick(&[0, 2], LRU, 1), 1.8),
        ("a hit on 500 keys with `estimate_curve`, against one without", rows[1][CURVE][0] / rows[1][ADAPTIVE][0], 0.6),
        ("the same in a pool", rows[1][POOLED][0] / rows[1][ADAPTIVE][0], 0.6),
    ];
    for (goal, ratio, least) in targets {
        target(
            ratio >= least,
            &format!("{goal}, is {least}"),
            format!("{ratio:.2}"),
        );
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
            speed(Instant::now(), RUN, || {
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
    for workload in &WORKLOADS[1..3] {
        let keys = u64::from(workload.keys);
        let mut cache = benches::builder(Policy::Adaptive, workload.limit).build()?;
        cache.extend((0..keys).map(|key| (key, key)));
        let is_done = AtomicBool::new(false);
        let keys = || (0..keys).cycle().take_while(|_| !is_done.load(Relaxed));
        let micros = thread::scope(|scope| {
            for _ in 0..32 {
                scope.spawn(|| keys().for_each(|key| _ = black_box(cache.get(&key))));
            }
            let insert = |_| {
                thread::sleep(Duration::from_millis(1));
                insert_nanos(&cache, 1) / 1e3
            };
            let micros = Vec::from_iter((0..200).map(insert));
            is_done.store(true, Relaxed);
            micros
        });
        let (worst, usual) = (micros.iter().copied().fold(0.0, f64::max), median(micros));
        let goal = format!("at most 50 µs at the median, with {}", workload.name);
        target(
            usual <= 50.0,
            &goal,
            format!("{usual:.1} µs, and {worst:.0} at worst"),
        );
    }
    Ok(())
}

fn main() -> Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    hits(&options);
    small_inserts(&options)?;
    pooled_inserts(&options)?;
    inserts_beside_readers()
}
