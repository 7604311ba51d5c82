//! The types that a fetch's result can have.

use std::sync::Arc;

pub(crate) use self::sealed::FetchResult;
use crate::cache::Answer;
use crate::flight::SharedError;

/// What the fetch of [`get_or_fetch`](crate::Cache::get_or_fetch) may return in a cache of `V`:
/// `V`, `Option<V>`, `Result<V, E>` or `Result<Option<V>, E>`, with any `E`.
#[diagnostic::on_unimplemented(
    message = "a cache of `{V}` cannot store what this fetch returns, which is `{Self}`",
    note = "return `{V}`, `Option<{V}>`, or a `Result` of either",
    note = "if the fetch is async, call `get_or_fetch_async`"
)]
pub trait Fetched<V>: FetchResult<V> {}

mod sealed {
    use super::{Answer, SharedError};

    pub trait FetchResult<V>: Sized {
        fn answer(&self) -> Answer<'_, V>;

        fn from_value(value: V) -> Self;

        /// Returns `None` if this type cannot say that there is no value.
        fn absent() -> Option<Self> {
            None
        }

        /// Returns `None` if this type does not take another caller's error, or one of that type.
        fn from_error(_: SharedError) -> Option<Self> {
            None
        }
    }
}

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

/// A result whose error all waiters share.
pub(crate) struct Shared<T, E>(pub(crate) Result<T, Arc<E>>);

impl<T, E> Shared<T, E> {
    pub(super) fn new(result: Result<T, E>) -> Self {
        Self(result.map_err(Arc::new))
    }
}

/// A fetch that can fail has one of these where it succeeds.
macro_rules! successes {
    ($($success:ty),*) => {$(
        impl<V> Fetched<V> for $success {}
        impl<V, E> Fetched<V> for Result<$success, E> {}

        impl<V, E> FetchResult<V> for Result<$success, E> {
            fn answer(&self) -> Answer<'_, V> {
                self.as_ref().map_or(Answer::Failure(None), FetchResult::answer)
            }

            fn from_value(value: V) -> Self {
                Ok(FetchResult::from_value(value))
            }

            fn absent() -> Option<Self> {
                FetchResult::<V>::absent().map(Ok)
            }
        }

        impl<V, E: Send + Sync + 'static> FetchResult<V> for Shared<$success, E> {
            fn answer(&self) -> Answer<'_, V> {
                let failure = |error: &Arc<E>| Answer::Failure(Some(error.clone()));
                self.0.as_ref().map_or_else(failure, FetchResult::answer)
            }

            fn from_value(value: V) -> Self {
                Self(Ok(FetchResult::from_value(value)))
            }

            fn absent() -> Option<Self> {
                FetchResult::<V>::absent().map(Self)
            }

            fn from_error(error: SharedError) -> Option<Self> {
                error.downcast().ok().map(|error| Self(Err(error)))
            }
        }
    )*};
}

successes!(V, Option<V>);
