//! A caller that waits for another's fetch.

use std::future::poll_fn;

use super::fetched::FetchResult;
use super::lookup::{CountAs, LookupGuard};
use crate::waiters::{Outcome, Wait};

/// If it is dropped while its load is open, the next waiter is woken. So one that starts over keeps it
/// until it has had its chance to take over.
pub(crate) struct Waiter<'a, K, V> {
    pub(super) wait: Wait,
    pub(super) lookup: LookupGuard<'a, K, V>,
}

impl<K, V: Clone + 'static> Waiter<'_, K, V> {
    /// The other caller's result. If there is none that suits this caller, it must start over, and this
    /// lookup is not counted.
    pub(super) async fn reply<T: FetchResult<V>>(&mut self) -> Option<T> {
        let wait = &self.wait;
        let result = match poll_fn(|context| wait.poll(context)).await {
            Outcome::Value(value) => {
                let value = value
                    .downcast_ref::<V>()
                    .expect("a cache has one type of value");
                let result = T::from_value(value.clone());
                self.lookup.count_as = CountAs::SharedLoad;
                Some(result)
            }
            Outcome::Error(error) => T::from_error(error),
            Outcome::Absent => T::absent(),
            Outcome::Retry => None,
        };
        if result.is_none() {
            self.lookup.count_as = CountAs::Nothing;
        }
        result
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        if self.wait.leave() {
            let LookupGuard { engine, hash, .. } = self.lookup;
            engine
                .lock(hash)
                .end_if_deserted(hash.tag(), &self.wait.waiters);
        }
    }
}
