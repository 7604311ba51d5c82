//! Entries in a `hashlink` map, from the least recently used to the most.

use std::ptr;

use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::{RawEntryMut, RawOccupiedEntryMut};

use crate::hash::{DefaultHashBuilder, Tag};
use crate::store::Entry;

pub(super) struct Node<K, V> {
    pub(super) entry: Entry<K, V>,
    pub(super) slot: u32,
}

/// The whole node is the map's key, because a raw lookup sees nothing else. The hasher is unused.
pub(super) type Map<K, V> = LinkedHashMap<Node<K, V>, (), DefaultHashBuilder>;
pub(super) type Occupied<'a, K, V> = RawOccupiedEntryMut<'a, Node<K, V>, (), DefaultHashBuilder>;

#[inline]
pub(super) fn locate<K, V>(
    map: &mut Map<K, V>,
    tag: Tag,
    wanted: impl Fn(&Node<K, V>) -> bool,
) -> Option<Occupied<'_, K, V>> {
    match map.raw_entry_mut().from_hash(tag.wide(), wanted) {
        RawEntryMut::Occupied(found) => Some(found),
        RawEntryMut::Vacant(_) => None,
    }
}

/// Adds a node as the newest.
#[inline(always)]
pub(super) fn push<K, V>(map: &mut Map<K, V>, node: Node<K, V>) -> Occupied<'_, K, V> {
    let hash = node.entry.tag.wide();
    match map.raw_entry_mut().from_hash(hash, |_| false) {
        RawEntryMut::Vacant(place) => {
            place.insert_entry_with_hasher(hash, node, (), |node| node.entry.tag.wide())
        }
        RawEntryMut::Occupied(_) => unreachable!("no node matches"),
    }
}

/// The oldest node, or the next if that one has the spared tag.
#[inline]
pub(super) fn oldest<K, V>(map: &Map<K, V>, spare: Option<Tag>) -> Option<&Node<K, V>> {
    map.keys().take(2).find(|it| Some(it.entry.tag) != spare)
}

/// Takes out the [`oldest`] node.
#[inline]
pub(super) fn pop_oldest<K, V>(map: &mut Map<K, V>, spare: Option<Tag>) -> Option<Node<K, V>> {
    pop(map, |map| oldest(map, spare))
}

pub(super) fn pop_newest<K, V>(map: &mut Map<K, V>) -> Option<Node<K, V>> {
    pop(map, |map| map.keys().next_back())
}

#[inline]
fn pop<K, V>(
    map: &mut Map<K, V>,
    choose: impl FnOnce(&Map<K, V>) -> Option<&Node<K, V>>,
) -> Option<Node<K, V>> {
    let chosen = choose(map)?;
    let (tag, address) = (chosen.entry.tag, ptr::from_ref(chosen));
    let found = locate(map, tag, |node| ptr::eq(node, address))?;
    Some(found.remove_entry().0)
}
