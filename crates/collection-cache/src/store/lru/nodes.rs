//! Entries in a `hashlink` map, from the least recently used to the most.

use std::ptr;

use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::{RawEntryMut, RawOccupiedEntryMut};

use crate::hash::{DefaultHashBuilder, Tag, mix};
use crate::store::entry::{Entry, prefetch};

pub(super) struct Node<K, V> {
    pub(super) entry: Entry<K, V>,
    pub(super) slot: u32,
}

/// The whole node is the map's key, because a raw lookup sees nothing else. It is `None` only inside
/// [`Nodes::free_spare`].
type Key<K, V> = Option<Node<K, V>>;

const FULL: &str = "each key is a node";

/// The map's hasher is unused.
pub(super) struct Nodes<K, V>(LinkedHashMap<Key<K, V>, (), DefaultHashBuilder>);

/// A node and its place in the map.
pub(super) struct Found<'a, K, V>(RawOccupiedEntryMut<'a, Key<K, V>, (), DefaultHashBuilder>);

impl<K, V> Default for Nodes<K, V> {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl<K, V> Nodes<K, V> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        let hasher = DefaultHashBuilder::default();
        Self(LinkedHashMap::with_capacity_and_hasher(capacity, hasher))
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &Node<K, V>> {
        self.0.keys().map(|key| key.as_ref().expect(FULL))
    }

    pub(super) fn into_iter(self) -> impl Iterator<Item = Node<K, V>> {
        self.0.into_iter().map(|(key, ())| key.expect(FULL))
    }

    #[inline]
    pub(super) fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Node<K, V>) -> bool,
    ) -> Option<Found<'_, K, V>> {
        let wanted = |key: &Key<K, V>| key.as_ref().is_some_and(&wanted);
        match self.0.raw_entry_mut().from_hash(tag.wide(), wanted) {
            RawEntryMut::Occupied(found) => Some(Found(found)),
            RawEntryMut::Vacant(_) => None,
        }
    }

    /// Starts to bring in a tag's node from memory. The map does not tell where its bucket is, so this
    /// looks that up, and does wait for it.
    #[inline]
    pub(super) fn prefetch(&self, tag: Tag) {
        if let Some((key, ())) = self.0.raw_entry().from_hash(tag.wide(), |_| true) {
            prefetch(key);
        }
    }

    /// Adds a node as the newest.
    #[inline(always)]
    pub(super) fn push(&mut self, node: Node<K, V>) -> Found<'_, K, V> {
        self.push_key(node.entry.tag.wide(), Some(node))
    }

    #[inline(always)]
    fn push_key(&mut self, hash: u64, key: Key<K, V>) -> Found<'_, K, V> {
        // Nothing looks up an empty key, so any hash will do when the table grows.
        let rehash = |key: &Key<K, V>| key.as_ref().map_or(0, |node| node.entry.tag.wide());
        match self.0.raw_entry_mut().from_hash(hash, |_| false) {
            RawEntryMut::Vacant(it) => Found(it.insert_entry_with_hasher(hash, key, (), rehash)),
            RawEntryMut::Occupied(_) => unreachable!("no key matches"),
        }
    }

    /// The oldest node, or the next if that one has the spared tag.
    #[inline]
    pub(super) fn oldest(&self, spare: Option<Tag>) -> Option<&Node<K, V>> {
        self.iter().take(2).find(|it| Some(it.entry.tag) != spare)
    }

    /// Takes out the [`oldest`](Self::oldest) node.
    #[inline]
    pub(super) fn pop_oldest(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        self.pop(|nodes| nodes.oldest(spare))
    }

    pub(super) fn pop_newest(&mut self) -> Option<Node<K, V>> {
        self.pop(|nodes| nodes.iter().next_back())
    }

    #[inline]
    fn pop(&mut self, choose: impl FnOnce(&Self) -> Option<&Node<K, V>>) -> Option<Node<K, V>> {
        let chosen = choose(self)?;
        let (tag, address) = (chosen.entry.tag, ptr::from_ref(chosen));
        Some(self.locate(tag, |node| ptr::eq(node, address))?.remove())
    }

    /// Frees the memory of up to `most` nodes that an emptied map has held.
    ///
    /// `hashlink` keeps that memory for later inserts, and has a way to free all of it but not a part.
    /// `clear` frees just what is in use, so this fills a part with empty keys first.
    pub(super) fn free_spare(&mut self, most: usize) {
        debug_assert!(self.is_empty());
        for number in 0..most.min(self.0.capacity()) {
            self.push_key(mix(number as u64), None);
        }
        self.0.clear();
    }
}

impl<'a, K, V> Found<'a, K, V> {
    #[inline]
    pub(super) fn node(&self) -> &Node<K, V> {
        self.0.key().as_ref().expect(FULL)
    }

    #[inline]
    pub(super) fn into_node(self) -> &'a mut Node<K, V> {
        self.0.into_key().as_mut().expect(FULL)
    }

    #[inline]
    pub(super) fn remove(self) -> Node<K, V> {
        self.0.remove_entry().0.expect(FULL)
    }

    #[inline]
    pub(super) fn make_newest(&mut self) {
        self.0.to_back();
    }

    pub(super) fn make_oldest(&mut self) {
        self.0.to_front();
    }
}
