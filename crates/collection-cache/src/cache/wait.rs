//! A caller that waits for another's fetch.

use std::future::poll_fn;

use super::Core;
use super::counts::CountAs;
use crate::flight::cycles::LoadId;
use crate::flight::{Reply, Ticket};
use crate::hash::KeyHash;

/// If it leaves an open load, the next waiter is woken. So one that starts over keeps it until it has had its
/// chance to take over.
pub(crate) struct Waiter<'a, K, V> {
    pub(super) core: &'a Core<K, V>,
    pub(super) hash: KeyHash,
    pub(super) load: LoadId,
    /// This is `None` once it has left.
    pub(super) ticket: Option<Ticket<V>>,
    /// How its lookup is counted when it is dropped, as by an error, a panic or a cancelled future.
    pub(crate) count_as: CountAs,
}

impl<K, V> Waiter<'_, K, V> {
    /// The reply if there is one, and how many more failed fetches the caller will wait through.
    pub(crate) fn reply(&self) -> impl Future<Output = (Option<Reply<V>>, u64)> {
        let ticket = self.ticket.as_ref().expect("the waiter has not left");
        poll_fn(|context| ticket.poll(context))
    }

    /// Ends the wait of a caller that has looked the key up again, which is counted instead.
    pub(crate) fn end_uncounted(mut self) {
        self.count_as = CountAs::Nothing;
    }

    /// Gives up its place, for a caller that will not come back at once.
    pub(crate) fn leave(&mut self) {
        self.end(CountAs::Nothing);
    }

    fn end(&mut self, count_as: CountAs) {
        let (tag, has_left) = (self.hash.tag(), self.ticket.take().is_none());
        let (mut load, _wakeups);
        let Some(mut locked) = self.core.lock_in_drop(self.hash) else {
            return;
        };
        load = (!has_left)
            .then(|| locked.guard.loads.remove(tag, self.load))
            .flatten();
        _wakeups = load.as_ref().and_then(|it| it.pass_on());
        if let Some(load) = load.take_if(|it| it.goes_on()) {
            locked.guard.loads.insert(load);
        }
        self.core.count_locked_lookup(&locked.guard, tag, count_as);
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        self.end(self.count_as);
    }
}
