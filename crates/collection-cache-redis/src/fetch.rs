//! The form in which each mode gets a caller's fetch.

use std::sync::Arc;

/// The values that a fetch has found, or its error.
pub(crate) type Fetched<T, E> = Result<Vec<(String, T)>, Arc<E>>;

/// Fetches the keys that it is given. The fetch has been wrapped to be counted.
pub(crate) trait Fetch<T, E>: FnMut(Vec<String>) -> Self::Future {
    type Future: Future<Output = Fetched<T, E>>;
}

impl<T, E, Fut: Future<Output = Fetched<T, E>>, F: FnMut(Vec<String>) -> Fut> Fetch<T, E> for F {
    type Future = Fut;
}
