//! A fast concurrent cache with expiry, limits, singleflight loads and metrics.
//!
//! ```
//! use std::time::Duration;
//! use collection_cache::Cache;
//!
//! let users: Cache<String, u32> = Cache::builder()
//!     .name("users")
//!     .limit(10_000)
//!     .ttl(Duration::from_secs(60))
//!     .build()?;
//!
//! // However many threads and tasks ask at once, one of them runs the fetch.
//! let age = users.take("ann", || "42".parse::<u32>())?;
//! assert_eq!(age, 42);
//! assert_eq!(users.get("ann"), Some(42));
//! assert_eq!(users.stats().hit_ratio(), 0.5);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Start at [`Cache`] for the operations and [`Builder`] for the options.

#![forbid(unsafe_code)]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod builder;
mod cache;
mod curve;
mod engine;
mod hash;
mod load;
mod number;
mod options;
#[cfg(feature = "prometheus")]
pub mod prometheus;
mod removal;
mod report;
mod shard;
#[cfg(feature = "snapshot")]
mod snapshot;
mod stats;
mod store;
mod sync;
mod terms;
#[cfg(test)]
mod tests;

pub use builder::Builder;
pub use cache::{Cache, Iter, WeakCache};
pub use curve::CurvePoint;
pub use hash::DefaultHashBuilder;
pub use number::{Number, OverflowError};
pub use options::ConfigError;
pub use removal::{Cause, Removal};
pub use report::DURATION_BUCKETS;
#[doc(hidden)]
pub use report::metrics_label;
#[cfg(feature = "snapshot")]
pub use snapshot::{SnapshotError, SnapshotErrorKind};
pub use stats::Stats;
pub use store::Policy;
pub use timing_wheel::ManualClock;
