//! The instructions that a call takes in a small cache, as callgrind counts them. Noise cannot move these.
//!
//! The benchmark runs itself under valgrind for each cell, and only `measured` is counted.

use std::hint::black_box;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use bench_harness::report::{Table, target};
use clap::ValueEnum;
use collection_cache::Policy;
use foldhash::fast::FixedState;

const LIMIT: u64 = 1_000;
const CALLS: u64 = 100_000;

/// Instructions for a call, with `u64` keys and a limit of 1,000. It needs valgrind.
#[derive(clap::Parser)]
struct Options {
    /// Only make this call, without valgrind. It is for profiling
    #[arg(long, requires = "cache")]
    call: Option<Call>,
    /// The cache to make it on
    #[arg(long, requires = "call")]
    cache: Option<Contender>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Call {
    Hit,
    Insert,
    Miss,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Contender {
    Adaptive,
    Lru,
    Quick,
}

const ROWS: [(Call, &str, f64); 3] = [
    (Call::Hit, "a `take` that hits", 150.0),
    (Call::Insert, "an insert into a full cache", 650.0),
    (Call::Miss, "a `take` that misses, in a full cache", 900.0),
];

#[inline(never)]
fn measured(call: impl Fn(u64)) {
    (0..CALLS).for_each(|number| call(black_box(number)));
}

fn make_calls(call: Call, insert: impl Fn(u64), take: impl Fn(u64) -> Result<u64, ()>) {
    let present = if call == Call::Hit { 512 } else { 5 * LIMIT };
    (0..present).for_each(&insert);
    match call {
        Call::Hit => measured(|number| _ = black_box(take(number % 512))),
        Call::Insert => measured(|number| insert(present + number)),
        Call::Miss => measured(|number| _ = black_box(take(present + number))),
    }
}

fn run(call: Call, contender: Contender) -> Result<()> {
    let hasher = FixedState::default();
    let policy = match contender {
        Contender::Adaptive => Policy::Adaptive,
        Contender::Lru => Policy::Lru,
        Contender::Quick => {
            let (weigher, lifecycle) = (quick_cache::UnitWeighter, Default::default());
            let cache = quick_cache::sync::Cache::<u64, u64, _, _>::with(
                LIMIT as usize,
                LIMIT,
                weigher,
                hasher,
                lifecycle,
            );
            make_calls(
                call,
                |key| cache.insert(key, 1),
                |key| cache.get_or_insert_with(&key, || Ok(1)),
            );
            return Ok(());
        }
    };
    let cache = benches::builder(policy, LIMIT as usize)
        .hasher(hasher)
        .build()?;
    let take = |key| cache.take(&key, || Ok::<_, ()>(1)).map_err(drop);
    make_calls(call, |key| _ = cache.insert(key, 1), take);
    Ok(())
}

fn count(call: Call, contender: Contender, profile: &Path) -> Result<f64> {
    let output = Command::new("valgrind")
        .args([
            "--tool=callgrind",
            "--toggle-collect=instructions::measured",
        ])
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(env::current_exe()?)
        .args(
            [format!("--call={call:?}"), format!("--cache={contender:?}")]
                .map(|it| it.to_lowercase()),
        )
        .output()
        .context("cannot run valgrind, which this benchmark needs")?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let profile = fs::read_to_string(profile)?;
    let total = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals: "));
    let total: f64 = total.context("callgrind gave no total")?.parse()?;
    ensure!(
        total > 0.0,
        "callgrind did not find the function `measured`"
    );
    Ok(total / CALLS as f64)
}

fn main() -> Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    if let Some((call, contender)) = options.call.zip(options.cache) {
        return run(call, contender);
    }
    let profile = tempfile::NamedTempFile::new()?;
    let mut table = Table::new(&["call"], &["Adaptive", "Lru", "quick_cache"]);
    let mut worst = Vec::new();
    for (call, name, _) in ROWS {
        let counts = Contender::value_variants()
            .iter()
            .map(|&it| count(call, it, profile.path()));
        let counts = counts.collect::<Result<Vec<_>>>()?;
        table.row(
            [name.to_owned()]
                .into_iter()
                .chain(counts.iter().map(|it| format!("{it:.0}"))),
        );
        worst.push(counts[0].max(counts[1]));
    }
    println!("## Instructions for a call\n\n{table}");
    for ((_, name, most), count) in ROWS.into_iter().zip(worst) {
        target(
            count <= most,
            &format!("at most {most} for {name}"),
            format!("{count:.0}"),
        );
    }
    Ok(())
}
