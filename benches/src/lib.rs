//! This workspace's caches, as the benchmarks and `replay` drive them.

#![forbid(unsafe_code)]

mod limit;
mod sweep;

use std::env;
use std::hash::Hash;
use std::path::{Path, PathBuf};

use bench_harness::TTL;
use bench_harness::chart::{Series, colour};
use collection_cache::{Cache, Policy};

pub use crate::limit::Limit;
pub use crate::sweep::{Candidate, Point, Sweep, picture};

/// `Policy::Lru` in tables and pictures.
pub const LRU: Series = Series::new("Lru", colour::LRU);
/// `Policy::Adaptive` in tables and pictures.
pub const ADAPTIVE: Series = Series::new("Adaptive", colour::ADAPTIVE);

/// The cache that the timed benchmarks measure: a limit, a TTL, and otherwise the defaults.
pub fn cache<K>(policy: Policy, limit: usize) -> Cache<K, u64>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
{
    let builder = Cache::builder().policy(policy).limit(limit).ttl(TTL);
    builder.build().expect("the options are valid")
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
