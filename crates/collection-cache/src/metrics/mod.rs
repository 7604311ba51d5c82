//! Publishing caches' figures: to the `metrics` recorder, as text, and as go-zero's line a minute.
//!
//! Lookups only add to their own counts. Twice a second one ticker for the whole process asks the caches
//! that have changed to report. The figures of caches that share a name add up to one set of series.
//!
//! All but `failures`, `minute` and `series` serves the Redis tier too.

mod durations;
mod failures;
mod group;
mod minute;
mod sample;
mod series;
#[cfg(feature = "prometheus")]
mod text;
mod ticker;

pub use self::durations::{DURATION_BUCKETS, Durations};
pub(crate) use self::failures::FailureLog;
pub use self::group::{Figures, Source};
pub(crate) use self::minute::LastMinute;
pub use self::sample::{Figure, Sample};
pub(crate) use self::series::CacheFigures;
#[cfg(feature = "prometheus")]
pub(crate) use self::text::render;
pub use self::ticker::{DueTime, Reporter};
