//! A shard's map and eviction order, which is all that differs between the policies.
//!
//! A store never hashes or compares keys. It is given a [`Tag`] and a test for the entry wanted.
//!
//! Each entry has a *slot*: a small number that it keeps until it leaves or the store is rebuilt.
//! The shard keeps an entry's timer and its other metadata by that number.

mod adaptive;
mod deadlines;
mod entry;
mod ghosts;
mod hot;
mod list;
mod lru;
mod slab;
mod slots;
mod usage;

use self::adaptive::Adaptive;
pub(crate) use self::entry::{BLOCK, Candidates, Entry};
use self::lru::Lru;
use crate::cost::CostClass;
use crate::epoch::Epoch;
use crate::hash::Tag;
use crate::meta::EntryMeta;
use crate::policy::Policy;

const NOT_SHARED: &str = "`parallel_reads` is refused under LRU";

/// Its layout is fixed so that telling the two apart takes one comparison.
#[repr(u8)]
pub(crate) enum Store<K, V> {
    Lru(Lru<K, V>),
    Adaptive(Adaptive<K, V>),
}

macro_rules! either {
    ($self:ident, $store:ident => $body:expr) => {
        match $self {
            Store::Lru($store) => $body,
            Store::Adaptive($store) => $body,
        }
    };
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(policy: Policy) -> Self {
        match policy {
            Policy::Lru => Self::Lru(Lru::with_capacity(0)),
            Policy::Adaptive => Self::Adaptive(Adaptive::new(false)),
            Policy::CostAware => Self::Adaptive(Adaptive::new(true)),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        either!(self, store => store.len())
    }

    /// Finds an entry and its slot, with no effect on the order.
    #[inline]
    pub(crate) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        either!(self, store => store.find(tag, wanted))
    }

    /// Finds an entry and its slot, and records a use of it.
    #[inline(always)]
    pub(crate) fn touch(
        &mut self,
        epoch: &Epoch,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        match self {
            Self::Lru(store) => store.touch(epoch, tag, wanted),
            Self::Adaptive(store) => store.touch(tag, wanted),
        }
    }

    /// As [`find`](Self::find), through a shared reference.
    #[inline(always)]
    pub(crate) fn find_shared(
        &self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &Entry<K, V>)> {
        match self {
            Self::Lru(_) => unreachable!("{NOT_SHARED}"),
            Self::Adaptive(store) => store.find_shared(tag, wanted),
        }
    }

    /// Records a use of an entry through a shared reference. Returns `false` if that would change the order,
    /// and so is left to [`touch_slot`](Self::touch_slot).
    #[inline(always)]
    pub(crate) fn touch_shared(&self, entry: &Entry<K, V>) -> bool {
        matches!(self, Self::Adaptive(store) if store.touch_if_hot(entry))
    }

    pub(crate) fn touch_slot(&mut self, slot: u32, times: u64) {
        match self {
            Self::Lru(_) => unreachable!("{NOT_SHARED}"),
            Self::Adaptive(store) => store.touch_slot(slot, times),
        }
    }

    /// Adds an entry whose key is absent, and returns its slot. `had_room` says that no other entry
    /// has to go for it.
    #[inline]
    pub(crate) fn insert(
        &mut self,
        epoch: &Epoch,
        entry: Entry<K, V>,
        meta: &EntryMeta,
        had_room: bool,
    ) -> u32 {
        match self {
            Self::Lru(store) => store.insert(epoch, entry),
            Self::Adaptive(store) => store.insert(entry, meta, had_room),
        }
    }

    #[inline]
    pub(crate) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, Entry<K, V>)> {
        either!(self, store => store.remove(tag, wanted))
    }

    /// Takes out the candidate that the policy values least.
    #[inline]
    pub(crate) fn evict(&mut self, candidates: Candidates<'_>) -> Option<(u32, Entry<K, V>)> {
        either!(self, store => store.evict(candidates))
    }

    /// Starts to bring in from memory what the next [`evict`](Self::evict) will need, and returns the
    /// likely victim's slot. With many shards, that eviction is a good while off.
    #[inline]
    pub(crate) fn prepare_eviction(&self) -> Option<u32> {
        either!(self, store => store.prepare_eviction())
    }

    /// How ready this store is to give up one of its `count` candidates. Of a cache's stores, the
    /// one with the highest score should.
    pub(crate) fn eviction_score(
        &mut self,
        epoch: &Epoch,
        weights: Option<&[u64]>,
        count: usize,
    ) -> u64 {
        match self {
            Self::Lru(store) => store.age_of_oldest(epoch, weights).into(),
            // Keys spread evenly over the shards, so room should too.
            Self::Adaptive(_) => count as u64,
        }
    }

    pub(crate) fn cost_of(&self, slot: u32) -> CostClass {
        match self {
            Self::Lru(_) => CostClass::TYPICAL,
            Self::Adaptive(store) => store.cost_of(slot),
        }
    }

    #[inline]
    pub(crate) fn set_cost(&mut self, slot: u32, meta: &EntryMeta, old_weight: u64) {
        if let Self::Adaptive(store) = self {
            store.set_cost(slot, meta, old_weight);
        }
    }

    /// This must follow any change that makes an entry's deadline earlier.
    #[inline]
    pub(crate) fn note_deadline(&mut self, slot: u32, deadline: u64) {
        if let Self::Lru(store) = self {
            store.note_deadline(slot, deadline);
        }
    }

    /// Takes out the entries of a block whose deadline is `now` or earlier. Returns a time after `now`
    /// that is no later than any deadline left in it. `earliest` was that time until this call.
    pub(crate) fn expire_block(
        &mut self,
        block: usize,
        earliest: u64,
        now: u64,
        expired: impl FnMut(u32, Entry<K, V>),
    ) -> u64 {
        match self {
            Self::Lru(store) => store.expire_block(block, earliest, now, expired),
            Self::Adaptive(store) => store.expire_block(block, now, expired),
        }
    }

    /// The entries and their slots, from the next to be evicted to the last. With costs, cheap hot entries come
    /// before dear ones whatever their age.
    pub(crate) fn iter(&self) -> Box<dyn Iterator<Item = (u32, &Entry<K, V>)> + '_> {
        either!(self, store => Box::new(store.iter()))
    }

    /// Hands over the entries and their slots, the oldest first.
    pub(crate) fn drain(mut self, each: impl FnMut(u32, Entry<K, V>)) {
        let this = &mut self;
        either!(this, store => store.drain(each));
    }

    /// Moves the entries, in their order, to tables with no spare room. `moved` is given the old slot and the
    /// deadline for each new slot, from 0 up. Returns the old tables, which are only to be dropped.
    pub(crate) fn rebuild(&mut self, moved: impl FnMut(u32, u64)) -> Self {
        match self {
            Self::Lru(store) => Self::Lru(store.rebuild(moved)),
            Self::Adaptive(store) => Self::Adaptive(store.rebuild(moved)),
        }
    }
}

#[cfg(test)]
impl<K: Eq, V> Store<K, V> {
    /// Checks that the order and the map hold the same entries. `timer_of` gives a slot's timer.
    pub(crate) fn audit(&mut self, timer_of: impl Fn(u32) -> u64) {
        let entries: Vec<_> = self.iter().collect();
        assert_eq!(entries.len(), self.len());
        for (index, (slot, entry)) in entries.iter().enumerate() {
            let mut others = entries[..index].iter();
            let is_distinct = others.all(|it| it.0 != *slot && it.1.key != entry.key);
            assert!(is_distinct, "a key or a slot twice");
            assert!(timer_of(*slot) <= entry.deadline, "a late timer");
        }
        let places = entries.iter().map(|&(_, it)| (it.tag, &raw const *it));
        for (tag, address) in Vec::from_iter(places) {
            let found = self.find(tag, |it| std::ptr::eq(it, address));
            assert!(found.is_some(), "not in the map");
        }
        match self {
            Self::Lru(store) => store.audit(timer_of),
            Self::Adaptive(store) => store.audit(),
        }
    }
}
