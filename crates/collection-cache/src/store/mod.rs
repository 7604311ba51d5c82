//! A shard's map and eviction order: all that differs between the policies.
//!
//! A store never hashes or compares keys. It is given a [`Tag`] and a test for the entry wanted, so
//! an entry can be found by its timer as well as by its key.

mod adaptive;
#[cfg(test)]
mod audit;
mod ghosts;
mod index;
mod lru;
mod slots;

use adaptive::Adaptive;
pub(crate) use lru::Epoch;
use lru::Lru;

use prefetch_index::prefetch_index;

use crate::hash::Tag;

/// Which entry goes when a limit leaves no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// The one least recently read or written.
    ///
    /// The order is exact with one shard or a limit of at most 1,024. Otherwise it is exact within
    /// each shard, and close to exact among them.
    #[default]
    Lru,
    /// One that is unlikely to be used again soon, judged by the time between its uses.
    ///
    /// It resists scans and loops, follows recency when that is what pays, and needs no tuning. It
    /// is also the faster of the two. Choose it unless you depend on the order of eviction.
    Adaptive,
}

/// In place of an index: there is no such thing.
pub(crate) const NONE: u32 = u32::MAX;

pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) deadline: u64,
    pub(crate) tag: Tag,
    /// Its timer's index in the shard's ledger.
    pub(crate) timer: u32,
    /// Where the ledger keeps the rest of its terms.
    pub(crate) terms: u32,
    /// The policy's record of its last use.
    pub(crate) usage: u32,
}

impl<K, V> Entry<K, V> {
    /// An entry that is in no ledger and no store yet.
    #[inline]
    pub(crate) fn new(tag: Tag, key: K, value: V) -> Self {
        Self {
            key,
            value,
            deadline: 0,
            tag,
            timer: NONE,
            terms: NONE,
            usage: 0,
        }
    }
}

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
            Policy::Lru => Self::Lru(Lru::new()),
            Policy::Adaptive => Self::Adaptive(Adaptive::new()),
        }
    }

    pub(crate) fn policy(&self) -> Policy {
        match self {
            Self::Lru(_) => Policy::Lru,
            Self::Adaptive(_) => Policy::Adaptive,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        either!(self, store => store.len())
    }

    /// Finds an entry, with no effect on the order.
    #[inline]
    pub(crate) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<&mut Entry<K, V>> {
        either!(self, store => store.find(tag, wanted))
    }

    /// Finds an entry, and records a use of it.
    #[inline(always)]
    pub(crate) fn touch(
        &mut self,
        epoch: &Epoch,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<&mut Entry<K, V>> {
        match self {
            Self::Lru(store) => store.touch(epoch, tag, wanted),
            Self::Adaptive(store) => store.touch(tag, wanted),
        }
    }

    /// Adds an entry whose key is absent. `had_room` says that no other has to go for it.
    #[inline]
    pub(crate) fn insert(&mut self, epoch: &Epoch, entry: Entry<K, V>, had_room: bool) {
        match self {
            Self::Lru(store) => store.insert(epoch, entry),
            Self::Adaptive(store) => store.insert(entry, had_room),
        }
    }

    #[inline]
    pub(crate) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<Entry<K, V>> {
        either!(self, store => store.remove(tag, wanted))
    }

    /// Takes out the entry that the policy values least, other than one tagged `spare`.
    #[inline]
    pub(crate) fn evict(&mut self, spare: Option<Tag>) -> Option<Entry<K, V>> {
        either!(self, store => store.evict(spare))
    }

    /// Starts to bring in from memory what the next [`evict`](Self::evict) will need, and returns
    /// the likely victim. With many shards, that eviction is a good while off.
    #[inline]
    pub(crate) fn prepare_eviction(&self) -> Option<&Entry<K, V>> {
        either!(self, store => store.prepare_eviction())
    }

    /// How ready this store is to give up an entry, to compare with others of its cache.
    pub(crate) fn slack(&self, epoch: &Epoch) -> Option<u64> {
        match self {
            Self::Lru(store) => store.age_of_oldest(epoch),
            // Keys spread evenly over the shards, so room should too.
            Self::Adaptive(store) => Some(store.len() as u64).filter(|&len| len > 0),
        }
    }

    /// The entries, from the next to be evicted to the last.
    pub(crate) fn iter(&self) -> Box<dyn Iterator<Item = &Entry<K, V>> + '_> {
        either!(self, store => Box::new(store.iter()))
    }

    pub(crate) fn drain(self, each: impl FnMut(Entry<K, V>)) {
        either!(self, store => store.drain(each));
    }

    /// Moves the entries, through `each`, into no more memory than they need. Returns the memory
    /// that is slow to free.
    pub(crate) fn compact(&mut self, each: impl FnMut(&mut Entry<K, V>)) -> Option<Self> {
        match self {
            Self::Lru(store) => Some(Self::Lru(store.compact(each))),
            Self::Adaptive(store) => {
                store.compact(each);
                None
            }
        }
    }
}

/// Starts to bring in both ends of something small, without waiting for it.
#[inline]
fn prefetch<T>(item: &T) {
    let item = std::slice::from_ref(item);
    prefetch_index(item, 0);
    prefetch_index(item, 1);
}
