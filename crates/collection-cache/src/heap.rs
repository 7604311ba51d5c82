//! Keeping glibc's allocator from saving up one long pause while a cache's entries expire.
//!
//! It leaves small freed blocks unmerged until a large block of the same arena is allocated or freed,
//! and then merges them all under the arena's lock. After two million strings have expired in a quiet
//! program, that stops every timer for most of a second. So a shrinking cache resizes a large block now
//! and then, which has the work done a little at a time.

use std::hint::black_box;
use std::mem::needs_drop;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

/// Merging the blocks of this many entries takes a few milliseconds.
const ENTRIES_PER_MERGE: usize = 8192;
/// A shard with fewer entries than this is not worth a block.
const SMALL_SHARD: usize = 256;
const MOST_BLOCKS: usize = 16;
/// Freeing 64 KiB starts a merge, and a block of 128 KiB may lie outside all arenas.
const LARGE: usize = 80 << 10;
/// A smaller block may come from the thread's cache, and so from any arena.
const UNCACHED: usize = 2 << 10;

#[derive(Default)]
pub(crate) struct HeapMerger {
    /// These lie in the arenas of threads that filled the cache, as their values most likely do.
    blocks: Mutex<Vec<Vec<u8>>>,
    /// The most entries seen since the last merge.
    most: AtomicUsize,
}

/// Only entries that have something to drop can own blocks.
const fn is_needed<K, V>() -> bool {
    cfg!(target_env = "gnu") && needs_drop::<(K, V)>()
}

impl HeapMerger {
    /// For the writer that has taken a shard to a new peak.
    #[inline]
    pub(crate) fn note_peak<K, V>(&self, entries: usize) {
        if is_needed::<K, V>() && entries >= SMALL_SHARD && entries.is_power_of_two() {
            self.add_block();
        }
    }

    #[cold]
    fn add_block(&self) {
        if let Some(mut blocks) = self.blocks.try_lock() {
            blocks.truncate(MOST_BLOCKS - 1);
            blocks.insert(0, Vec::new());
            resize_and_back(&mut blocks[0], UNCACHED);
        }
    }

    /// Whether a cache that has this many entries left should [`merge`](Self::merge) now.
    pub(crate) fn is_due<K, V>(&self, entries: usize) -> bool {
        is_needed::<K, V>() && self.most.fetch_max(entries, Relaxed) >= entries + ENTRIES_PER_MERGE
    }

    pub(crate) fn merge(&self, entries: usize) {
        self.most.store(entries, Relaxed);
        for block in self.blocks.lock().iter_mut() {
            resize_and_back(block, LARGE);
            // The arena's lock is not fair, and the timers' thread may be waiting for it.
            thread::sleep(Duration::from_micros(200));
        }
    }
}

/// A block stays in its arena, whichever thread resizes it.
fn resize_and_back(block: &mut Vec<u8>, bytes: usize) {
    block.reserve_exact(bytes);
    black_box(block).shrink_to(1);
}
