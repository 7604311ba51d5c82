//! What the benchmarks and `replay` are made of: traces, peers, timed loops, tables and pictures.
//!
//! Nothing here depends on this workspace's caches. That keeps the peers' generic code, which is
//! slow to compile, from being built again whenever a cache changes.

#![forbid(unsafe_code)]

pub mod chart;
pub mod progress;
pub mod report;
pub mod simulate;
#[cfg(feature = "timed")]
pub mod timed;
pub mod trace;
pub mod workload;

use std::time::Duration;

/// The lifetime of an entry in every cache that can give it one.
pub const TTL: Duration = Duration::from_secs(600);
