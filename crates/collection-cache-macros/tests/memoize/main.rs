//! `#[memoize]`, on functions as users write them.

#![deny(warnings)]

mod associated;
mod asynchronous;
mod bodies;
mod fields;
mod generics;
mod keys;
mod options;
mod patterns;
mod values;

use std::cell::Cell;

use collection_cache::Cache;

thread_local!(static RUNS: Cell<u32> = const { Cell::new(0) });

/// Counts a run of a body on this thread, and passes on its result.
fn ran<T>(result: T) -> T {
    RUNS.set(RUNS.get() + 1);
    result
}

/// How many bodies have run on this thread since the last call.
fn runs() -> u32 {
    RUNS.take()
}

/// Compiles only if the cache has these types.
fn typed<K, V>(cache: &'static Cache<K, V>) -> &'static Cache<K, V> {
    cache
}
