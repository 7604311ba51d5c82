//! What expiry leaves for glibc's allocator to do. The test is alone in its process, whose heap it reads.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use collection_cache::Cache;

const ENTRIES: u32 = 200_000;
/// Too few for a compaction, whose large blocks would have the small ones merged anyway.
const EXPIRING: u32 = 80_000;

static EXPIRED: AtomicU32 = AtomicU32::new(0);

fn unmerged_blocks() -> u32 {
    // SAFETY: it has no arguments, and takes the allocator's own locks.
    unsafe { libc::mallinfo() }.smblks as u32
}

#[test]
fn the_blocks_of_expired_values_are_not_saved_up_for_one_long_merge() {
    let builder = Cache::builder().unreported();
    let builder = builder.on_removal(|_, _, _| _ = EXPIRED.fetch_add(1, Relaxed));
    let cache = builder.build().unwrap();
    (0..ENTRIES).for_each(|key| _ = cache.insert(key, key.to_string()));
    // This thread allocates and frees nothing from here on, as in a quiet program.
    let began = Instant::now();
    (0..EXPIRING).for_each(|key| _ = cache.set_ttl(&key, Duration::from_secs(1)));
    while EXPIRED.load(Relaxed) < EXPIRING || unmerged_blocks() > EXPIRING / 5 {
        let is_patient = began.elapsed() < Duration::from_secs(60);
        assert!(is_patient, "{} blocks are unmerged", unmerged_blocks());
        thread::sleep(Duration::from_millis(1));
    }
}
