//! A shard's map and eviction order, which is all that differs between the policies.
//!
//! A store never hashes or compares keys. It is given a [`Tag`] and a test for the entry wanted.
//!
//! Each entry has a *slot*: a small number that it keeps until it leaves or the store is rebuilt.
//! The shard keeps an entry's timer and its other metadata by that number.

mod adaptive;
mod cost;
mod entry;
mod epoch;
mod ghosts;
mod hot;
mod index;
mod lru;
mod meta;
mod queue;
mod slab;

use std::sync::Arc;

use self::adaptive::Adaptive;
pub(crate) use self::cost::{CostClass, Price};
pub(crate) use self::entry::{BLOCK, Entry};
pub(crate) use self::epoch::Epoch;
use self::lru::Lru;
pub(crate) use self::meta::{Meta, Refresh};
pub(crate) use self::slab::put_in_slot;
use crate::hash::Tag;
use crate::policy::Policy;

/// The layout is fixed so that telling the two apart takes one comparison.
#[repr(u8)]
pub(crate) enum Store<K, V> {
    Lru(Lru<K, V>),
    Adaptive(Adaptive<K, V>),
}

/// A test for the entry that is looked up.
pub(crate) trait Wanted<K, V>: Fn(&Entry<K, V>) -> bool {}

impl<K, V, F: Fn(&Entry<K, V>) -> bool> Wanted<K, V> for F {}

/// An entry's slot, the entry, and whether its use changes the order.
type Read<E> = Option<(u32, E, bool)>;

/// Defines methods that both stores have.
macro_rules! forward {
    ($(
        $(#[$meta:meta])*
        fn $name:ident($self:ident: $receiver:ty $(, $arg:ident: $type:ty)* $(,)?) $(-> $out:ty)?;
    )*) => {$(
        $(#[$meta])*
        #[inline(always)]
        pub(crate) fn $name($self: $receiver $(, $arg: $type)*) $(-> $out)? {
            match $self {
                Self::Lru(store) => store.$name($($arg),*),
                Self::Adaptive(store) => store.$name($($arg),*),
            }
        }
    )*};
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(policy: Policy, epoch: &Arc<Epoch>) -> Self {
        match policy {
            Policy::Lru => Self::Lru(Lru::new(epoch, 0)),
            _ => Self::Adaptive(Adaptive::new(policy == Policy::CostAware, 0)),
        }
    }

    forward! {
        fn len(self: &Self) -> usize;

        /// Finds an entry and its slot, with no effect on the order.
        fn find(self: &Self, tag: Tag, wanted: impl Wanted<K, V>) -> Option<(u32, &Entry<K, V>)>;

        /// Finds an entry, and records the use unless that would change the order.
        fn read(self: &Self, tag: Tag, wanted: impl Wanted<K, V>) -> Read<&Entry<K, V>>;

        /// Finds an entry and, if `is_live` accepts it and its slot, records the use.
        fn read_mut(
            self: &mut Self,
            tag: Tag,
            wanted: impl Wanted<K, V>,
            is_live: impl FnOnce(u32, &Entry<K, V>) -> bool,
        ) -> Read<&mut Entry<K, V>>;

        /// Records a use of the entry in a slot.
        fn touch(self: &mut Self, tag: Tag, slot: u32) -> &mut Entry<K, V>;

        fn get_mut(self: &mut Self, tag: Tag, slot: u32) -> &mut Entry<K, V>;

        /// Adds an entry whose key is absent, and returns its slot. `had_room` says that no other entry has to go for it.
        fn insert(self: &mut Self, entry: Entry<K, V>, price: Price, had_room: bool) -> u32;

        fn remove(self: &mut Self, tag: Tag, slot: u32) -> Entry<K, V>;

        /// Takes out the entry that the policy values least, if `approve` accepts its slot. The entry with the tag
        /// `spare` has just been written, and stays.
        fn evict(
            self: &mut Self,
            spare: Option<Tag>,
            approve: impl FnOnce(u32) -> bool,
        ) -> Option<(u32, Entry<K, V>)>;

        /// Starts to bring in from memory what the next eviction will need, and returns the likely victim's slot.
        fn prepare_eviction(self: &Self) -> Option<u32>;

        /// Takes out the entries whose deadline is `now` or earlier, from a block whose timer has fired at the time
        /// given with it. Returns a time after `now` that is no later than any deadline left in the block.
        fn expire_block(
            self: &mut Self,
            block: (usize, u64),
            now: u64,
            expired: impl FnMut(u32, Entry<K, V>),
        ) -> u64;

        /// The entries and their slots, from the next to be evicted to the last. With costs, cheap hot entries come
        /// before expensive ones whatever their age.
        fn iter(self: &Self) -> Box<dyn Iterator<Item = (u32, &Entry<K, V>)> + '_>;

        /// Shows `visit` the entries and their slots in no set order, which waits far less for memory than `iter`.
        fn for_each(self: &mut Self, visit: impl FnMut(u32, &Entry<K, V>));

        /// Hands over the entries and their slots, the oldest first. The store is then fit only to be dropped.
        fn drain(self: &mut Self, each: impl FnMut(u32, Entry<K, V>));
    }

    /// Moves the entries, in their order, to tables with no spare room. `moved` is given the old slot and the
    /// deadline for each new slot, from 0 up. Returns the old tables, which are only to be dropped.
    pub(crate) fn rebuild(&mut self, moved: impl FnMut(u32, u64)) -> Self {
        match self {
            Self::Lru(store) => Self::Lru(store.rebuild(moved)),
            Self::Adaptive(store) => Self::Adaptive(store.rebuild(moved)),
        }
    }

    /// Under LRU, the epoch in which the next victim was last used.
    pub(crate) fn epoch_of_oldest(&self) -> u32 {
        match self {
            Self::Lru(store) => store.epoch_of_oldest(),
            Self::Adaptive(_) => 0,
        }
    }

    /// This must follow an insert, and any change that makes an entry's deadline earlier.
    pub(crate) fn note_deadline(&mut self, slot: u32, deadline: u64) {
        if let Self::Lru(store) = self {
            store.note_deadline(slot, deadline);
        }
    }

    #[inline(always)]
    pub(crate) fn set_cost(&mut self, slot: u32, price: Price, old_weight: u64) {
        if let Self::Adaptive(store) = self {
            store.set_cost(slot, price, old_weight);
        }
    }

    /// Starts to bring in from memory the next thing that a lookup will need. Only Adaptive can tell where that is.
    pub(crate) fn prefetch(&self, tag: Tag, has_bucket: bool) {
        if let Self::Adaptive(store) = self {
            store.prefetch(tag, has_bucket);
        }
    }

    /// Whether [`learn_from_miss`](Self::learn_from_miss) would change anything.
    pub(crate) fn would_learn_from_miss(&self, tag: Tag) -> bool {
        matches!(self, Self::Adaptive(store) if store.ghosts.has_new(tag))
    }

    /// Tells the policy that an absent key was asked for.
    pub(crate) fn learn_from_miss(&mut self, tag: Tag) {
        if let Self::Adaptive(store) = self {
            store.learn_from_miss(tag);
        }
    }
}

#[cfg(test)]
impl<K: Eq, V> Store<K, V> {
    /// Checks that the order and the map hold the same entries. `timer_of` gives a slot's timer.
    pub(crate) fn audit(&self, timer_of: impl Fn(u32) -> u64) {
        let entries: Vec<_> = self.iter().collect();
        assert_eq!(entries.len(), self.len());
        for (index, (slot, entry)) in entries.iter().enumerate() {
            let mut others = entries[..index].iter();
            let is_distinct = others.all(|it| it.0 != *slot && it.1.key != entry.key);
            assert!(is_distinct, "a key or a slot twice");
            assert!(timer_of(*slot) <= entry.deadline, "a late timer");
        }
        for (_, entry) in entries {
            let found = self.find(entry.tag, |it| std::ptr::eq(it, entry));
            assert!(found.is_some(), "not in the map");
        }
        match self {
            Self::Lru(store) => store.audit(timer_of),
            Self::Adaptive(store) => store.audit(),
        }
    }
}
