//! Runs many calls together, so that they share their round trips.

use futures_util::future::join_all;

/// How many calls of a batch are in flight together, and so share their round trips.
pub(crate) const PIPELINE: usize = 512;

/// Runs `call` on each item, many at a time. Calls that are in flight together are written to
/// their connections back to back, while each follows its own redirects.
pub(crate) async fn pipelined<I, F: Future>(
    items: Vec<I>,
    call: impl Fn(I) -> F,
) -> Vec<F::Output> {
    let mut results = Vec::with_capacity(items.len());
    let mut items = items.into_iter();
    while items.len() > 0 {
        let batch = join_all(items.by_ref().take(PIPELINE).map(&call));
        results.extend(batch.await);
    }
    results
}
