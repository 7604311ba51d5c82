//! A count that all shards share and that stands for time, so that LRU can compare their entries.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// Threads would contend for a count of every use. So the epoch moves only once in many inserts, unless the
/// cache is small enough to promise exact order.
#[derive(Default)]
pub(crate) struct Epoch {
    count: CachePadded<AtomicU32>,
    pub(crate) is_sharded: bool,
    exact: AtomicBool,
    /// How many entries a shard holds when the cache is full, or zero if that is not known.
    capacity: AtomicUsize,
}

impl Epoch {
    pub(crate) fn new(shards: usize) -> Self {
        Self {
            is_sharded: shards > 1,
            ..Self::default()
        }
    }

    /// Whether every use is counted. One shard is in exact order without that.
    #[inline]
    pub(crate) fn is_exact(&self) -> bool {
        self.exact.load(Relaxed)
    }

    pub(crate) fn set_exact(&self, exact: bool) {
        if self.is_sharded && self.is_exact() != exact {
            self.exact.store(exact, Relaxed);
        }
    }

    pub(crate) fn set_capacity(&self, entries: usize) {
        self.capacity.store(entries, Relaxed);
    }

    /// How many of a shard's `len` entries are too new to be worth moving, where the order is not exact.
    #[inline]
    pub(super) fn newest(&self, len: usize) -> usize {
        (self.capacity.load(Relaxed).max(len) / 4).min(len / 2)
    }

    /// The time of a use that happens now.
    #[inline]
    pub(crate) fn stamp(&self, advance: bool) -> u32 {
        if advance || self.is_exact() {
            // The count stays even, so this odd stamp lies between the uses before and after it.
            self.count.fetch_add(2, Relaxed) | 1
        } else {
            self.count.load(Relaxed)
        }
    }

    #[inline]
    pub(crate) fn age(&self, stamp: u32) -> u32 {
        self.count.load(Relaxed).wrapping_sub(stamp)
    }
}
