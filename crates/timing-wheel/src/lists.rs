//! The wheel's storage: numbered, doubly linked lists of timers, threaded through one slab.
//!
//! A link is either a node's index or, at the two ends of a list, that list's number. So a timer
//! can leave its list without remembering which one it is in.

use std::mem;

/// Links from here up name a list rather than a node.
const FIRST_LIST: u32 = u32::MAX - 2048;
const NO_NODE: u32 = u32::MAX;
const LISTS_PER_GROWTH: usize = 128;
/// Room for this many timers is not worth giving back.
const SMALL: usize = 1024;
/// The system takes back this many bytes in a millisecond or two.
const PIECE: usize = if cfg!(test) { 4096 } else { 32 << 20 };

/// Names one timer of one [`Wheel`](crate::Wheel).
///
/// Once that timer has fired or been removed, the id names nothing, for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TimerId {
    index: u32,
    generation: u32,
}

impl TimerId {
    /// A number, below `u32::MAX`, that no other pending timer of the wheel has.
    ///
    /// Unlike the id, it is handed out again once the timer is gone. A caller that never holds on
    /// to a dead timer can keep these four bytes instead of the id's eight, and get the id back
    /// from [`Wheel::id_at`](crate::Wheel::id_at).
    #[inline]
    pub fn index(self) -> u32 {
        self.index
    }
}

struct TimerNode<T> {
    at: u64,
    prev: u32,
    /// In a vacant node this names the next vacant one.
    next: u32,
    generation: u32,
    value: Option<T>,
}

#[derive(Clone, Copy)]
struct Ends {
    first: u32,
    last: u32,
}

pub(crate) struct Lists<T> {
    nodes: Vec<TimerNode<T>>,
    /// This grows on demand, so an unused wheel owns no memory.
    ends: Vec<Ends>,
    vacant: u32,
    /// During a compaction, only the vacant nodes below this one are listed as vacant.
    swept: u32,
    len: usize,
}

impl<T> Lists<T> {
    pub(crate) const fn new() -> Self {
        Self {
            nodes: Vec::new(),
            ends: Vec::new(),
            vacant: NO_NODE,
            swept: NO_NODE,
            len: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The number of nodes, which is the most timers since the last compaction.
    #[inline]
    pub(crate) fn room(&self) -> usize {
        self.nodes.len()
    }

    /// Stores a timer that is in no list yet.
    #[inline]
    pub(crate) fn allocate(&mut self, at: u64, value: T) -> TimerId {
        while self.vacant == NO_NODE {
            self.sweep_or_grow();
        }
        let index = self.vacant;
        let node = &mut self.nodes[index as usize];
        self.vacant = node.next;
        self.len += 1;
        node.at = at;
        node.value = Some(value);
        TimerId {
            index,
            generation: node.generation,
        }
    }

    fn sweep_or_grow(&mut self) {
        match self.nodes.get_mut(self.swept as usize) {
            Some(node) => {
                if node.value.is_none() {
                    node.next = mem::replace(&mut self.vacant, self.swept);
                }
                self.swept += 1;
            }
            None => self.grow(),
        }
    }

    fn grow(&mut self) {
        assert!(
            self.nodes.len() < FIRST_LIST as usize,
            "a wheel holds at most {FIRST_LIST} timers"
        );
        (self.vacant, self.swept) = (self.nodes.len() as u32, NO_NODE);
        self.nodes.push(TimerNode {
            at: 0,
            prev: NO_NODE,
            next: NO_NODE,
            generation: 0,
            value: None,
        });
    }

    /// Frees a timer that has left its list.
    #[inline]
    pub(crate) fn release(&mut self, index: u32) -> (TimerId, T) {
        let node = &mut self.nodes[index as usize];
        let value = node.value.take().expect("a pending timer has a value");
        let generation = node.generation;
        // A node that has run out of generations is retired, or an old id would match again.
        if let Some(next) = generation.checked_add(1)
            && index < self.swept
        {
            node.generation = next;
            node.next = self.vacant;
            self.vacant = index;
        }
        self.len -= 1;
        (TimerId { index, generation }, value)
    }

    #[inline]
    pub(crate) fn id_at(&self, index: u32) -> Option<TimerId> {
        let node = self.nodes.get(index as usize)?;
        node.value.as_ref().map(|_| TimerId {
            index,
            generation: node.generation,
        })
    }

    #[inline]
    pub(crate) fn get(&self, id: TimerId) -> Option<(u64, &T)> {
        let node = self.nodes.get(id.index as usize)?;
        let value = node.value.as_ref()?;
        (node.generation == id.generation).then_some((node.at, value))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: TimerId) -> Option<&mut T> {
        let node = self.nodes.get_mut(id.index as usize)?;
        node.value
            .as_mut()
            .filter(|_| node.generation == id.generation)
    }

    #[inline]
    pub(crate) fn at(&self, index: u32) -> u64 {
        self.nodes[index as usize].at
    }

    #[inline]
    pub(crate) fn set_at(&mut self, index: u32, at: u64) {
        self.nodes[index as usize].at = at;
    }

    /// The oldest node of a list that is not empty, and whether it is the only one.
    #[inline]
    pub(crate) fn front(&self, list: usize) -> (u32, bool) {
        let Ends { first, last } = self.ends[list];
        (first, first == last)
    }

    /// The nodes of a list, oldest first.
    #[inline]
    pub(crate) fn iter(&self, list: usize) -> impl Iterator<Item = u32> {
        let node = |link: u32| (link < FIRST_LIST).then_some(link);
        let mut link = self.ends.get(list).map_or(NO_NODE, |ends| ends.first);
        std::iter::from_fn(move || {
            let index = node(link)?;
            link = self.nodes[index as usize].next;
            Some(index)
        })
    }

    #[inline]
    pub(crate) fn push(&mut self, list: usize, index: u32) {
        if list >= self.ends.len() {
            self.add_lists(list);
        }
        let ends = &mut self.ends[list];
        let prev = mem::replace(&mut ends.last, index);
        match self.nodes.get_mut(prev as usize) {
            Some(node) => node.next = index,
            None => ends.first = index,
        }
        let node = &mut self.nodes[index as usize];
        node.prev = prev;
        node.next = FIRST_LIST + list as u32;
    }

    #[cold]
    fn add_lists(&mut self, last: usize) {
        let last = last.next_multiple_of(LISTS_PER_GROWTH);
        let links = FIRST_LIST + self.ends.len() as u32..=FIRST_LIST + last as u32;
        let added = links.map(|link| Ends {
            first: link,
            last: link,
        });
        // Expiry grows no small block in place: see `heap.rs`.
        self.ends = self.ends.iter().copied().chain(added).collect();
    }

    /// Takes a node out of its list, and returns the list's number if that left it empty.
    #[inline]
    pub(crate) fn unlink(&mut self, index: u32) -> Option<usize> {
        let TimerNode { prev, next, .. } = self.nodes[index as usize];
        self.link(prev, next);
        (prev == next).then(|| (prev - FIRST_LIST) as usize)
    }

    #[inline]
    fn link(&mut self, prev: u32, next: u32) {
        match self.nodes.get_mut(prev as usize) {
            Some(node) => node.next = next,
            None => self.ends[(prev - FIRST_LIST) as usize].first = next,
        }
        match self.nodes.get_mut(next as usize) {
            Some(node) => node.prev = prev,
            None => self.ends[(next - FIRST_LIST) as usize].last = prev,
        }
    }

    #[inline]
    pub(crate) fn needs_compaction(&self) -> bool {
        self.swept != NO_NODE || self.nodes.len() > SMALL.max(self.len * 8)
    }

    /// Does one piece of a compaction, which moves the slab's last timers to its first vacant nodes.
    /// They keep their places in their lists. If one has moved, returns its old and new index.
    ///
    /// Old ids may match later timers, so this is only for an owner that keeps none.
    pub(crate) fn compact_step(&mut self) -> Option<(u32, u32)> {
        let end = self.nodes.len();
        // Small pieces keep each pause short, but an allocator may copy what is left for each.
        let piece = (end / 8).min(PIECE / size_of::<TimerNode<T>>());
        if self.nodes.capacity() - end > piece {
            self.nodes.shrink_to_fit();
        }
        if self.swept == NO_NODE {
            (self.vacant, self.swept) = (NO_NODE, 0);
        } else if self.swept as usize == end {
            self.swept = NO_NODE;
        } else if self.nodes[end - 1].value.is_none() {
            self.nodes.pop();
        } else if self.vacant == NO_NODE {
            self.sweep_or_grow();
        } else {
            let index = self.vacant;
            self.vacant = self.nodes.swap_remove(index as usize).next;
            let TimerNode { prev, next, .. } = self.nodes[index as usize];
            self.link(prev, index);
            self.link(index, next);
            return Some((end as u32 - 1, index));
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_retired_before_its_generation_wraps() {
        let mut lists = Lists::new();
        let first = lists.allocate(1, "first");
        lists.nodes[0].generation = u32::MAX;
        lists.release(first.index);

        let second = lists.allocate(1, "second");
        assert_ne!(second.index, first.index);
        assert_eq!(lists.get(first), None);
    }

    #[test]
    fn a_compaction_gives_memory_back_in_pieces_that_do_not_grow_with_the_slab() {
        let mut lists = Lists::new();
        (0..16_384).for_each(|at| _ = lists.allocate(at, ()));
        (0..16_384).for_each(|index| _ = lists.release(index));
        while lists.needs_compaction() {
            let before = lists.nodes.capacity();
            lists.compact_step();
            let freed = before - lists.nodes.capacity();
            assert!(freed <= PIECE / size_of::<TimerNode<()>>() + 1, "{freed}");
        }
        assert_eq!(lists.nodes.capacity(), 0);
    }
}
