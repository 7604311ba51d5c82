//! Entries that are older than all in the main map, and are kept apart from it for a while.
//!
//! From the oldest to the newest, they are in `unmoved.weightless`, `weightless` and `unmoved.main`.

use std::{iter, mem};

use super::nodes::{Found, Node, Nodes};
use crate::hash::Tag;
use crate::store::{Entry, Renumbering};

/// Each piece that frees nodes also wipes the old table, so a larger table needs larger pieces.
const MOST_FREEING_PIECES: usize = 256;

pub(super) struct Older<K, V> {
    /// Those that an eviction for weight passed over, as they weigh nothing. The next such eviction
    /// need not pass them again.
    weightless: Nodes<K, V>,
    unmoved: Option<Unmoved<K, V>>,
}

/// The two maps as a compaction found them. Their nodes still bear their old slots.
struct Unmoved<K, V> {
    weightless: Nodes<K, V>,
    main: Nodes<K, V>,
    renumbering: Renumbering,
    /// Neither map has the memory of more nodes than this.
    unfreed: usize,
}

fn renumbered<K, V>(renumbering: &Renumbering, node: Node<K, V>) -> Node<K, V> {
    let slot = renumbering.new_slot(node.slot);
    Node { slot, ..node }
}

impl<K, V> Default for Older<K, V> {
    fn default() -> Self {
        Self {
            weightless: Nodes::default(),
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

    pub(super) fn begin_compaction(&mut self, main: Nodes<K, V>, renumbering: Renumbering) {
        debug_assert!(!self.is_compacting());
        self.unmoved = Some(Unmoved {
            weightless: mem::take(&mut self.weightless),
            main,
            unfreed: renumbering.old_len(),
            renumbering,
        });
    }

    /// Moves the newest nodes of an old map to the oldest end of the new one, which keeps the order. Once
    /// none is left, frees their memory, also in pieces, and at last returns the old maps.
    pub(super) fn move_nodes(&mut self, main: &mut Nodes<K, V>, most: usize) -> Option<Self> {
        let old = self.unmoved.as_mut()?;
        for (from, to) in [
            (&mut old.main, main),
            (&mut old.weightless, &mut self.weightless),
        ] {
            for node in iter::from_fn(|| from.pop_newest()).take(most) {
                to.push(renumbered(&old.renumbering, node)).make_oldest();
            }
            if !from.is_empty() {
                return None;
            }
        }
        let most = most.max(old.renumbering.old_len() / MOST_FREEING_PIECES);
        if old.unfreed > most {
            old.main.free_spare(most);
            old.weightless.free_spare(most);
            old.unfreed -= most;
            return None;
        }
        Some(Self {
            unmoved: self.unmoved.take(),
            ..Self::default()
        })
    }

    pub(super) fn push_weightless(&mut self, node: Node<K, V>) {
        self.weightless.push(node);
    }

    /// Passes over the oldest unmoved nodes that weigh nothing, and returns the next entry.
    pub(super) fn oldest_with_weight(
        &mut self,
        spare: Option<Tag>,
        weights: &[u64],
    ) -> Option<&Entry<K, V>> {
        let old = self.unmoved.as_mut()?;
        while weights[old.renumbering.new_slot(old.main.oldest(spare)?.slot) as usize] == 0 {
            let node = old.main.pop_oldest(spare)?;
            self.weightless.push(renumbered(&old.renumbering, node));
        }
        old.main.oldest(spare).map(|node| &node.entry)
    }

    /// Finds a node, and the slot that its entry has now.
    #[cold]
    pub(super) fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(u32, &Entry<K, V>) -> bool,
    ) -> Option<(u32, Found<'_, K, V>)> {
        if let Some(found) = self.weightless.locate(tag, |it| wanted(it.slot, &it.entry)) {
            return Some((found.node().slot, found));
        }
        let old = self.unmoved.as_mut()?;
        let wanted = |node: &Node<K, V>| wanted(old.renumbering.new_slot(node.slot), &node.entry);
        let found = old.main.locate(tag, wanted);
        let found = found.or_else(|| old.weightless.locate(tag, wanted))?;
        Some((old.renumbering.new_slot(found.node().slot), found))
    }

    #[cold]
    pub(super) fn pop_oldest(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        if let Some(old) = &mut self.unmoved
            && let Some(node) = old.weightless.pop_oldest(spare)
        {
            return Some(renumbered(&old.renumbering, node));
        }
        self.weightless
            .pop_oldest(spare)
            .or_else(|| self.pop_oldest_of_main(spare))
    }

    pub(super) fn pop_oldest_of_main(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        let old = self.unmoved.as_mut()?;
        old.main
            .pop_oldest(spare)
            .map(|node| renumbered(&old.renumbering, node))
    }

    /// The entries and their slots, the oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        let unmoved = |map: fn(&Unmoved<K, V>) -> &Nodes<K, V>| {
            self.unmoved.iter().flat_map(move |old| {
                (map(old).iter()).map(|node| (old.renumbering.new_slot(node.slot), &node.entry))
            })
        };
        let weightless = self.weightless.iter().map(|node| (node.slot, &node.entry));
        (unmoved(|it| &it.weightless).chain(weightless)).chain(unmoved(|it| &it.main))
    }
}
