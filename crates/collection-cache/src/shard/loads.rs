//! A shard's part in loads: who leads one, and what is stored and counted when it ends.

use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::Shard;
use super::listings::Listing;
use super::table::has;
use crate::context::Context;
use crate::flight::{Flight, LoadId};
use crate::hash::{KeyHash, Tag};
use crate::meta::after;

/// After a refresh that brought no value, the old one is served this long before the next attempt.
const REFRESH_RETRY: Duration = Duration::from_secs(1);

/// What a leader needs to end its load.
#[derive(Clone, Copy)]
pub(crate) struct LoadTicket {
    pub(crate) hash: KeyHash,
    id: LoadId,
    /// The fetch that this leader runs.
    pub(crate) fetch: LoadId,
    /// How many takeovers came before this leader.
    pub(crate) generation: u64,
}

impl LoadTicket {
    /// A ticket for a load that no shard lists, and whose value is therefore not stored.
    #[inline]
    pub(crate) fn unlisted(hash: KeyHash, batch: Option<LoadId>) -> Self {
        let id = LoadId::new();
        Self {
            hash,
            id,
            fetch: batch.unwrap_or(id),
            generation: 0,
        }
    }
}

pub(crate) enum JoinResult {
    Leader(LoadTicket),
    Waiter(Arc<Flight>),
}

/// What a load's listing held when it ended.
pub(crate) struct Unlisted<K> {
    /// This is `None` if a write has revoked the load.
    pub(crate) key: Option<K>,
    pub(crate) flight: Option<Arc<Flight>>,
}

impl<K, V> Shard<K, V> {
    /// Lists a new load of the key, takes over one that has stalled, or else joins the one under way.
    /// `batch` is the caller's fetch, if that is for several keys.
    #[inline]
    pub(crate) fn join_load<Q>(
        &mut self,
        cx: &Context<K, V>,
        (hash, key): (KeyHash, &Q),
        batch: Option<LoadId>,
    ) -> JoinResult
    where
        Q: Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let ticket = LoadTicket::unlisted(hash, batch);
        if let Some(listing) = self.listings.find(hash.tag(), key) {
            return join_listed(cx, listing, ticket);
        }
        self.listings.insert(Listing {
            id: ticket.id,
            hash,
            key: Some(key.to_owned().into()),
            fetch: ticket.fetch,
            stalls_at: after(&cx.clock, cx.load_patience),
            flight: None,
        });
        JoinResult::Leader(ticket)
    }

    /// Ends a load that has an answer. Both parts are `None` if another leader's answer came first.
    #[inline]
    pub(crate) fn unlist_load(&mut self, ticket: LoadTicket) -> Unlisted<K> {
        let listing = self.listings.remove(ticket.hash.tag(), ticket.id);
        let (key, flight) = listing.map_or((None, None), |it| (it.key, it.flight));
        Unlisted { key, flight }
    }

    /// Counts out a leader that has no answer, and says whether it was the last. Only then does the
    /// load end and give up its key.
    pub(crate) fn resign_load(&mut self, ticket: LoadTicket) -> (Unlisted<K>, bool) {
        let Some(listing) = self.listings.remove(ticket.hash.tag(), ticket.id) else {
            let (key, flight) = (None, None);
            return (Unlisted { key, flight }, true);
        };
        // This happens under the shard's lock, so nobody takes over between the count and the removal.
        let flight = listing.flight.clone();
        if flight.as_ref().is_none_or(|it| it.resign(ticket.fetch)) {
            let key = listing.key;
            return (Unlisted { key, flight }, true);
        }
        self.listings.insert(listing);
        (Unlisted { key: None, flight }, false)
    }

    /// Lets the old value be served for a while before the next attempt to refresh it. `key` is what
    /// [`resign_load`](Self::resign_load) gave.
    pub(crate) fn put_off_refresh(
        &mut self,
        cx: &Context<K, V>,
        ticket: LoadTicket,
        key: Option<&K>,
    ) where
        K: Eq,
    {
        let tag = ticket.hash.tag();
        if let Some(key) = key.or_else(|| self.listings.key_of(tag, ticket.id))
            && let Some((slot, _)) = self.table.store.find(tag, has(key))
            && let Some(columns) = &mut self.table.columns
        {
            columns.put_off_refresh(slot, cx.clock.after(REFRESH_RETRY));
        }
    }

    /// Keeps the key's load, if it has one, from being stored or joined.
    #[inline]
    pub(crate) fn revoke_load(&mut self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) {
        self.listings.revoke(tag, key);
    }
}

#[inline(never)]
fn join_listed<K, V>(
    cx: &Context<K, V>,
    listing: &mut Listing<K>,
    ticket: LoadTicket,
) -> JoinResult {
    let new_flight = || Flight::new(listing.fetch, listing.stalls_at);
    let flight = listing.flight.get_or_insert_with(new_flight);
    match flight.take_over_if_stalled(&cx.clock, cx.load_patience, ticket.fetch) {
        None => JoinResult::Waiter(flight.clone()),
        Some(generation) => JoinResult::Leader(LoadTicket {
            id: listing.id,
            generation,
            ..ticket
        }),
    }
}
