use std::sync::Arc;

use crate::{AsError, ErrorChain};

/// Why an operation on a [`TieredCache`](crate::TieredCache) failed. It never holds a password or a key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option of the builder is wrong. The message names the option and the mend.
    #[error("invalid cache configuration: {0}")]
    Config(String),

    /// Redis did not answer in time or cannot serve at present, the `credentials` provider has
    /// failed, or a deletion that is being retried would undo the call. The cache recovers by itself.
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),

    /// Redis answered with an error: a wrong password, a missing permission, a full server, or a
    /// `take` of a key that holds a hash, a list or the like.
    #[error("Redis refused: {0}")]
    Refused(String),

    /// The server or proxy has no client tracking, so a local tier could not follow it.
    #[error(
        "Redis refused client tracking ({0}); allow `HELLO 3`, `CLIENT TRACKING` and \
         `CLIENT CACHING`, leave out `local_limit`, or accept briefly stale local copies with \
         `without_tracking(local_ttl)`"
    )]
    TrackingRefused(String),

    /// The [`Encoding`](crate::Encoding) cannot represent the value. It was not written.
    #[error("the value does not fit the encoding: {0}")]
    Encoding(String),

    /// The value is over the [`size_limit`](crate::Builder::size_limit). It was not written.
    #[error("a value of {size} bytes is over the `size_limit` of {limit}")]
    TooLarge {
        /// The value's size in bytes, before any compression.
        size: usize,
        /// The limit in bytes.
        limit: usize,
    },

    /// [`increment`](crate::TieredCache::increment) met a value that is not an `i64`, or the sum
    /// would overflow. The value is unchanged.
    #[error("the value is not a 64-bit integer, or the sum would overflow")]
    NotAnInteger,

    /// A write or removal was not confirmed, for the cause inside. The cache keeps trying to delete
    /// the key, and until then this process does not serve it from cache.
    #[error("the invalidation is being retried: {0}")]
    InvalidationPending(Box<Error>),

    /// A write or removal was not confirmed, for the cause inside, and the queue of retries is at
    /// its [`pending_limit`](crate::Builder::pending_limit). This process does not serve the key
    /// from cache, but others may. Repeating the call is up to the caller.
    #[error("the invalidation failed and is not retried, as `pending_limit` is reached: {0}")]
    InvalidationDropped(Box<Error>),
}

impl Error {
    pub(crate) fn config(cause: impl ToString) -> Self {
        Self::Config(cause.to_string())
    }
}

/// Why a [`take`](crate::TieredCache::take) failed.
///
/// Its message includes the fetch's. As `E` need not be an error type, it has no `source`: call
/// [`with_causes`](Self::with_causes) before `?` turns it into an `anyhow::Error` or the like.
#[derive(Debug, thiserror::Error)]
pub enum TakeError<E> {
    /// The fetch failed. Every caller in this process that waited for it shares the error.
    #[error("the fetch failed: {0:#}")]
    Fetch(Arc<E>),

    /// Redis could not be read, so nothing was fetched.
    #[error(transparent)]
    Cache(#[from] Error),
}

impl<E> TakeError<E> {
    /// The same error, whose `source` is the fetch's error or the cache's [`Error`].
    ///
    /// ```
    /// # use collection_cache_redis::{TakeError, TieredCache};
    /// # async fn query() -> std::io::Result<Option<u32>> { Err(std::io::ErrorKind::TimedOut.into()) }
    /// async fn price(cache: &TieredCache) -> anyhow::Result<Option<u32>> {
    ///     Ok(cache.take("price", query).await.map_err(TakeError::with_causes)?)
    /// }
    ///
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// # let cache = TieredCache::builder().connect().await?;
    /// let error = price(&cache).await.unwrap_err();
    /// assert!(error.chain().any(|cause| cause.is::<std::io::Error>()));
    /// # Ok(()) }
    /// ```
    pub fn with_causes<Kind>(self) -> ErrorChain
    where
        E: AsError<Kind> + std::fmt::Display,
    {
        let message = self.to_string();
        match self {
            Self::Fetch(error) => ErrorChain::new(message, error),
            Self::Cache(error) => ErrorChain::new(message, Arc::new(error)),
        }
    }
}

impl<E> Clone for TakeError<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Fetch(error) => Self::Fetch(Arc::clone(error)),
            Self::Cache(error) => Self::Cache(error.clone()),
        }
    }
}
