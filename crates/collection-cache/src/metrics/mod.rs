//! Publishing caches' figures: to the `metrics` recorder, as text, and as go-zero's line a minute.
//!
//! Lookups only add to their own counts. Twice a second one ticker for the whole process asks the caches
//! that have changed to report. The figures of caches that share a name add up to one set of series.
//!
//! All but `cache`, `failures` and `series` serves the Redis tier too.

mod cache;
mod due;
mod durations;
mod failures;
mod group;
mod reporter;
mod sample;
mod series;
#[cfg(feature = "prometheus")]
mod text;
mod ticker;

pub(crate) use self::cache::CacheReporter;
pub use self::due::DueTime;
pub use self::durations::DURATION_BUCKETS;
pub(crate) use self::durations::Durations;
pub(crate) use self::failures::FailureLog;
pub use self::group::{Figures, Source};
pub use self::reporter::Reporter;
pub use self::sample::{Figure, Sample};
pub(crate) use self::series::CacheFigures;
#[cfg(feature = "prometheus")]
pub(crate) use self::text::render;
