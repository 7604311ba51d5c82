//! What loading a snapshot asks of a shard: to take an entry at no other's expense.

use super::Shard;
use crate::curve::Event;
use crate::engine::{Change, Context};
use crate::hash::Tag;
use crate::removal::{Cause, Outbox};
use crate::store::{Entry, Policy};
use crate::terms::Terms;

impl<K, V> Shard<K, V> {
    pub(crate) fn policy(&self) -> Policy {
        self.store.policy()
    }

    /// Records a use of an entry in the eviction order alone.
    pub(crate) fn promote(&mut self, cx: &Context<K, V>, tag: Tag) {
        self.store.touch(&cx.epoch, tag, |entry| entry.tag == tag);
    }
}

impl<K: Eq, V> Shard<K, V> {
    /// Whether the key has neither a live value nor a fetch that is about to bring a fresh one.
    pub(crate) fn is_vacant(&mut self, cx: &Context<K, V>, tag: Tag, key: &K) -> bool {
        self.peek(cx, tag, key).is_none() && self.flights.get(tag, key).is_none()
    }

    /// Takes the offer if its key is vacant and there is room without an eviction.
    pub(crate) fn admit(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        offer: &mut Option<(K, V)>,
        terms: Terms,
        out: &mut Outbox<'_, K, V>,
    ) {
        let Some((key, _)) = offer.as_ref().filter(|it| self.is_vacant(cx, tag, &it.0)) else {
            return;
        };
        self.remove(cx, tag, key, Cause::Expired, out);

        if claim_room(cx, terms.weight)
            && let Some((key, value)) = offer.take()
        {
            self.sample(cx, tag, || Event::Write(terms));
            let mut entry = Entry::new(tag, key, value);
            self.ledger.open(cx, &mut entry, terms);
            self.store.insert(&cx.epoch, entry, true);
            self.peak = self.peak.max(self.store.len());
        }
    }
}

/// Counts one more entry, if that leaves the cache within its limits.
fn claim_room<K, V>(cx: &Context<K, V>, weight: u64) -> bool {
    let (mut claim, mut refund) = (Change::default(), Change::default());
    claim.gain(weight);
    refund.lose(weight);
    while !cx.budget.lacks_room_for(claim) {
        if !cx.account(claim) {
            return true;
        }
        // Another shard claimed it too. That may be a load that also steps back, so look again.
        cx.account(refund);
    }
    false
}
