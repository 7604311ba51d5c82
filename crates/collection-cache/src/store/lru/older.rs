//! Entries that are older than all in the main map, and are kept apart from it for a while.
//!
//! From the oldest to the newest, they are in `unmoved.weightless`, `weightless` and `unmoved.main`.

use std::{iter, mem};

use super::nodes::{Found, Node, Nodes};
use crate::hash::Tag;
use crate::store::Entry;

/// Each piece that frees nodes also wipes the old table, so a larger table needs larger pieces.
const MOST_FREEING_PIECES: usize = 256;

pub(super) struct Older<K, V> {
    /// Those that an eviction for weight passed over, as they weigh nothing. The next such eviction
    /// need not pass them again.
    weightless: Nodes<K, V>,
    unmoved: Option<Unmoved<K, V>>,
}

/// The two maps as a compaction found them.
struct Unmoved<K, V> {
    weightless: Nodes<K, V>,
    main: Nodes<K, V>,
    /// Neither map has the memory of more nodes than this.
    unfreed: usize,
    least_piece: usize,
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

    /// Neither map has held more than `peak` nodes.
    pub(super) fn begin_compaction(&mut self, main: Nodes<K, V>, peak: usize) {
        debug_assert!(self.unmoved.is_none());
        self.unmoved = Some(Unmoved {
            weightless: mem::take(&mut self.weightless),
            main,
            unfreed: peak,
            least_piece: peak / MOST_FREEING_PIECES,
        });
    }

    /// Moves the newest nodes of an old map to the oldest end of the new one, which keeps the order. Once
    /// none is left, frees their memory, also in pieces. Returns whether it is down to the last piece.
    pub(super) fn move_nodes(&mut self, main: &mut Nodes<K, V>, most: usize) -> bool {
        let old = self.unmoved.as_mut().expect("a compaction has begun");
        for (from, to) in [
            (&mut old.main, main),
            (&mut old.weightless, &mut self.weightless),
        ] {
            for node in iter::from_fn(|| from.pop_newest()).take(most) {
                to.push(node).make_oldest();
            }
            if !from.is_empty() {
                return false;
            }
        }
        let most = most.max(old.least_piece);
        if old.unfreed <= most {
            return true;
        }
        old.main.free_spare(most);
        old.weightless.free_spare(most);
        old.unfreed -= most;
        false
    }

    /// Returns the old maps.
    pub(super) fn end_compaction(&mut self) -> Self {
        Self {
            unmoved: self.unmoved.take(),
            ..Self::default()
        }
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
        while weights[old.main.oldest(spare)?.slot as usize] == 0 {
            self.weightless.push(old.main.pop_oldest(spare)?);
        }
        old.main.oldest(spare).map(|node| &node.entry)
    }

    #[cold]
    pub(super) fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Node<K, V>) -> bool,
    ) -> Option<Found<'_, K, V>> {
        let unmoved = self.unmoved.iter_mut();
        let maps = unmoved.flat_map(|old| [&mut old.main, &mut old.weightless]);
        (maps.chain([&mut self.weightless])).find_map(|map| map.locate(tag, &wanted))
    }

    #[cold]
    pub(super) fn pop_oldest(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        (self.unmoved.as_mut())
            .and_then(|old| old.weightless.pop_oldest(spare))
            .or_else(|| self.weightless.pop_oldest(spare))
            .or_else(|| self.pop_oldest_of_main(spare))
    }

    pub(super) fn pop_oldest_of_main(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        self.unmoved.as_mut()?.main.pop_oldest(spare)
    }

    /// The nodes, the oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Node<K, V>> {
        let old = self.unmoved.as_ref();
        let weightless = old.map(|it| &it.weightless).into_iter();
        (weightless.chain([&self.weightless]))
            .chain(old.map(|it| &it.main))
            .flat_map(Nodes::iter)
    }
}
