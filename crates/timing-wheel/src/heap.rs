//! Keeping glibc's allocator from saving up one long pause while timers fire or entries expire.
//!
//! It leaves small freed blocks unmerged until a large block of the same arena is allocated or freed,
//! and then merges them all under the arena's lock. After two million strings have expired in a quiet
//! program, that stops every timer for most of a second. So a shrinking wheel or cache resizes a large
//! block now and then, which has the work done a little at a time.
//!
//! Expiry also grows no small block in place. On the timers' thread, that may be one that an expired value
//! has just freed, and glibc resizes a block in the arena that it came from. It first sorts all that has
//! been freed there, which can take tens of milliseconds.

use std::hint::black_box;
use std::mem::needs_drop;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::background::BackgroundJob;
use crate::clock::Clock;

const IS_GLIBC: bool = cfg!(target_env = "gnu");
/// Merging the blocks of this many entries takes a millisecond or two.
const ENTRIES_PER_MERGE: usize = 2048;
const PIECES_PER_MERGE: usize = 8;
/// Fewer entries than this are not worth a block.
const FEW: usize = 256;
const MOST_BLOCKS: usize = 16;
/// Freeing 64 KiB starts a merge, and a block of 128 KiB may lie outside all arenas.
const LARGE: usize = 80 << 10;
/// A smaller block may come from the thread's cache, and so from any arena.
const UNCACHED: usize = 2 << 10;
/// The rest after a merge that took longer than this. The arena's lock is not fair, and the timers'
/// thread may be waiting for it.
const REST: Duration = Duration::from_micros(200);

/// Threads by [`thread_number`], newest first, each with a block in its arena.
type Blocks = Mutex<Vec<(usize, Vec<u8>)>>;

/// The arenas to merge.
#[derive(Debug, Default)]
struct Arenas {
    /// Those of threads that added the entries, where their values most likely lie.
    of_writers: Blocks,
    /// Those of threads that moved entries in a compaction.
    of_movers: Blocks,
}

impl Arenas {
    fn merge(&self) {
        merge(&self.of_writers);
        merge(&self.of_movers);
    }
}

/// Shared with the cache crates. It is not part of the stable interface.
#[derive(Debug, Default)]
pub struct HeapMerger {
    arenas: Arc<Arenas>,
    /// The most entries seen since a merge was last due.
    most: AtomicUsize,
    pieces: AtomicUsize,
    merging: BackgroundJob,
}

impl HeapMerger {
    /// For the writer that has taken a wheel or a shard to a new peak.
    #[inline]
    pub fn note_peak(&self, entries: usize) {
        if IS_GLIBC && entries >= FEW && entries.is_power_of_two() {
            add_block(&self.arenas.of_writers);
        }
    }

    /// For a thread that moves entries to new blocks, and so to its own arena.
    pub fn note_move(&self) {
        if IS_GLIBC {
            add_block(&self.arenas.of_movers);
        }
    }

    /// Starts a merge on a thread of its own, if enough entries have gone since the last. A manual
    /// clock starts no threads.
    pub fn note_len<K, V>(&self, clock: &Clock, entries: usize) {
        // Only entries that have something to drop can own blocks.
        if IS_GLIBC
            && needs_drop::<(K, V)>()
            && !clock.is_manual()
            && self.most.fetch_max(entries, Relaxed) >= entries + ENTRIES_PER_MERGE
        {
            self.most.store(entries, Relaxed);
            let arenas = self.arenas.clone();
            self.merging.request("heap-merger", move || arenas.merge());
        }
    }

    /// For a thread that frees many blocks in pieces, and holds no lock in between. It merges
    /// them itself, so that it cannot get ahead of the merging.
    pub fn note_piece(&self) {
        if IS_GLIBC && self.pieces.fetch_add(1, Relaxed) % PIECES_PER_MERGE == PIECES_PER_MERGE - 1
        {
            self.arenas.merge();
        }
    }
}

/// `thread::current` would panic in a late destructor of a C library's thread.
fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|&number| number)
}

#[cold]
fn add_block(blocks: &Blocks) {
    let owner = thread_number();
    if let Some(mut blocks) = blocks.try_lock()
        && blocks.iter().all(|it| it.0 != owner)
    {
        blocks.truncate(MOST_BLOCKS - 1);
        blocks.insert(0, (owner, Vec::new()));
        resize_and_back(&mut blocks[0].1, UNCACHED);
    }
}

fn merge(blocks: &Blocks) {
    for (_, block) in blocks.lock().iter_mut() {
        let began = Instant::now();
        resize_and_back(block, LARGE);
        if began.elapsed() >= REST {
            thread::sleep(REST);
        }
    }
}

/// A block stays in its arena, whichever thread resizes it.
fn resize_and_back(block: &mut Vec<u8>, bytes: usize) {
    block.reserve_exact(bytes);
    black_box(block).shrink_to(1);
}
