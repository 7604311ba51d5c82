//! The types that a fetch's result can have.

use std::any::Any;
use std::sync::Arc;

pub(crate) use self::sealed::FetchResult;
use crate::cache::Answer;

/// What the fetch of [`get_or_fetch`](crate::Cache::get_or_fetch) may return in a cache of `V`:
/// `V`, `Option<V>`, `Result<V, E>` or `Result<Option<V>, E>`, with any `E`.
#[diagnostic::on_unimplemented(
    message = "a cache of `{V}` cannot store what this fetch returns, which is `{Self}`",
    note = "return `{V}`, `Option<{V}>`, or a `Result` of either",
    note = "if the fetch is async, call `get_or_fetch_async`"
)]
pub trait Fetched<V>: FetchResult<V> {}

mod sealed {
    use std::any::Any;
    use std::sync::Arc;

    use crate::cache::Answer;

    pub trait FetchResult<V>: Sized {
        fn answer(&self) -> Answer<'_, V>;

        fn from_value(value: V) -> Self;

        /// Returns `None` if this type cannot say that there is no value.
        fn absent() -> Option<Self> {
            None
        }

        /// Returns `None` if this type does not take another caller's error, or one of that type.
        fn from_error(_: Arc<dyn Any + Send + Sync>) -> Option<Self> {
            None
        }
    }
}

impl<V> Fetched<V> for V {}
impl<V> Fetched<V> for Option<V> {}
impl<V, E> Fetched<V> for Result<V, E> {}
impl<V, E> Fetched<V> for Result<Option<V>, E> {}

impl<V> FetchResult<V> for V {
    fn answer(&self) -> Answer<'_, V> {
        Answer::Value(self)
    }

    fn from_value(value: V) -> Self {
        value
    }
}

impl<V> FetchResult<V> for Option<V> {
    fn answer(&self) -> Answer<'_, V> {
        self.as_ref().map_or(Answer::Absent, Answer::Value)
    }

    fn from_value(value: V) -> Self {
        Some(value)
    }

    fn absent() -> Option<Self> {
        Some(None)
    }
}

impl<V, E> FetchResult<V> for Result<V, E> {
    fn answer(&self) -> Answer<'_, V> {
        self.as_ref().map_or(Answer::Failure(None), Answer::Value)
    }

    fn from_value(value: V) -> Self {
        Ok(value)
    }
}

impl<V, E> FetchResult<V> for Result<Option<V>, E> {
    fn answer(&self) -> Answer<'_, V> {
        self.as_ref()
            .map_or(Answer::Failure(None), <Option<V> as FetchResult<V>>::answer)
    }

    fn from_value(value: V) -> Self {
        Ok(Some(value))
    }

    fn absent() -> Option<Self> {
        Some(Ok(None))
    }
}

/// The result of a `take`, whose error all waiters share.
pub(super) struct SharedResult<V, E>(pub(super) Result<V, Arc<E>>);

impl<V, E> SharedResult<V, E> {
    #[inline]
    pub(super) fn new(result: Result<V, E>) -> Self {
        Self(result.map_err(Arc::new))
    }
}

impl<V, E: Send + Sync + 'static> FetchResult<V> for SharedResult<V, E> {
    fn answer(&self) -> Answer<'_, V> {
        match &self.0 {
            Ok(value) => Answer::Value(value),
            Err(error) => Answer::Failure(Some(error.clone())),
        }
    }

    fn from_value(value: V) -> Self {
        Self(Ok(value))
    }

    fn from_error(error: Arc<dyn Any + Send + Sync>) -> Option<Self> {
        error.downcast().ok().map(|error| Self(Err(error)))
    }
}

/// One key's result in a batch.
pub(crate) struct KeyResult<V, E>(pub(crate) Result<Option<V>, Arc<E>>);

impl<V, E: Send + Sync + 'static> FetchResult<V> for KeyResult<V, E> {
    fn answer(&self) -> Answer<'_, V> {
        match &self.0 {
            Ok(value) => FetchResult::<V>::answer(value),
            Err(error) => Answer::Failure(Some(error.clone())),
        }
    }

    fn from_value(value: V) -> Self {
        Self(Ok(Some(value)))
    }

    fn absent() -> Option<Self> {
        Some(Self(Ok(None)))
    }

    fn from_error(error: Arc<dyn Any + Send + Sync>) -> Option<Self> {
        error.downcast().ok().map(|error| Self(Err(error)))
    }
}
