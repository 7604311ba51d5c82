//! What a shrinking cache or wheel leaves for glibc's allocator to do.
//!
//! The test is alone in its process, whose heap it reads.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use collection_cache::{Cache, Policy};
use timing_wheel::TimingWheel;

const ENTRIES: u32 = 200_000;
/// Too few for a compaction, whose large blocks would have the small ones merged anyway.
const EXPIRING: u32 = 80_000;

const SOON: Duration = Duration::from_secs(1);

static EXPIRED: AtomicU32 = AtomicU32::new(0);

fn unmerged_blocks() -> u32 {
    // SAFETY: it has no arguments, and takes the allocator's own locks.
    unsafe { libc::mallinfo() }.smblks as u32
}

/// This thread allocates and frees no large block meanwhile, as in a quiet program.
fn wait_for_merging(mut has_all_expired: impl FnMut() -> bool) {
    let began = Instant::now();
    while !has_all_expired() || unmerged_blocks() > EXPIRING / 5 {
        let is_patient = began.elapsed() < Duration::from_secs(60);
        assert!(is_patient, "{} blocks are unmerged", unmerged_blocks());
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn freed_blocks_are_not_saved_up_for_one_long_merge() {
    let cases: [fn(); 5] = [
        || are_merged_during(filled(|key| key), keep_one),
        || are_merged_during(filled(|key| key.to_string()), |it| it.set_limit(1)),
        those_of_moved_nodes,
        those_of_removed_values,
        those_of_expired_values,
    ];
    for case in cases {
        // This merges what the last case left, in every arena.
        // SAFETY: it takes the allocator's own locks.
        unsafe { libc::malloc_trim(0) };
        case();
    }
}

fn filled<V: Clone + Send + 'static>(value: fn(u32) -> V) -> Cache<u32, V> {
    let builder = Cache::builder().unreported().policy(Policy::Lru);
    let cache = builder.shards(1).build().unwrap();
    (0..ENTRIES).for_each(|key| _ = cache.insert(key, value(key)));
    cache
}

fn are_merged_during<V: Clone + Send + 'static>(cache: Cache<u32, V>, call: fn(&Cache<u32, V>)) {
    thread::scope(|scope| {
        let caller = scope.spawn(|| call(&cache));
        while !caller.is_finished() {
            let unmerged = unmerged_blocks();
            assert!(unmerged < ENTRIES / 5, "{unmerged} blocks are unmerged");
            // Counting walks the heap under its lock, which the caller needs too.
            thread::sleep(Duration::from_millis(20));
        }
    });
}

fn keep_one(cache: &Cache<u32, u32>) {
    cache.retain(|&key, _| key == ENTRIES - 1);
}

fn those_of_moved_nodes() {
    let cache = filled(|key| key);
    // This compaction moves the nodes to the arena of another thread.
    thread::scope(|scope| _ = scope.spawn(|| cache.set_limit(ENTRIES as usize * 4 / 5)));
    are_merged_during(cache, keep_one);
}

fn those_of_removed_values() {
    let cache = filled(|key| key.to_string());
    (0..EXPIRING).for_each(|key| _ = cache.remove(&key));
    wait_for_merging(|| true);
}

fn those_of_expired_values() {
    let builder = Cache::builder().unreported();
    let builder = builder.on_removal(|_, _, _| _ = EXPIRED.fetch_add(1, Relaxed));
    let cache = builder.build().unwrap();
    (0..ENTRIES).for_each(|key| _ = cache.insert(key, key.to_string()));
    (0..EXPIRING).for_each(|key| _ = cache.set_ttl(&key, SOON));
    wait_for_merging(|| EXPIRED.load(Relaxed) == EXPIRING);

    let (timers, mut expired) = TimingWheel::new(SOON).unwrap();
    (0..ENTRIES).for_each(|key| {
        timers
            .set_timer(key, key.to_string(), Duration::MAX)
            .unwrap()
    });
    (0..EXPIRING).for_each(|key| _ = timers.move_timer(&key, SOON));
    (0..EXPIRING).for_each(|_| _ = expired.blocking_recv());
    wait_for_merging(|| true);
}
