//! What restoring a snapshot asks of a shard: to take an entry at no other's expense.

use super::{PendingRemovals, Shard};
use crate::context::Context;
use crate::curve::Event;
use crate::hash::{KeyHash, Tag};
use crate::limits::SizeChange;
use crate::meta::EntryMeta;
use crate::removal::Cause;

impl<K, V> Shard<K, V> {
    pub(crate) fn index(&self) -> usize {
        self.index as usize
    }
}

impl<K: Eq, V> Shard<K, V> {
    /// Records a use of an entry in the eviction order alone.
    pub(crate) fn promote(&mut self, cx: &Context<K, V>, tag: Tag) {
        let store = &mut self.table.store;
        store.touch(&cx.epoch, tag, |entry| entry.tag == tag);
    }

    /// Whether the key has neither a live value nor a load that is about to bring a fresh one.
    pub(crate) fn is_vacant(&mut self, cx: &Context<K, V>, tag: Tag, key: &K) -> bool {
        self.peek(cx, tag, key).is_none() && self.listings.find(tag, key).is_none()
    }

    /// Takes the offer if its key is vacant and there is room without an eviction.
    pub(crate) fn admit(
        &mut self,
        cx: &Context<K, V>,
        hash: KeyHash,
        offer: &mut Option<(K, V)>,
        meta: EntryMeta,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        let tag = hash.tag();
        let Some((key, _)) = offer.as_ref().filter(|it| self.is_vacant(cx, tag, &it.0)) else {
            return;
        };
        self.remove(cx, tag, key, Cause::Expired, out);

        if claim_room(cx, meta.weight)
            && let Some((key, value)) = offer.take()
        {
            self.sample(cx, tag, || Event::Write(meta));
            self.insert_new(cx, (hash, key, value), meta, true);
            out.should_split = self.should_split();
        }
    }
}

/// Counts one more entry, if that leaves the cache within its limits.
fn claim_room<K, V>(cx: &Context<K, V>, weight: u64) -> bool {
    let (mut claim, mut refund) = (SizeChange::default(), SizeChange::default());
    claim.gain(weight);
    refund.lose(weight);
    while cx.limits.has_room_for(claim) {
        if !cx.account(claim) {
            return true;
        }
        // Another shard claimed the room too. That may be a restore that also steps back, so try again.
        cx.account(refund);
    }
    false
}
