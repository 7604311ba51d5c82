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
    pub(super) failed_waits: u64,
}

impl<K, V: Clone + 'static> Waiter<'_, K, V> {
    /// The other caller's result. If there is none that suits this caller, it must start over, and this
    /// lookup is not counted.
    pub(super) async fn reply<T: FetchResult<V>>(
        &mut self,
        usable: &mut impl FnMut(&V) -> bool,
    ) -> Option<T> {
        let wait = &self.wait;
        let outcome = poll_fn(|context| wait.poll(context)).await;
        let has_succeeded = matches!(outcome, Outcome::Value(_) | Outcome::Absent);
        let result = match outcome {
            Outcome::Value(value) => {
                let value = value
                    .downcast_ref::<V>()
                    .expect("a cache has one type of value");
                let result = usable(value).then(|| T::from_value(value.clone()));
                self.lookup.count_as = CountAs::SharedLoad;
                result
            }
            Outcome::Error(error) => T::from_error(error),
            Outcome::Absent => T::absent(),
            Outcome::Retry => None,
        };
        if result.is_none() {
            // An answer that is of no use to this caller has failed it too.
            self.failed_waits += self.wait.failures() + u64::from(has_succeeded);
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
