//! Resident bytes an entry, with each cache in a process of its own.

use std::env;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use bench_harness::report::{Table, grouped, target};
use bench_harness::timed::{Peer, Subject, churn};
use benches::{ADAPTIVE, LRU};
use clap::value_parser;
use collection_cache::{Cache, Policy};

const MILLION: u64 = 1_000_000;
/// "About as much" at a larger limit.
const TARGET_GROWTH: f64 = 1.1;

/// Resident bytes an entry, u64 to u64, after inserting three times the limit.
#[derive(clap::Parser)]
struct Options {
    /// Only the caches whose names start with one of these, such as lru or moka
    #[arg(long, value_delimiter = ',')]
    caches: Vec<String>,
    /// The peers run at the first limit only
    #[arg(long, value_delimiter = ',', default_value = "1000000,10000000", value_parser = value_parser!(u64).range(1..))]
    limits: Vec<u64>,
    /// Measure the one cache of this name, in this process
    #[arg(long, hide = true)]
    child: Option<String>,
}

#[derive(Clone, Copy)]
enum Contender {
    Ours(Policy),
    Peer(Peer),
}

fn contenders() -> impl Iterator<Item = (&'static str, Contender)> {
    let ours = [
        (ADAPTIVE.name, Contender::Ours(Policy::Adaptive)),
        ("CostAware", Contender::Ours(Policy::CostAware)),
        (LRU.name, Contender::Ours(Policy::Lru)),
    ];
    ours.into_iter()
        .chain(Peer::ALL.map(|peer| (peer.series().name, Contender::Peer(peer))))
}

fn main() -> Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    if let Some(name) = &options.child {
        return measure_here(name, options.limits[0] as usize);
    }
    let chosen = |name: &str| {
        let matches = |start: &String| name.to_lowercase().starts_with(&start.to_lowercase());
        options.caches.is_empty() || options.caches.iter().any(matches)
    };
    let mut table = Table::new(&["cache"], &["limit", "entries held", "bytes an entry"]);
    let mut ours = Vec::new();
    for &limit in &options.limits {
        for (name, contender) in contenders().filter(|(name, _)| chosen(name)) {
            let is_ours = matches!(contender, Contender::Ours(_));
            if is_ours || limit == options.limits[0] {
                let (bytes, entries) = measure_in_child(name, limit)?;
                let each = bytes as f64 / entries as f64;
                table.row([
                    name.to_owned(),
                    grouped(limit),
                    grouped(entries),
                    format!("{each:.1}"),
                ]);
                ours.extend(is_ours.then_some((name, limit, each)));
            }
        }
    }
    ensure!(
        !table.is_empty(),
        "no cache's name starts with any of {:?}",
        options.caches
    );
    println!("## Memory\n\n`u64` to `u64`, after inserting three times the limit.\n\n{table}");

    for &(name, _, base) in ours.iter().filter(|(_, limit, _)| *limit == MILLION) {
        let most = if name == LRU.name { 95.0 } else { 71.0 };
        let goal = format!("{name} takes at most {most} bytes an entry at 1,000,000");
        target(base <= most, &goal, format!("{base:.1}"));
        for &(_, limit, each) in ours.iter().filter(|row| row.0 == name && row.1 > MILLION) {
            let goal = format!(
                "{name} takes at most {TARGET_GROWTH} times that at {}",
                grouped(limit)
            );
            target(
                each <= base * TARGET_GROWTH,
                &goal,
                format!("{:.2}", each / base),
            );
        }
    }
    Ok(())
}

/// Returns the bytes that the cache added to the resident set, and the entries that it held.
fn measure_in_child(name: &str, limit: u64) -> Result<(u64, u64)> {
    let output = Command::new(env::current_exe()?)
        .args(["--child", name, "--limits", &limit.to_string()])
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(
        output.status.success(),
        "{name} at {limit} ended with {}",
        output.status
    );
    let text = String::from_utf8(output.stdout)?;
    let (bytes, entries) = text
        .trim()
        .split_once(' ')
        .context("the child gave no figures")?;
    Ok((bytes.parse()?, entries.parse()?))
}

fn measure_here(name: &str, limit: usize) -> Result<()> {
    let (_, contender) = contenders()
        .find(|found| found.0 == name)
        .context("no such cache")?;
    let resident = || {
        memory_stats::memory_stats()
            .expect("the system reports resident memory")
            .physical_mem
    };
    let before = resident();
    let report = |entries| {
        println!("{} {entries}", resident().saturating_sub(before));
        // Dropping millions of entries would only take time.
        std::process::exit(0)
    };
    match contender {
        Contender::Ours(policy) => churn(Ours(benches::cache(policy, limit)), limit, report),
        Contender::Peer(peer) => peer.churn(limit, &report),
    }
    Ok(())
}

struct Ours(Cache<u64, u64>);

impl Subject<u64> for Ours {
    fn get(&self, key: &u64) -> Option<u64> {
        self.0.get(key)
    }

    fn insert(&self, key: u64, value: u64) {
        self.0.insert(key, value);
    }

    fn entries(&self) -> usize {
        self.0.len()
    }
}
