//! What the timers' thread asks of the allocator. The test is alone in its process, whose allocator it sets.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::mpsc;
use std::time::Duration;

use collection_cache::{Cache, Policy};
use timing_wheel::Clock;

thread_local! {
    static BLOCKS_GROWN: Cell<u32> = const { Cell::new(0) };
    static BLOCKS_SHRUNK: Cell<u32> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: each call is passed on unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        BLOCKS_GROWN.set(BLOCKS_GROWN.get() + u32::from(size > layout.size()));
        BLOCKS_SHRUNK.set(BLOCKS_SHRUNK.get() + u32::from(size < layout.size()));
        unsafe { System.realloc(block, layout, size) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const STEP: Duration = Duration::from_millis(50);

#[test]
fn the_timers_thread_makes_no_call_that_a_large_heap_would_make_slow() {
    a_shard_that_has_been_large_is_compacted_elsewhere(|_| {});
    a_shard_that_has_been_large_is_compacted_elsewhere(Cache::clear);
    expiry_and_compaction_grow_no_block();
}

fn a_shard_that_has_been_large_is_compacted_elsewhere(after_filling: fn(&Cache<u32, u32>)) {
    const LAST: u32 = 511;
    let (sender, counts) = mpsc::channel();
    let listener = move |&key: &u32, _: &u32, _| {
        if key <= LAST {
            _ = sender.send(BLOCKS_SHRUNK.get());
        }
    };
    let builder = Cache::builder().policy(Policy::Adaptive).shards(1);
    let cache = builder.on_removal(listener).build().unwrap();
    (LAST + 1..20_000).for_each(|key| _ = cache.insert(key, key));
    after_filling(&cache);
    cache.retain(|_, _| false);
    // Half of the entries go in each step, and each compaction shrinks the slab.
    (1..=LAST).for_each(|key| _ = cache.insert_with_ttl(key, key, STEP * (10 - key.ilog2())));
    assert_eq!(counts.iter().take(LAST as usize).max(), Some(0));
}

fn expiry_and_compaction_grow_no_block() {
    let (sender, counts) = mpsc::channel();
    let sizes = [(100, 1), (500, 1), (1_000, 1), (5_000, 1), (8_000, 64)];
    let cases = [Policy::Adaptive, Policy::Lru].map(|policy| sizes.map(|size| (policy, size)));
    let filled = |&(policy, (size, shards)): &(Policy, (u32, usize))| {
        let sender = sender.clone();
        let listener = move |_: &u32, _: &String, _| _ = sender.send(BLOCKS_GROWN.get());
        let builder = Cache::builder().policy(policy).shards(shards);
        let cache = builder.on_removal(listener).build().unwrap();
        (0..size).for_each(|key| _ = cache.insert(key, key.to_string()));
        cache
    };
    let caches = Vec::from_iter(cases.as_flattened().iter().map(filled));
    let entries = caches.iter().map(Cache::len).sum();
    // All the caches are due together, and lose a fifth of their entries each time.
    let (clock, first) = (Clock::system(), 20 * STEP);
    let began = clock.now();
    for cache in &caches {
        for key in 0..cache.len() as u32 {
            let spent = Duration::from_nanos(clock.now() - began);
            cache.set_ttl(&key, (first + STEP * (key % 5)).saturating_sub(spent));
        }
    }
    assert_eq!(counts.iter().take(entries).max(), Some(0));
}
