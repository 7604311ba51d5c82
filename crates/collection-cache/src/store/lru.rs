//! Least recently used, on `hashlink`.
//!
//! Each shard's list is in exact order. To compare shards, an entry also carries the [`Epoch`] of its
//! last use.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::{hint, mem, ptr};

use crossbeam_utils::CachePadded;
use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::{RawEntryMut, RawOccupiedEntryMut};

use super::{Entry, prefetch};
use crate::hash::{DefaultHashBuilder, Tag};

/// A count that all shards share and that stands for time.
///
/// Threads would fight over a count of every use. So it moves only once in many inserts, unless the
/// cache is small enough to promise exact order.
#[derive(Default)]
pub(crate) struct Epoch {
    count: CachePadded<AtomicU32>,
    exact: AtomicBool,
}

impl Epoch {
    #[inline]
    pub(crate) fn is_exact(&self) -> bool {
        self.exact.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_exact(&self, exact: bool) {
        if self.is_exact() != exact {
            self.exact.store(exact, Relaxed);
        }
    }

    #[inline]
    fn stamp(&self, advance: bool) -> u32 {
        if advance || self.is_exact() {
            // Odd, and so between the uses before and after it.
            self.count.fetch_add(2, Relaxed) | 1
        } else {
            self.count.load(Relaxed)
        }
    }

    fn age(&self, stamp: u32) -> u32 {
        self.count.load(Relaxed).wrapping_sub(stamp)
    }
}

/// The whole entry is the map's key, because a raw lookup sees nothing else. The hasher is unused.
type Map<K, V> = LinkedHashMap<Entry<K, V>, (), DefaultHashBuilder>;

pub(crate) struct Lru<K, V> {
    map: Map<K, V>,
    /// Inserts left before this shard advances the epoch.
    until_advance: usize,
}

impl<K, V> Lru<K, V> {
    pub(super) fn new() -> Self {
        Self {
            map: Map::default(),
            until_advance: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.map.len()
    }

    #[inline]
    fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<RawOccupiedEntryMut<'_, Entry<K, V>, (), DefaultHashBuilder>> {
        match self.map.raw_entry_mut().from_hash(tag.wide(), wanted) {
            RawEntryMut::Occupied(found) => Some(found),
            RawEntryMut::Vacant(_) => None,
        }
    }

    #[inline]
    pub(super) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<&mut Entry<K, V>> {
        Some(self.locate(tag, wanted)?.into_key())
    }

    #[inline(always)]
    pub(super) fn touch(
        &mut self,
        epoch: &Epoch,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<&mut Entry<K, V>> {
        let mut found = self.locate(tag, wanted)?;
        found.to_back();
        let entry = found.into_key();
        entry.usage = epoch.stamp(false);
        Some(entry)
    }

    #[inline]
    pub(super) fn insert(&mut self, epoch: &Epoch, mut entry: Entry<K, V>) {
        entry.usage = epoch.stamp(self.until_advance == 0);
        // Eight advances a shard while the cache turns over: fine enough to rank the shards.
        self.until_advance = self.until_advance.checked_sub(1).unwrap_or(self.len() / 8);
        self.push(entry);
    }

    #[inline]
    fn push(&mut self, entry: Entry<K, V>) {
        let hash = entry.tag.wide();
        if let RawEntryMut::Vacant(place) = self.map.raw_entry_mut().from_hash(hash, |_| false) {
            place.insert_with_hasher(hash, entry, (), |entry| entry.tag.wide());
        }
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<Entry<K, V>> {
        Some(self.locate(tag, wanted)?.remove_entry().0)
    }

    #[inline]
    pub(super) fn evict(&mut self, spare: Option<Tag>) -> Option<Entry<K, V>> {
        let oldest = self.iter().take(2).find(|entry| Some(entry.tag) != spare)?;
        let (tag, address) = (oldest.tag, ptr::from_ref(oldest));
        self.remove(tag, |entry| ptr::eq(entry, address))
    }

    #[inline]
    pub(super) fn prepare_eviction(&self) -> Option<&Entry<K, V>> {
        let mut oldest = self.iter();
        let next = oldest.next()?;
        oldest.next().into_iter().for_each(prefetch);
        // The map does not tell where its buckets are, so look the entry up. That does wait, but
        // alongside the insert that has just been made.
        let found = self.map.raw_entry().from_hash(next.tag.wide(), |_| true);
        hint::black_box(found.map(|(entry, ())| ptr::from_ref(entry)));
        Some(next)
    }

    pub(super) fn age_of_oldest(&self, epoch: &Epoch) -> Option<u64> {
        let (oldest, ()) = self.map.front()?;
        Some(epoch.age(oldest.usage).into())
    }

    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry<K, V>> {
        self.map.keys()
    }

    pub(super) fn drain(self, mut each: impl FnMut(Entry<K, V>)) {
        for (entry, ()) in self.map {
            each(entry);
        }
    }

    /// Returns an empty store that has all the old nodes.
    pub(super) fn compact(&mut self, mut each: impl FnMut(&mut Entry<K, V>)) -> Self {
        let tight = Map::with_capacity_and_hasher(self.len(), DefaultHashBuilder::default());
        let mut map = mem::replace(&mut self.map, tight);
        for (mut entry, ()) in map.drain() {
            each(&mut entry);
            self.push(entry);
        }
        Self { map, ..Self::new() }
    }
}
