//! A caller that has missed: its key, its options, and its wait for a load that another leads.

use std::future::poll_fn;
use std::time::Duration;

use equivalent::Equivalent;
use timing_wheel::Clock;

use super::Core;
use super::counts::CountAs;
use crate::flight::cycles::LoadId;
use crate::flight::{Reply, Ticket};
use crate::hash::{Hashed, KeyHash};
use crate::options::Options;

/// A borrowed key from which a load can make an owned one.
pub(crate) trait LoadKey<K>: Hashed<K> {
    fn owned(self) -> K;
}

impl<K, Q: Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized> LoadKey<K> for (KeyHash, &Q) {
    fn owned(self) -> K {
        self.1.to_owned().into()
    }
}

/// The test of whether a value is usable, for a caller that accepts every value.
pub(crate) fn accept_any<V>(_: &V) -> bool {
    true
}

/// How a caller takes part in loads.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    /// The id of a batch's one fetch. Without it, each load's fetch has the load's id.
    pub(crate) batch: Option<LoadId>,
    /// Whether the fetch is counted and timed with this load. In a batch that is so for the first key alone, and a
    /// `LoadingCache` counts its fetch when that starts.
    pub(crate) counts_fetch: bool,
    /// Whether it wants the value. Otherwise it only starts a refresh.
    pub(crate) is_lookup: bool,
    /// Whether it waits for another's refresh, rather than take the value that is due.
    pub(crate) waits_for_refresh: bool,
    /// The nanoseconds after which others may take over a load that it has begun.
    pub(crate) patience: u64,
    /// How many more failed fetches it will wait through.
    pub(crate) failures_left: u64,
}

impl Caller {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            batch: None,
            counts_fetch: true,
            is_lookup: true,
            waits_for_refresh: false,
            patience: Clock::nanos(options.load_patience.unwrap_or(Duration::from_secs(30))),
            failures_left: options.max_failed_waits.unwrap_or(1).into(),
        }
    }
}

/// A caller that waits for another's fetch. If it leaves an open load, the next waiter is woken. So one that starts over
/// keeps this until it has had its chance to take over.
pub(crate) struct Waiter<'a, K, V> {
    pub(crate) core: &'a Core<K, V>,
    pub(crate) hash: KeyHash,
    pub(crate) caller: Caller,
    /// This is `None` once it has left.
    pub(super) ticket: Option<(LoadId, Ticket<V>)>,
    /// How its lookup is counted when it is dropped, as by an error, a panic or a cancelled future.
    pub(crate) count_as: CountAs,
}

impl<K, V> Waiter<'_, K, V> {
    /// With no reply, the caller is to look its key up again.
    pub(crate) async fn reply(&mut self) -> Option<Reply<V>> {
        let (_, ticket) = self.ticket.as_ref()?;
        poll_fn(|context| ticket.poll(context, &mut self.caller.failures_left)).await
    }

    /// Gives up its place, and counts its lookup so.
    pub(crate) fn leave(&mut self, count_as: CountAs) {
        let id = self.ticket.take().map(|it| it.0);
        let (mut load, _wakeups);
        let Some(mut locked) = self.core.lock_in_drop(self.hash) else {
            return;
        };
        load = id.and_then(|id| locked.table.loads.remove(self.hash.tag(), id));
        _wakeups = load.as_ref().and_then(|it| it.pass_on());
        locked.table.loads.put_back(&mut load);
        self.core.count_lookup(&locked.table, self.hash, count_as);
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        self.leave(self.count_as);
    }
}
