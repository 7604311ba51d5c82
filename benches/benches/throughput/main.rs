//! Operations a second, beside the peers.
//!
//! For each workload and type of key, every cache is built and warmed once. They then take turns
//! in short runs, so that a slow spell of the machine falls on all of them, and the median run
//! counts.

mod contender;
mod report;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bench_harness::report::{grouped, median};
use bench_harness::timed::{Key, Keys, Peer, Runner, Sample, Workload};
use clap::{ValueEnum, value_parser};

use crate::contender::Contender;

/// Operations a second. Each list narrows the run.
#[derive(clap::Parser)]
struct Options {
    /// [default: all but those that show what an option costs]
    #[arg(long, value_delimiter = ',')]
    caches: Vec<Contender>,
    #[arg(long, value_delimiter = ',', default_value = "hits,read-through,inserts,misses", value_parser = workload)]
    workloads: Vec<Workload>,
    #[arg(long, value_delimiter = ',', default_value = "1000,100000", value_parser = value_parser!(u32).range(2..=10_000_000))]
    limits: Vec<u32>,
    #[arg(long, value_delimiter = ',', default_value = "u64,string")]
    keys: Vec<KeyType>,
    #[arg(long, value_delimiter = ',', default_value = "1,2,8", value_parser = value_parser!(u16).range(1..))]
    threads: Vec<u16>,
    /// Runs of each cache in each cell
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a run
    #[arg(long, default_value_t = 40)]
    millis: u64,
    /// Draw the result for the last limit in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum KeyType {
    U64,
    String,
}

const WORKLOADS: [(Workload, &str); 4] = [
    (Workload::Hits, "hits"),
    (Workload::ReadThrough, "read-through"),
    (Workload::Inserts, "inserts"),
    (Workload::Misses, "misses"),
];

fn workload(text: &str) -> Result<Workload, &'static str> {
    let found = WORKLOADS.iter().find(|(_, name)| *name == text);
    found
        .map(|&(workload, _)| workload)
        .ok_or("give hits, read-through, inserts or misses")
}

/// One cache's result with one workload, type of key and number of threads.
struct Figure {
    cell: Cell,
    contender: Contender,
    /// Millions of operations a second.
    speed: f64,
    hit_percent: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Cell {
    workload: Workload,
    key: KeyType,
    threads: u16,
}

fn main() -> Result<()> {
    let Some(mut options) = benches::options::<Options>() else {
        return Ok(());
    };
    if options.caches.is_empty() {
        options.caches = Contender::value_variants().to_vec();
        options.caches.retain(|contender| !contender.is_feature());
    }
    benches::install_recorder()?;
    let mut figures = Vec::new();
    for &limit in &options.limits {
        figures.clear();
        for &workload in &options.workloads {
            for &key in &options.keys {
                figures.extend(match key {
                    KeyType::U64 => race(
                        &options,
                        &Keys::new(workload, limit),
                        key,
                        Peer::warm_up_u64,
                    ),
                    KeyType::String => race(
                        &options,
                        &Keys::new(workload, limit),
                        key,
                        Peer::warm_up_string,
                    ),
                });
            }
        }
        println!(
            "## Throughput with a limit of {}\n\nMillions of operations a second; the median of {} runs of {} ms.\n",
            grouped(limit.into()),
            options.rounds,
            options.millis
        );
        report::print(&figures, limit);
    }
    if let Some(path) = &options.svg {
        let picture = report::picture(&figures)?;
        fs::write(benches::from_shell(path), picture)
            .with_context(|| path.display().to_string())?;
    }
    Ok(())
}

fn race<K: Key>(
    options: &Options,
    keys: &Keys<K>,
    key: KeyType,
    peer: fn(Peer, &Keys<K>) -> Runner<'_>,
) -> Vec<Figure> {
    let workload = keys.workload;
    let mut runners: Vec<_> = (options.caches.iter())
        .filter(|contender| contender.runs(workload))
        .map(|&contender| (contender, contender.warm_up(keys, peer)))
        .collect();
    let length = Duration::from_millis(options.millis);
    let mut order: Vec<_> = (0..runners.len()).collect();
    let mut rng = fastrand::Rng::with_seed(3);
    let mut figures = Vec::new();
    for &threads in &options.threads {
        let mut samples = vec![Vec::new(); runners.len()];
        for _ in 0..options.rounds {
            rng.shuffle(&mut order);
            for &at in &order {
                samples[at].push(runners[at].1(threads.into(), length));
            }
        }
        let cell = Cell {
            workload,
            key,
            threads,
        };
        let figure = |((contender, _), samples): (&(Contender, _), &Vec<Sample>)| Figure {
            cell,
            contender: *contender,
            speed: median(samples.iter().map(Sample::speed)),
            hit_percent: median(samples.iter().map(Sample::hit_percent)),
        };
        figures.extend(runners.iter().zip(&samples).map(figure));
    }
    figures
}
