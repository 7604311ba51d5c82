//! Replays a trace through several caches at several limits, for the tool and the benchmarks.

#![forbid(unsafe_code)]

mod candidate;
mod limit;
mod picture;
mod sweep;

pub use crate::candidate::{ADAPTIVE, Candidate, LRU, read_through};
pub use crate::limit::{Limit, parse_bytes, parse_count};
pub use crate::picture::picture;
pub use crate::sweep::{ByteTotals, Sweep, SweepPoint};
