//! This workspace's caches, as the benchmarks drive them.

#![forbid(unsafe_code)]

pub mod bars;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result};
use bench_harness::TTL;
use collection_cache::{Builder, Cache, DURATION_BUCKETS, Policy};
use collection_cache_replay::trace::{ReadOptions, Trace};
pub use collection_cache_replay::{ADAPTIVE, Candidate, LRU, Sweep, picture};
use collection_cache_replay::{Limit, LimitUnit, workload};
use metrics_exporter_prometheus::PrometheusBuilder;

/// The options of the cache that the timed benchmarks measure: a limit, a TTL, and otherwise the
/// defaults.
pub fn builder<K>(policy: Policy, limit: usize) -> Builder<K, u64> {
    Cache::builder().policy(policy).limit(limit).ttl(TTL)
}

/// That cache.
pub fn cache<K: Send + Sync + 'static>(policy: Policy, limit: usize) -> Cache<K, u64> {
    let cache = builder(policy, limit).build();
    cache.expect("the options are valid")
}

/// Installs a Prometheus recorder, with its upkeep once a second, as a service has.
pub fn install_recorder() -> Result<()> {
    let builder = PrometheusBuilder::new().set_buckets(DURATION_BUCKETS)?;
    let metrics = builder.install_recorder()?;
    thread::spawn(move || {
        loop {
            thread::sleep(Duration::from_secs(1));
            metrics.run_upkeep();
        }
    });
    Ok(())
}

/// A benchmark's options, or `None` in a debug build, such as `cargo test --all-targets` runs.
pub fn options<T: clap::Parser>() -> Option<T> {
    if cfg!(debug_assertions) {
        eprintln!("a debug build gives no useful figures; use `cargo bench`");
        return None;
    }
    // Cargo adds `--bench` to the arguments.
    Some(T::parse_from(
        env::args_os().filter(|argument| argument != "--bench"),
    ))
}

/// Resolves a path given to a benchmark. Cargo runs benchmarks in their package's directory, but
/// a relative path is meant from where the user's shell is.
pub fn from_shell(path: &Path) -> PathBuf {
    let shell = env::var_os("CARGO_MANIFEST_DIR").and(env::var_os("PWD"));
    PathBuf::from(shell.unwrap_or_default()).join(path)
}

/// Replays a trace at limits of 2, 10 and 30 % of its distinct keys, and at least 100.
pub fn sweep<'a>(trace: &'a Trace, caches: &'a [Candidate]) -> Sweep<'a> {
    let limit = |percent| Limit::Percent(percent).amount(trace.distinct(), 1).max(100);
    let limits = [2.0, 10.0, 30.0].map(limit);
    Sweep::run(trace, limits, LimitUnit::Entries, &[None], caches)
}

/// The traces in a directory, or without one the built-in workloads.
pub fn traces(directory: Option<&Path>) -> Result<Vec<Trace>> {
    let Some(directory) = &directory.map(from_shell) else {
        return Ok(vec![
            workload::zipf(),
            workload::scan(),
            workload::looping(),
        ]);
    };
    let entries = fs::read_dir(directory).with_context(|| directory.display().to_string())?;
    let mut paths = entries
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.retain(|path| {
        path.extension()
            .is_some_and(|end| end == "gz" || end == "txt")
    });
    paths.sort();
    paths
        .iter()
        .map(|path| Trace::open(path, &ReadOptions::default()))
        .collect()
}
