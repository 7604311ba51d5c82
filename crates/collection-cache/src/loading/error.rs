//! Why a load gave no answer.

use std::fmt;
use std::sync::Arc;

/// Why a [`LoadingCache`](super::LoadingCache) could not tell whether a key has a value.
///
/// It is a `std::error::Error` even if `E` is not, so `?` takes it with `E` = `anyhow::Error` too. For that reason it
/// has no `source`: the causes are those of the error in [`Fetch`](Self::Fetch).
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The fetch's error, which all its callers share.
    Fetch(Arc<E>),
    /// The [`timeout`](super::LoadingBuilder::timeout) has passed.
    TimedOut,
    /// The fetch has panicked, or a closure of the cache has on its value.
    Panicked,
    /// The fetch's runtime has shut down.
    Cancelled,
    /// The key's fetch needs the key's own value.
    Cycle,
}

impl<E> Clone for LoadError<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Fetch(error) => Self::Fetch(error.clone()),
            Self::TimedOut => Self::TimedOut,
            Self::Panicked => Self::Panicked,
            Self::Cancelled => Self::Cancelled,
            Self::Cycle => Self::Cycle,
        }
    }
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fetch(error) => return write!(f, "the cache's fetch failed: {error:#}"),
            Self::TimedOut => "the cache's load timed out",
            Self::Panicked => "the cache's fetch panicked",
            Self::Cancelled => "the runtime of the cache's fetch shut down",
            Self::Cycle => "the cache's fetch of a key needs that key's own value",
        })
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for LoadError<E> {}
