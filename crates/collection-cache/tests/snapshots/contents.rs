//! Which entries a load adds, in what order, and what it leaves alone.

use std::io::{self, Write};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use collection_cache::{Cache, Cause, ManualClock, Policy, Stats};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{HOUR, builder, eviction_order, plain, saved, snapshot_of, sorted_keys};

fn numbers(count: u32) -> Vec<u8> {
    snapshot_of((0..count).map(|n| (n, n)))
}

#[test]
fn lru_order_survives_any_change_of_shards() {
    for (from, to) in [(1, 1), (1, 8), (8, 1), (5, 16)] {
        let cache = |shards| {
            builder::<u32, u32>()
                .limit(200)
                .shards(shards)
                .build()
                .unwrap()
        };
        let (mut old, new) = (cache(from), cache(to));
        old.extend((0..200).map(|n| (n, n)));
        let mut order: Vec<u32> = (0..200).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        for key in &order {
            old.get(key);
        }
        assert_eq!(new.load_from(&saved(&old)[..]).unwrap(), 200);
        assert_eq!(eviction_order(&new), order, "{from} shards to {to}");
    }
}

#[test]
fn order_survives_a_change_of_policy() {
    use Policy::{Adaptive, Lru};
    for (from, to) in [(Lru, Adaptive), (Adaptive, Lru), (Adaptive, Adaptive)] {
        let cache = |policy| {
            builder::<u32, u32>()
                .limit(6)
                .policy(policy)
                .build()
                .unwrap()
        };
        let (mut old, new) = (cache(from), cache(to));
        old.extend((0..6).map(|n| (n, n)));
        old.get(&0);
        old.get(&2);
        new.load_from(&saved(&old)[..]).unwrap();
        assert_eq!(
            eviction_order(&new),
            [1, 3, 4, 5, 0, 2],
            "{from:?} to {to:?}"
        );
    }
}

#[test]
fn the_hottest_of_a_large_sharded_cache_are_kept() {
    for policy in [Policy::Lru, Policy::Adaptive, Policy::CostAware] {
        let mut old = builder().limit(20_000).policy(policy).build().unwrap();
        old.extend((0..20_000_u32).map(|n| (n, n)));
        for key in (0..20_000).step_by(4) {
            old.get(&key);
        }
        let new: Cache<u32, u32> = builder().limit(5_000).policy(policy).build().unwrap();
        assert_eq!(new.load_from(&saved(&old)[..]).unwrap(), 5_000);
        let hot = new.iter().filter(|(key, _)| key % 4 == 0).count();
        assert!(hot > 4_500, "{policy:?} kept {hot} of the 5,000 hot keys");
    }
}

#[test]
fn live_entries_keep_their_values_their_room_and_their_rank() {
    for shards in [1, 4] {
        let mut cache = builder().limit(5).shards(shards).build().unwrap();
        cache.extend([(100_u32, 0_u32), (9, 0)]);
        assert_eq!(cache.load_from(&numbers(10)[..]).unwrap(), 3);
        assert_eq!(cache.peek(&9), Some(0));
        assert_eq!(cache.stats(), Stats::default());
        assert_eq!(eviction_order(&cache), [6, 7, 8, 100, 9]);
    }
}

#[test]
fn a_full_cache_takes_nothing() {
    let mut cache = builder().limit(2).build().unwrap();
    cache.extend([(20_u32, 0_u32), (21, 0)]);
    assert_eq!(cache.load_from(&numbers(10)[..]).unwrap(), 0);
    assert_eq!(sorted_keys(&cache), [20, 21]);
}

#[test]
fn the_weight_limit_keeps_the_hottest_that_fit() {
    let weights = [(0_u32, 1), (1, 2), (2, 5), (3, 4), (4, u64::MAX), (5, 3)];
    let by_weight = || builder::<u32, u64>().weight_limit(10, |_, &weight| weight);
    let cache = by_weight().build().unwrap();
    cache.insert(9, 1);
    assert_eq!(cache.load_from(&snapshot_of(weights)[..]).unwrap(), 3);
    assert_eq!(
        (sorted_keys(&cache), cache.weight()),
        (vec![1, 3, 5, 9], 10)
    );

    let cache = by_weight().limit(2).build().unwrap();
    cache.load_from(&snapshot_of(weights)[..]).unwrap();
    assert_eq!(sorted_keys(&cache), [3, 5]);
}

#[test]
fn only_values_that_entered_are_reported() {
    let (clock, (report, reports)) = (ManualClock::new(), mpsc::channel());
    let listener = move |&key: &u32, _: &u32, cause| report.send((key, cause)).unwrap();
    let cache = builder().clock(clock.clone()).limit(1).on_removal(listener);
    let cache = cache.build().unwrap();
    cache.insert_with_ttl(2, 0, HOUR);
    clock.advance(HOUR);
    assert_eq!(cache.load_from(&numbers(3)[..]).unwrap(), 1);
    drop(cache);
    let reports: Vec<_> = reports.try_iter().collect();
    assert_eq!(reports, [(2, Cause::Expired), (2, Cause::Removed)]);
}

#[test]
fn a_fetch_under_way_beats_the_snapshot() {
    let cache: Cache<u32, u32> = plain();
    let fetch = || {
        assert_eq!(cache.load_from(&numbers(3)[..]).unwrap(), 2);
        Ok::<_, ()>(99)
    };
    assert_eq!(cache.take(&1, fetch), Ok(99));
    assert_eq!(cache.peek(&1), Some(99));
}

#[test]
fn a_write_during_a_load_keeps_its_value_and_its_room() {
    thread_local!(static CACHE: Cache<u32, Meddler> = builder().limit(3).build().unwrap());
    #[derive(Clone, serde::Serialize, Debug, PartialEq)]
    struct Meddler(u32);
    impl<'de> Deserialize<'de> for Meddler {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            let number = u32::deserialize(from)?;
            // The coldest is read last, when 1, 2 and 3 have been chosen.
            if number == 0 {
                CACHE.with(|cache| (cache.insert(1, Self(100)), cache.insert(50, Self(100))));
            }
            Ok(Self(number))
        }
    }
    CACHE.with(|cache| {
        assert_eq!(cache.load_from(&numbers(4)[..]).unwrap(), 1);
        assert_eq!(cache.peek(&1), Some(Meddler(100)));
        assert_eq!(cache.peek(&50), Some(Meddler(100)));
        assert_eq!((cache.len(), cache.stats().evictions), (3, 0));
    });
}

#[test]
fn a_save_changes_neither_order_nor_counts() {
    let mut cache = plain();
    cache.extend([(2_u32, ()), (0, ()), (1, ())]);
    saved(&cache);
    assert_eq!(cache.stats(), Stats::default());
    assert_eq!(eviction_order(&cache), [2, 0, 1]);
}

#[test]
fn no_lock_is_held_while_serializing_or_writing() {
    thread_local!(static CACHE: Cache<u32, Curious> = plain());
    #[derive(Clone)]
    struct Curious;
    impl Serialize for Curious {
        fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            CACHE.with(Cache::len).serialize(to)
        }
    }
    impl Write for Curious {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            CACHE.with(Cache::clear);
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let (done, result) = mpsc::channel();
    thread::spawn(move || {
        CACHE.with(|cache| {
            cache.insert(1, Curious);
            done.send(cache.save_to(Curious).unwrap())
        })
    });
    assert_eq!(result.recv_timeout(Duration::from_secs(60)), Ok(1));
}

#[test]
fn one_stream_holds_several_snapshots() {
    let stream = [numbers(0), numbers(2), numbers(5)].concat();
    let (cache, mut reader) = (plain::<u32, u32>(), &stream[..]);
    let added = [(); 3].map(|()| cache.load_from(&mut reader).unwrap());
    assert_eq!((added, reader.len()), ([0, 2, 3], 0));
}

#[test]
fn a_key_that_is_written_or_removed_during_a_load_does_not_come_back() {
    /// Runs a write when the load first reads from it.
    struct Source<'a>(&'a [u8], Option<&'a dyn Fn()>);

    impl std::io::Read for Source<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.1.take().inspect(|write| write());
            self.0.read(buffer)
        }
    }

    let (cache, bytes) = (plain::<u32, u32>(), snapshot_of([(1_u32, 10_u32), (2, 20)]));
    let reject = || drop(cache.get_or_reserve(&1, |_| false));
    let writes: [(&dyn Fn(), _); 5] = [
        (&reject, [None, Some(20)]),
        (&|| _ = cache.remove(&1), [None, Some(20)]),
        (&|| _ = cache.replace(2, 21), [Some(10), None]),
        (&|| cache.clear(), [None, None]),
        (&|| {}, [Some(10), Some(20)]),
    ];
    for (write, left) in writes {
        cache.clear();
        cache.insert(1, 10);
        cache.load_from(Source(&bytes, Some(write))).unwrap();
        assert_eq!([1, 2].map(|key| cache.peek(&key)), left);
    }
}
