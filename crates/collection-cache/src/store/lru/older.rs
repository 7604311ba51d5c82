//! Entries that are older than all in the main map, and are kept apart from it for a while.
//!
//! From the oldest to the newest, they are in `unmoved.weightless`, `weightless` and `unmoved.main`.

use std::{iter, mem};

use super::nodes::{Map, Node, Occupied, locate, oldest, pop_newest, pop_oldest, push};
use crate::hash::Tag;
use crate::store::{Entry, Renumbering};

pub(super) struct Older<K, V> {
    /// Those that an eviction for weight passed over, as they weigh nothing. The next such eviction
    /// need not pass them again.
    weightless: Map<K, V>,
    unmoved: Option<Unmoved<K, V>>,
}

/// The two maps as a compaction found them. Their nodes still bear their old slots.
struct Unmoved<K, V> {
    weightless: Map<K, V>,
    main: Map<K, V>,
    renumbering: Renumbering,
}

fn renumbered<K, V>(renumbering: &Renumbering, node: Node<K, V>) -> Node<K, V> {
    let slot = renumbering.new_slot(node.slot);
    Node { slot, ..node }
}

impl<K, V> Default for Older<K, V> {
    fn default() -> Self {
        Self {
            weightless: Map::default(),
            unmoved: None,
        }
    }
}

impl<K, V> Older<K, V> {
    pub(super) fn len(&self) -> usize {
        let unmoved = self.unmoved.as_ref();
        self.weightless.len() + unmoved.map_or(0, |it| it.weightless.len() + it.main.len())
    }

    #[inline]
    pub(super) fn is_compacting(&self) -> bool {
        self.unmoved.is_some()
    }

    pub(super) fn begin_compaction(&mut self, main: Map<K, V>, renumbering: Renumbering) {
        debug_assert!(!self.is_compacting());
        self.unmoved = Some(Unmoved {
            weightless: mem::take(&mut self.weightless),
            main,
            renumbering,
        });
    }

    /// Moves the newest nodes of an old map to the oldest end of the new one, which keeps the order. Once
    /// none is left, returns the old maps.
    pub(super) fn move_nodes(&mut self, main: &mut Map<K, V>, most: usize) -> Option<Self> {
        let old = self.unmoved.as_mut()?;
        let (from, to) = match old.main.is_empty() {
            true => (&mut old.weightless, &mut self.weightless),
            false => (&mut old.main, main),
        };
        for node in iter::from_fn(|| pop_newest(from)).take(most) {
            push(to, renumbered(&old.renumbering, node)).to_front();
        }
        (old.main.is_empty() && old.weightless.is_empty()).then(|| Self {
            unmoved: self.unmoved.take(),
            ..Self::default()
        })
    }

    pub(super) fn push_weightless(&mut self, node: Node<K, V>) {
        push(&mut self.weightless, node);
    }

    /// Passes over the oldest unmoved nodes that weigh nothing, and returns the next entry.
    pub(super) fn oldest_with_weight(
        &mut self,
        spare: Option<Tag>,
        weights: &[u64],
    ) -> Option<&Entry<K, V>> {
        let old = self.unmoved.as_mut()?;
        while weights[old.renumbering.new_slot(oldest(&old.main, spare)?.slot) as usize] == 0 {
            let node = pop_oldest(&mut old.main, spare)?;
            push(&mut self.weightless, renumbered(&old.renumbering, node));
        }
        oldest(&old.main, spare).map(|node| &node.entry)
    }

    /// Finds a node, and the slot that its entry has now.
    #[cold]
    pub(super) fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(u32, &Entry<K, V>) -> bool,
    ) -> Option<(u32, Occupied<'_, K, V>)> {
        if let Some(found) = locate(&mut self.weightless, tag, |it| wanted(it.slot, &it.entry)) {
            return Some((found.key().slot, found));
        }
        let old = self.unmoved.as_mut()?;
        let wanted = |node: &Node<K, V>| wanted(old.renumbering.new_slot(node.slot), &node.entry);
        let found = locate(&mut old.main, tag, wanted);
        let found = found.or_else(|| locate(&mut old.weightless, tag, wanted))?;
        Some((old.renumbering.new_slot(found.key().slot), found))
    }

    #[cold]
    pub(super) fn pop_oldest(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        if let Some(old) = &mut self.unmoved
            && let Some(node) = pop_oldest(&mut old.weightless, spare)
        {
            return Some(renumbered(&old.renumbering, node));
        }
        pop_oldest(&mut self.weightless, spare).or_else(|| self.pop_oldest_of_main(spare))
    }

    pub(super) fn pop_oldest_of_main(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        let old = self.unmoved.as_mut()?;
        pop_oldest(&mut old.main, spare).map(|node| renumbered(&old.renumbering, node))
    }

    /// The entries and their slots, the oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        let unmoved = |map: fn(&Unmoved<K, V>) -> &Map<K, V>| {
            self.unmoved.iter().flat_map(move |old| {
                (map(old).keys()).map(|node| (old.renumbering.new_slot(node.slot), &node.entry))
            })
        };
        let weightless = self.weightless.keys().map(|node| (node.slot, &node.entry));
        (unmoved(|it| &it.weightless).chain(weightless)).chain(unmoved(|it| &it.main))
    }
}
