//! The wheel's storage: numbered, doubly linked lists of timers, threaded through one slab.
//!
//! A link is either a node's index or, at the two ends of a list, that list's number. So a timer
//! can leave its list without remembering which one it is in.
//!
//! A large wheel spends its time waiting for nodes to come from memory. So each node also names one a few
//! places behind it, which is prefetched when it leaves the front.

use std::mem;
use std::num::NonZeroU32;

use prefetch_index::prefetch_index;

/// Lists come in pages of this many, and a page is made when one of its lists is first used.
pub(crate) const PAGE: usize = 128;
const PAGES: usize = 12;
/// The first page has only this many, so a wheel that needs no other stays small.
const FIRST_PAGE: usize = 2;
const NO_PAGE: u16 = u16::MAX;

/// Links from here up name a list rather than a node.
const FIRST_LIST: u32 = u32::MAX - (PAGES * PAGE) as u32;
const NO_NODE: u32 = u32::MAX;
/// How many places behind it the node lies that a node has prefetched.
const LOOKAHEAD: usize = 4;

/// Names one timer of one [`Wheel`](crate::Wheel).
///
/// Once that timer has fired or been removed, the id names nothing, for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TimerId {
    index: u32,
    generation: NonZeroU32,
}

impl TimerId {
    /// A number, below `u32::MAX`, that no other pending timer of the wheel has.
    ///
    /// Unlike the id, it is handed out again once the timer is gone. A caller that never holds on
    /// to a dead timer can keep these four bytes instead of the id's eight, and get the id back
    /// from [`Wheel::id_at`](crate::Wheel::id_at).
    pub fn index(self) -> u32 {
        self.index
    }
}

struct Node<T> {
    at: u64,
    /// In a vacant node this is the last generation.
    prev: u32,
    /// In a vacant node this names the next vacant one.
    next: u32,
    /// It is only a hint, and may be out of date.
    later: u32,
    /// The generation and the value, unless the node is vacant.
    timer: Option<(NonZeroU32, T)>,
}

#[derive(Clone, Copy)]
struct Ends {
    first: u32,
    last: u32,
}

pub(crate) struct Lists<T> {
    nodes: Vec<Node<T>>,
    ends: Vec<Ends>,
    /// Where each page begins in `ends`.
    pages: [u16; PAGES],
    vacant: u32,
    len: u32,
}

impl<T> Lists<T> {
    pub(crate) const fn new() -> Self {
        Self {
            nodes: Vec::new(),
            ends: Vec::new(),
            pages: [NO_PAGE; PAGES],
            vacant: NO_NODE,
            len: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    /// The number of nodes, which is the most timers since the last compaction.
    pub(crate) fn capacity(&self) -> usize {
        self.nodes.len()
    }

    /// Stores a timer that is in no list yet.
    #[inline]
    pub(crate) fn allocate(&mut self, at: u64, value: T) -> TimerId {
        if self.vacant == NO_NODE {
            self.grow();
        }
        let index = self.vacant;
        let node = &mut self.nodes[index as usize];
        let generation = NonZeroU32::MIN.saturating_add(node.prev);
        (node.at, node.timer) = (at, Some((generation, value)));
        self.vacant = node.next;
        self.len += 1;
        TimerId { index, generation }
    }

    fn grow(&mut self) {
        self.vacant = self.nodes.len() as u32;
        assert!(self.vacant < FIRST_LIST, "the wheel is full");
        // A cache has a wheel in each shard, and a small shard's has one timer.
        self.nodes.reserve_exact(usize::from(self.nodes.is_empty()));
        self.nodes.push(Node {
            at: 0,
            prev: 0,
            next: NO_NODE,
            later: 0,
            timer: None,
        });
    }

    /// Frees a timer that has left its list.
    #[inline]
    pub(crate) fn release(&mut self, index: u32) -> (TimerId, T) {
        let node = &mut self.nodes[index as usize];
        let (generation, value) = node.timer.take().expect("the timer is pending");
        // A node that has run out of generations is retired, or an old id would match again.
        if generation != NonZeroU32::MAX {
            (node.prev, node.next) = (generation.get(), mem::replace(&mut self.vacant, index));
        }
        self.len -= 1;
        (TimerId { index, generation }, value)
    }

    pub(crate) fn id_at(&self, index: u32) -> Option<TimerId> {
        let &(generation, _) = self.nodes.get(index as usize)?.timer.as_ref()?;
        Some(TimerId { index, generation })
    }

    pub(crate) fn get(&self, id: TimerId) -> Option<(u64, &T)> {
        let node = self.nodes.get(id.index as usize)?;
        let (generation, value) = node.timer.as_ref()?;
        (*generation == id.generation).then_some((node.at, value))
    }

    pub(crate) fn get_mut(&mut self, id: TimerId) -> Option<&mut T> {
        let (generation, value) = self.nodes.get_mut(id.index as usize)?.timer.as_mut()?;
        (*generation == id.generation).then_some(value)
    }

    pub(crate) fn at(&self, index: u32) -> u64 {
        self.nodes[index as usize].at
    }

    pub(crate) fn set_at(&mut self, index: u32, at: u64) {
        self.nodes[index as usize].at = at;
    }

    /// The place of a list in `ends`. It is out of range if the list's page has not been made.
    fn place(&self, list: usize) -> usize {
        usize::from(self.pages[list / PAGE]) + list % PAGE
    }

    /// The nodes of a list, from its front.
    #[inline]
    pub(crate) fn iter(&self, list: usize) -> impl Iterator<Item = u32> {
        let ends = self.ends.get(self.place(list));
        let mut link = ends.map_or(NO_NODE, |ends| ends.first);
        std::iter::from_fn(move || {
            let next = self.nodes.get(link as usize)?.next;
            Some(mem::replace(&mut link, next))
        })
    }

    /// The front node of a list that is not empty, and whether it is the only one.
    pub(crate) fn front(&self, list: usize) -> (u32, bool) {
        let Ends { first, last } = self.ends[self.place(list)];
        (first, first == last)
    }

    /// Adds a node at the back of a list.
    #[inline]
    pub(crate) fn push(&mut self, list: usize, index: u32) {
        let last = self.last(list);
        let earlier =
            (1..LOOKAHEAD).try_fold(last, |link, _| Some(self.nodes.get(link as usize)?.prev));
        if let Some(earlier) = earlier.and_then(|it| self.nodes.get_mut(it as usize)) {
            earlier.later = index;
        }
        self.link(last, index);
        self.link(index, FIRST_LIST + list as u32);
    }

    /// Adds a node to a list that is in the order of its ticks, behind those of the same tick.
    pub(crate) fn insert_sorted(&mut self, list: usize, index: u32) {
        let (mut prev, mut next) = (self.last(list), FIRST_LIST + list as u32);
        while let Some(node) = self.nodes.get(prev as usize)
            && node.at > self.at(index)
        {
            (prev, next) = (node.prev, prev);
        }
        self.link(prev, index);
        self.link(index, next);
    }

    /// The link to the back of a list.
    #[inline]
    fn last(&mut self, list: usize) -> u32 {
        if self.place(list) >= self.ends.len() {
            self.add_page(list / PAGE);
        }
        self.ends[self.place(list)].last
    }

    #[cold]
    fn add_page(&mut self, page: usize) {
        let lists = if page == 0 { FIRST_PAGE } else { PAGE };
        let links = (FIRST_LIST + (page * PAGE) as u32..).take(lists);
        self.pages[page] = self.ends.len() as u16;
        self.ends.reserve_exact(lists);
        self.ends.extend(links.map(|link| Ends {
            first: link,
            last: link,
        }));
    }

    /// Takes a node out of its list, and returns the list's number if that left it empty.
    #[inline]
    pub(crate) fn unlink(&mut self, index: u32) -> Option<usize> {
        let node = &self.nodes[index as usize];
        let (prev, next) = (node.prev, node.next);
        // A write to a node that is not in the processor's cache would hold up all later writes.
        let needed = if prev < FIRST_LIST { prev } else { node.later };
        prefetch_index(&self.nodes, needed as usize);
        prefetch_index(&self.nodes, next as usize);
        self.link(prev, next);
        (prev == next).then(|| (prev - FIRST_LIST) as usize)
    }

    #[inline(always)]
    fn link(&mut self, prev: u32, next: u32) {
        match self.nodes.get_mut(prev as usize) {
            Some(node) => node.next = next,
            None => self.ends_of(prev).first = next,
        }
        match self.nodes.get_mut(next as usize) {
            Some(node) => node.prev = prev,
            None => self.ends_of(next).last = prev,
        }
    }

    fn ends_of(&mut self, link: u32) -> &mut Ends {
        let place = self.place((link - FIRST_LIST) as usize);
        &mut self.ends[place]
    }

    /// Frees the vacant nodes, and returns the values by their new indices. Timers keep their places in
    /// their lists. Old ids may match other timers, so this is only for an owner that keeps none.
    pub(crate) fn compact(&mut self) -> impl Iterator<Item = (u32, &T)> {
        let mut pending = 0;
        let new_indices = Vec::from_iter(self.nodes.iter().map(|node| {
            let next = pending + u32::from(node.timer.is_some());
            mem::replace(&mut pending, next)
        }));
        self.nodes.retain(|node| node.timer.is_some());
        self.nodes.shrink_to_fit();
        self.vacant = NO_NODE;

        let nodes = self.nodes.iter_mut().map(|it| [&mut it.prev, &mut it.next]);
        let ends = self.ends.iter_mut().map(|it| [&mut it.first, &mut it.last]);
        for link in nodes.chain(ends).flatten() {
            *link = *new_indices.get(*link as usize).unwrap_or(link);
        }
        (0..).zip(self.nodes.iter().flat_map(|it| &it.timer).map(|it| &it.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_retired_before_its_generation_wraps() {
        let mut lists = Lists::new();
        let first = lists.allocate(1, "first");
        lists.nodes[0].timer = Some((NonZeroU32::MAX, "much later"));
        lists.release(first.index);

        let second = lists.allocate(1, "second");
        assert_ne!(second.index, first.index);
        assert_eq!(lists.get(first), None);
    }
}
