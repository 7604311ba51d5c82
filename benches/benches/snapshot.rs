//! The time to save a cache of `u64` keys and values to a file, and to load it into an empty one.
//!
//! Every entry has a TTL. A save includes syncing the file and its directory; a load reads the file
//! from the page cache.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::ensure;
use bench_harness::report::{Table, grouped, median, target};
use clap::value_parser;
use collection_cache::Policy;

const TARGET_SECONDS_A_MILLION: f64 = 1.0;

/// The time to save and to load a snapshot.
#[derive(clap::Parser)]
struct Options {
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..))]
    entries: u32,
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// Where to write. The system's temporary directory is often memory, where a sync is free.
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    directory: PathBuf,
}

fn main() -> anyhow::Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    let directory = tempfile::tempdir_in(benches::from_shell(&options.directory))?;
    let (path, entries) = (directory.path().join("cache"), options.entries as usize);

    let mut table = Table::new(&["policy"], &["save", "load", "bytes an entry"]);
    let mut slowest: f64 = 0.0;
    for policy in [Policy::Lru, Policy::Adaptive] {
        let (mut full, mut random) = (benches::cache(policy, entries), fastrand::Rng::with_seed(1));
        full.extend((0..entries).map(|_| (random.u64(..), random.u64(..))));

        let (mut saves, mut loads) = (Vec::new(), Vec::new());
        for _ in 0..options.rounds {
            let empty = benches::cache::<u64>(policy, entries);
            let start = Instant::now();
            let saved = full.save(&path)?;
            saves.push(start.elapsed().as_secs_f64());

            let start = Instant::now();
            let loaded = empty.load(&path)?;
            loads.push(start.elapsed().as_secs_f64());
            ensure!(
                [saved, loaded] == [entries; 2],
                "saved {saved}, loaded {loaded}"
            );
        }
        let (save, load) = (median(saves), median(loads));
        slowest = slowest.max(save).max(load);
        table.row([
            format!("{policy:?}"),
            format!("{save:.2}"),
            format!("{load:.2}"),
            format!("{:.1}", path.metadata()?.len() as f64 / entries as f64),
        ]);
    }

    println!(
        "## Snapshots\n\nSeconds for {} entries; the median of {} rounds.\n\n{table}",
        grouped(options.entries.into()),
        options.rounds
    );
    let pace = slowest * 1e6 / entries as f64;
    let goal = "a million entries save, and load, within a second each";
    target(
        pace <= TARGET_SECONDS_A_MILLION,
        goal,
        format!("{pace:.2} s"),
    );
    Ok(())
}
