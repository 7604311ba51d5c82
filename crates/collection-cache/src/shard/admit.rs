//! What restoring a snapshot asks of a shard: to take an entry at no other's expense.

use super::{NewEntry, Old, PendingRemovals, Shard};
use crate::context::Context;
use crate::curve::Event;
use crate::hash::Tag;
use crate::limits::SizeChange;
use crate::removal::Cause;

impl<K: Eq, V> Shard<K, V> {
    /// Records a use of an entry in the eviction order alone.
    pub(crate) fn promote(&mut self, cx: &Context<K, V>, tag: Tag) {
        let store = &mut self.table.store;
        store.touch(&cx.epoch, tag, |entry| entry.tag == tag);
    }

    /// Whether the key has neither a live value nor a load that is about to bring a fresh one.
    pub(crate) fn is_vacant(&mut self, cx: &Context<K, V>, tag: Tag, key: &K) -> bool {
        self.peek(cx, tag, key).is_none() && self.loads.find(tag, key).is_none()
    }

    /// Takes the offer if its key is vacant and there is room without an eviction.
    pub(crate) fn admit(
        &mut self,
        cx: &Context<K, V>,
        offer: &mut Option<NewEntry<K, V>>,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        let Some(new) = (offer.as_ref()).filter(|it| self.is_vacant(cx, it.hash.tag(), &it.key))
        else {
            return;
        };
        self.remove(
            cx,
            new.hash.tag(),
            &new.key,
            Old::Unchecked,
            Cause::Expired,
            out,
        );

        if let Some(new) = offer.take_if(|it| claim_room(cx, it.meta.weight)) {
            self.sample(cx, new.hash.tag(), || Event::Write(new.meta));
            self.insert_new(cx, new, true);
            self.note_len();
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
