//! Limits how many fetches run at once whose results will not be stored.

use std::pin::pin;

use collection_cache::__private::{Dependence, LoadId, Within};
use tokio::sync::Semaphore;

pub(super) struct FetchLimit {
    permits: Semaphore,
    /// Stands for all the fetches that hold a permit, so that a wait for one can be part of a cycle.
    holders: LoadId,
}

impl FetchLimit {
    pub fn new(permits: usize) -> Self {
        Self {
            permits: Semaphore::new(permits.min(Semaphore::MAX_PERMITS)),
            holders: LoadId::new(),
        }
    }

    /// A fetch needs no permit of its own if one that has a permit encloses it or waits for it.
    pub async fn run<Fut: Future>(&self, fetch: impl FnOnce() -> Fut) -> Fut::Output {
        let _permit = match Dependence::on(&[self.holders]) {
            Some(_waiting) => self.permits.acquire().await.ok(),
            None => None,
        };
        Within(self.holders, pin!(async { fetch().await })).await
    }
}
