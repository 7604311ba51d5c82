//! Entries that are older than all in the main map, and are kept apart from it for a while.

use super::nodes::{Map, Node, Occupied, locate, pop_newest, pop_oldest, push};
use crate::hash::Tag;
use crate::store::{Entry, Renumbering};

pub(super) struct Older<K, V> {
    /// The oldest: those that an eviction for weight passed over, as they weigh nothing. The next such
    /// eviction need not pass them again.
    weightless: Map<K, V>,
    /// What was the main map when a compaction began.
    unmoved: Map<K, V>,
    /// During a compaction, the nodes in both maps still bear their old slots.
    renumbering: Option<Renumbering>,
}

fn slot_of<K, V>(renumbering: &Option<Renumbering>, node: &Node<K, V>) -> u32 {
    (renumbering.as_ref()).map_or(node.slot, |it| it.new_slot(node.slot))
}

impl<K, V> Default for Older<K, V> {
    fn default() -> Self {
        Self {
            weightless: Map::default(),
            unmoved: Map::default(),
            renumbering: None,
        }
    }
}

impl<K, V> Older<K, V> {
    pub(super) fn len(&self) -> usize {
        self.weightless.len() + self.unmoved.len()
    }

    #[inline]
    pub(super) fn is_compacting(&self) -> bool {
        self.renumbering.is_some()
    }

    pub(super) fn begin_compaction(&mut self, main: Map<K, V>, renumbering: Renumbering) {
        debug_assert!(!self.is_compacting());
        (self.unmoved, self.renumbering) = (main, Some(renumbering));
    }

    pub(super) fn push_weightless(&mut self, node: Node<K, V>) {
        debug_assert!(!self.is_compacting());
        push(&mut self.weightless, node);
    }

    /// Finds a node, and the slot that its entry has now.
    #[cold]
    pub(super) fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(u32, &Entry<K, V>) -> bool,
    ) -> Option<(u32, Occupied<'_, K, V>)> {
        let wanted = |node: &Node<K, V>| wanted(slot_of(&self.renumbering, node), &node.entry);
        let found = locate(&mut self.unmoved, tag, wanted);
        let found = found.or_else(|| locate(&mut self.weightless, tag, wanted))?;
        Some((slot_of(&self.renumbering, found.key()), found))
    }

    #[cold]
    pub(super) fn pop_oldest(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        let node = pop_oldest(&mut self.weightless, spare);
        let node = node.or_else(|| pop_oldest(&mut self.unmoved, spare))?;
        Some(self.renumbered(node))
    }

    pub(super) fn pop_newest(&mut self) -> Option<Node<K, V>> {
        let node = pop_newest(&mut self.unmoved).or_else(|| pop_newest(&mut self.weightless))?;
        Some(self.renumbered(node))
    }

    fn renumbered(&self, node: Node<K, V>) -> Node<K, V> {
        let slot = slot_of(&self.renumbering, &node);
        Node { slot, ..node }
    }

    /// The entries and their slots, the oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        let nodes = self.weightless.keys().chain(self.unmoved.keys());
        nodes.map(|node| (slot_of(&self.renumbering, node), &node.entry))
    }
}
