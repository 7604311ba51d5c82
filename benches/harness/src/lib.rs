//! What the benchmarks are made of: peers, timed loops and reports.

#![forbid(unsafe_code)]

pub mod report;
pub mod timed;

use std::time::Duration;

/// The lifetime of an entry in every cache that can give it one.
pub const TTL: Duration = Duration::from_secs(600);
