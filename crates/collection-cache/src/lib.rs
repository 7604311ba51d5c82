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
//! let age = users.get_or_fetch("ann", || "42".parse::<u32>())?;
//! assert_eq!(age, 42);
//! assert_eq!(users.get("ann"), Some(42));
//! assert_eq!(users.stats().hit_ratio(), 0.5);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! There are three ways to read through the cache:
//!
//! - `LoadingCache`, for a service. It owns its fetch, refreshes in the background, and bounds the load on a slow source.
//! - [`get_or_fetch`](Cache::get_or_fetch) or [`get_or_fetch_async`](Cache::get_or_fetch_async), for a closure.
//! - [`take`](Cache::take), as in go-zero, where all who wait share one error.
//!
//! See [`Cache`] for the other operations and [`Builder`] for the options. Threads and tasks share one
//! cache, and it needs no async runtime. A [`Pool`] gives many caches one memory budget.
//!
//! # Features
//!
//! All are off by default, and the crate then pulls in no HTTP, TLS, serde or Redis code.
//!
//! | feature | adds |
//! | --- | --- |
//! | `loading` | `LoadingCache`, which owns its fetch and runs it in tokio tasks |
//! | `macros` | `#[memoize]`, which caches a function's results |
//! | `prometheus` | `prometheus::serve` and `prometheus::render`, which get the metrics to Prometheus |
//! | `serde` | `Config`, for options from a configuration file, and writing a [`Policy`] or the [`Stats`] |
//! | `snapshot` | `Cache::save` and `Cache::load`, for a warm restart |
//!
//! # Guarantees
//!
//! - No call sees an expired entry, and a timing wheel has it dropped even if there is no traffic.
//! - Limits are the whole cache's, and hold when `insert` returns. Up to 1,024 entries, LRU is exact.
//! - Callers that miss a key at once share one fetch. If it fails, stalls or is cancelled, another takes over.
//! - Once a write to a key has returned, a fetch that began before it is never stored.
//! - [`on_removal`](Builder::on_removal) is notified of each value once, with its true cause.
//! - Counts are exact, memory follows the live entries, and there is nothing to close.
//!
//! The repository's `docs/guarantees.md` says where each of these ends.

#![deny(unsafe_code)]
#![cfg_attr(docsrs, feature(doc_cfg))]

// Each module imports only from those that are listed after it.
#[cfg(feature = "macros")]
#[doc(hidden)]
mod memoize;

#[cfg(feature = "loading")]
mod loading;
#[cfg(feature = "prometheus")]
pub mod prometheus;
#[cfg(feature = "snapshot")]
mod snapshot;

mod api;

mod pool;

mod cache;

mod flight;

mod metrics;
mod record;

mod curve;

mod store;

mod background;
mod hash;
mod options;

mod policy;
mod scope;
mod stats;
mod sync;

#[cfg(test)]
mod tests;

pub use self::metrics::DURATION_BUCKETS;
#[cfg(feature = "serde")]
pub use api::Config;
pub use api::{
    Builder, Cache, Fetched, Iter, Lookup, Number, Op, OverflowError, Reservation, WeakCache,
};
pub use cache::{Cause, Removal};
#[cfg(feature = "macros")]
pub use collection_cache_macros::memoize;
pub use curve::CurvePoint;
pub use equivalent::Equivalent;
pub use hash::DefaultHashBuilder;
#[cfg(feature = "loading")]
pub use loading::{LoadError, LoadingBuilder, LoadingCache};
pub use options::ConfigError;
pub use policy::Policy;
pub use pool::Pool;
pub use record::{Recorded, Recording};
#[cfg(feature = "snapshot")]
pub use snapshot::{SnapshotError, SnapshotErrorKind};
pub use stats::Stats;
pub use timing_wheel::ManualClock;

/// What the other crates of this project need. It is not part of the stable interface.
#[doc(hidden)]
pub mod __private {
    pub use crate::flight::cycles::{Dependence, LoadId, Within, is_inside, is_inside_fetch};
    #[cfg(feature = "macros")]
    pub use crate::memoize::*;
    pub use crate::metrics::{DueTime, Durations, Figure, Figures, Reporter, Sample, Source};
}
