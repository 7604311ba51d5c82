//! The thread that rebuilds tables after expiry. The test is alone in its process, whose threads and
//! memory it counts and limits.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs, thread};

use collection_cache::Cache;
use timing_wheel::{Alarm, Clock};

static EXPIRED: AtomicU32 = AtomicU32::new(0);

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed().as_secs() < 60, "the condition never held");
        thread::sleep(Duration::from_millis(1));
    }
}

fn allocated() -> usize {
    // SAFETY: it only reads the allocator's counters.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

/// With a `margin` of less than a thread's stack, the system refuses new threads.
fn limit_address_space(margin: Option<u64>) {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let kilobytes = status
        .split("VmSize:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next();
    let size = 1024 * kilobytes.unwrap().parse::<u64>().unwrap();
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls get a valid `rlimit`.
    unsafe {
        assert_eq!(libc::getrlimit(libc::RLIMIT_AS, &mut limit), 0);
        limit.rlim_cur = margin.map_or(limit.rlim_max, |margin| size + margin);
        assert_eq!(libc::setrlimit(libc::RLIMIT_AS, &limit), 0);
    }
}

fn filled(entries: u32) -> Cache<u32, [u8; 64]> {
    let builder = Cache::builder().unreported().shards(1);
    let builder = builder.policy(collection_cache::Policy::Adaptive);
    let cache = builder
        .on_removal(|_, _, _| _ = EXPIRED.fetch_add(1, SeqCst))
        .build()
        .unwrap();
    (0..entries).for_each(|key| _ = cache.insert(key, [0; 64]));
    cache
}

fn on_the_timers_thread(code: impl Fn() + Send + Sync + 'static) -> Alarm {
    let alarm = Clock::system().alarm(move |_| (code(), None).1);
    alarm.ring_by(0);
    alarm
}

/// Returns once the timers' thread has removed every entry, and has ended its turn.
fn expire(caches: &[Cache<u32, [u8; 64]>], entries: u32) {
    static MEETING: Barrier = Barrier::new(2);
    EXPIRED.store(0, SeqCst);
    // That thread is held until the last write, since a writer rebuilds a sparse table itself.
    let _held = on_the_timers_thread(|| (0..2).for_each(|_| _ = MEETING.wait()));
    MEETING.wait();
    for cache in caches {
        (0..entries).for_each(|key| assert!(cache.set_ttl(&key, Duration::from_millis(1))));
    }
    MEETING.wait();
    wait_until(|| EXPIRED.load(SeqCst) == entries * caches.len() as u32);
    let _after = on_the_timers_thread(|| _ = MEETING.wait());
    MEETING.wait();
}

#[test]
fn it_starts_once_the_system_lets_it_and_serves_every_cache() {
    let first = [filled(1)];
    expire(&first, 1);
    let (empty, without_upkeep) = (allocated(), threads());

    let large = [filled(50_000)];
    let full = allocated() - empty;
    limit_address_space(Some(1 << 20));
    expire(&large, 50_000);
    assert_eq!(threads(), without_upkeep);
    assert!(allocated() > empty + full / 2);
    limit_address_space(None);
    wait_until(|| allocated() < empty + full / 10);

    let many = Vec::from_iter((0..200).map(|_| filled(2_000)));
    let full = allocated() - empty;
    expire(&many, 2_000);
    wait_until(|| {
        assert_eq!(threads(), without_upkeep + 1);
        allocated() < empty + full / 10
    });
}
