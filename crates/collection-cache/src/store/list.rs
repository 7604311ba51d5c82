//! A doubly linked list whose nodes are the elements of a slice, linked by their indices.

/// In place of an index, this says that there is no such element.
pub(super) const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct Links {
    pub(super) prev: u32,
    pub(super) next: u32,
}

impl Links {
    pub(super) const UNLINKED: Self = Self {
        prev: NONE,
        next: NONE,
    };
}

/// An element that can be in one [`List`] at a time.
pub(super) trait Linked {
    fn links(&self) -> Links;
    fn links_mut(&mut self) -> &mut Links;
}

pub(super) struct List {
    front: u32,
    back: u32,
    len: u32,
}

impl List {
    pub(super) const EMPTY: Self = Self {
        front: NONE,
        back: NONE,
        len: 0,
    };

    #[inline]
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(super) fn front(&self) -> Option<u32> {
        Some(self.front).filter(|&index| index != NONE)
    }

    #[inline]
    pub(super) fn push_back(&mut self, nodes: &mut [impl Linked], index: u32) {
        let prev = std::mem::replace(&mut self.back, index);
        match nodes.get_mut(prev as usize) {
            Some(node) => node.links_mut().next = index,
            None => self.front = index,
        }
        *nodes[index as usize].links_mut() = Links { prev, next: NONE };
        self.len += 1;
    }

    #[inline]
    pub(super) fn unlink(&mut self, nodes: &mut [impl Linked], index: u32) {
        let Links { prev, next } = nodes[index as usize].links();
        self.len -= 1;
        match nodes.get_mut(prev as usize) {
            Some(node) => node.links_mut().next = next,
            None => self.front = next,
        }
        match nodes.get_mut(next as usize) {
            Some(node) => node.links_mut().prev = prev,
            None => self.back = prev,
        }
    }

    /// The indices, from the front.
    #[inline]
    pub(super) fn iter<'a, T: Linked>(
        &self,
        nodes: &'a [T],
    ) -> impl Iterator<Item = u32> + use<'a, T> {
        let mut next = self.front;
        std::iter::from_fn(move || {
            let node = nodes.get(next as usize)?;
            Some(std::mem::replace(&mut next, node.links().next))
        })
    }
}
