//! What a store holds for each key.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use prefetch_index::prefetch_index;

use crate::hash::Tag;

/// Slots are grouped in blocks of this many, and each block has one timer. The unit tests have few
/// entries, and must still fill many blocks.
pub(crate) const BLOCK: usize = if cfg!(test) { 2 } else { 32 };

/// What the adaptive policy keeps in an entry's `usage`: two flags, and the time of its last use.
pub(super) const HOT: u32 = 1 << 31;
pub(super) const MARKED: u32 = 1 << 30;
pub(super) const TIME: u32 = MARKED - 1;

pub(super) fn since(now: u32, usage: u32) -> u32 {
    now.wrapping_sub(usage) & TIME
}

pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) deadline: u64,
    pub(crate) tag: Tag,
    /// The policy's record of the last use. It is atomic so that readers without the mutex can mark it.
    usage: AtomicU32,
}

impl<K, V> Entry<K, V> {
    pub(crate) fn new(tag: Tag, key: K, value: V, deadline: u64) -> Self {
        Self {
            key,
            value,
            deadline,
            tag,
            usage: AtomicU32::new(0),
        }
    }

    pub(crate) fn usage(&self) -> u32 {
        self.usage.load(Relaxed)
    }

    /// As [`usage`](Self::usage). It is no atomic read, which would keep the compiler from reusing others.
    pub(super) fn usage_mut(&mut self) -> u32 {
        *self.usage.get_mut()
    }

    pub(super) fn set_usage(&self, usage: u32) {
        self.usage.store(usage, Relaxed);
    }
}

/// Starts to bring in both ends of something small from memory, without waiting for it.
pub(super) fn prefetch<T>(item: &T) {
    let item = std::slice::from_ref(item);
    prefetch_index(item, 0);
    prefetch_index(item, 1);
}
