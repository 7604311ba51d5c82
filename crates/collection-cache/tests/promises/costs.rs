//! What a call may spend: allocations and hashes.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::hint::black_box;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use allocation_counter::measure;
use collection_cache::{Cache, Policy};

use crate::support::*;

#[test]
fn a_hit_allocates_nothing() {
    each_setup(|setup| {
        let plain = setup.real_time().limit(2_000).ttl(10 * AGES);
        let full = setup.real_time().idle(10 * AGES).refresh_after(10 * AGES);
        for builder in [plain, full.weight_limit(100, |_, _| 1)] {
            let cache: Cache<String, u32> = builder.build().unwrap();
            (&cache).extend([("ann".to_owned(), 1), ("bob".to_owned(), 2)]);
            let mut context = Context::from_waker(Waker::noop());
            let spent = measure(|| {
                for (key, value) in [("ann", 1), ("bob", 2)] {
                    assert_eq!(cache.get(key), Some(value));
                    assert_eq!(cache.take(key, not_run), Ok(value));
                    let take = pin!(cache.take_async(key, || async { not_run() }));
                    assert_eq!(take.poll(&mut context), Poll::Ready(Ok(value)));
                }
            });
            assert_eq!(spent.count_total, 0);
        }
    });
}

#[test]
fn a_miss_that_nobody_shares_allocates_only_its_key() {
    each_setup(|setup| {
        let builder = setup.real_time().limit(2_000).ttl(10 * AGES);
        let cache: Cache<String, u32> = builder.build().unwrap();
        let keys = Vec::from_iter((0..11_000).map(|n| n.to_string()));
        let take = |key: &String| _ = cache.take(key.as_str(), || ok(1));
        keys[1_000..].iter().for_each(take);
        let spent = measure(|| keys[..1_000].iter().for_each(take));
        // A few tables may still be finding their size.
        assert!((1_000..1_050).contains(&spent.count_total), "{spent:?}");
    });
}

#[test]
fn a_reservation_that_nobody_shares_allocates_nothing() {
    let cache: Numbers = Cache::builder().build().unwrap();
    let reserve = |key| drop(cache.get_or_reserve(&key, |_| true));
    (0..2_000).for_each(reserve);
    assert_eq!(measure(|| (0..100).for_each(reserve)).count_total, 0);
}

const LARGE: usize = 64 << 10;

/// A fetch whose future is [`LARGE`].
async fn large_fetch() -> Fetched {
    let state = [1u8; LARGE];
    tokio::task::yield_now().await;
    Ok(black_box(&state)[0].into())
}

#[test]
fn a_miss_holds_one_copy_of_its_fetchs_future_and_a_hit_none() {
    let (cache, runtime) = (Cache::<u32, u32>::builder().build().unwrap(), runtime());
    let sizes = [
        size_of_val(&cache.take_async(&1, large_fetch)),
        size_of_val(&cache.get_or_fetch_async(&1, large_fetch)),
        size_of_val(&cache.take_detached(&1, large_fetch)),
    ];
    assert!(sizes.iter().all(|&size| size <= 256), "{sizes:?}");
    let batch = cache.take_many_async([1], |_| async { large_fetch().await.map(|_| vec![]) });
    assert!(size_of_val(&batch) <= 1_024, "{}", size_of_val(&batch));
    drop(batch);

    let takes: [&dyn Fn(); 3] = [
        &|| assert_eq!(runtime.block_on(cache.take_async(&1, large_fetch)), Ok(1)),
        &|| {
            assert_eq!(
                runtime.block_on(cache.get_or_fetch_async(&2, large_fetch)),
                Ok(1)
            )
        },
        &|| {
            assert_eq!(
                runtime.block_on(cache.take_detached(&3, large_fetch)),
                Ok(1)
            )
        },
    ];
    for take in takes {
        let most = measure(take).bytes_max as usize;
        assert!((LARGE..LARGE + 16_000).contains(&most), "{most} bytes");
    }

    // A worker's stack is small, and a debug build copies a future at each move.
    let on_a_worker = runtime.spawn(async move {
        let fetch_many = |_| async { large_fetch().await.map(|it| vec![(6, it)]) };
        let many = cache
            .take_many_async([6], fetch_many)
            .await
            .map(|it| it[&6]);
        [
            cache.take_async(&4, large_fetch).await,
            cache.take_detached(&5, large_fetch).await,
            many,
        ]
    });
    assert_eq!(
        runtime.block_on(on_a_worker).unwrap(),
        [Ok(1), Ok(1), Ok(1)]
    );
}

#[test]
fn a_batch_that_waits_inside_its_fetch_for_another_costs_the_same_for_each_key() {
    each_setup(|setup| {
        let bytes = |keys: u32| {
            let cache = setup.cache();
            let all = |keys: Vec<u32>| Vec::from_iter(keys.into_iter().map(|key| (key, key)));
            let (answer, answered) = tokio::sync::watch::channel(());
            let slow = |keys| {
                let mut answered = answered.clone();
                async move { answered.changed().await.map(|()| all(keys)) }
            };
            let nested = |outer| async {
                let inner = cache.take_many_async(0..keys, slow).await;
                inner.map(|_| all(outer))
            };
            let spent = measure(|| {
                let first = Task::start(cache.take_many_async(0..keys, slow));
                let second = Task::start(cache.take_many_async(keys..2 * keys, nested));
                answer.send(()).unwrap();
                assert!(first.finish().is_ok() && second.finish().is_ok());
            });
            spent.bytes_total
        };
        let (few, many) = (bytes(200), bytes(2_000));
        assert!(many < 15 * few, "{few} bytes, and then {many}");
    });
}

#[test]
fn a_cache_with_few_entries_is_small_whatever_its_limit() {
    // Past four cores, the readers' cells take 256 bytes for each more.
    let cores = std::thread::available_parallelism().unwrap().get();
    let most = 32_000 + 256 * (cores.next_power_of_two().clamp(4, 64) as i64 - 4);
    for policy in [Policy::Lru, Policy::Adaptive] {
        for limit in [1_000_000, usize::MAX] {
            let builder = Cache::<u64, u64>::builder()
                .policy(policy)
                .limit(limit)
                .ttl(AGES);
            let mut kept = None;
            let spent = measure(|| {
                let cache = kept.insert(builder.shards(64).build().unwrap());
                (0..20u64).for_each(|key| _ = cache.get_or_fetch(&key, || key));
            });
            assert!(spent.bytes_current < most, "{spent:?}");
        }
    }
}

#[test]
fn a_huge_limit_allocates_nothing_up_front() {
    each_setup(|setup| {
        let bytes = |limit| {
            let spent = measure(|| {
                let builder = setup.builder().limit(limit).ttl(AGES);
                fill(&builder.build().unwrap(), [1]);
            });
            spent.bytes_total
        };
        let modest = bytes(10_000);
        assert!(bytes(1 << 30) <= modest && bytes(usize::MAX - 1) <= modest);
    });
}

#[test]
fn a_shard_is_not_rebuilt_while_it_is_small_or_has_lost_little() {
    each_setup(|setup| {
        let small = setup.builder().ttl(AGES).build().unwrap();
        let empty_and_refill = || {
            (0..40).for_each(|key| _ = small.remove(&key));
            fill(&small, 0..40);
        };
        empty_and_refill();
        assert_eq!(measure(empty_and_refill).count_total, 0);

        let large = setup.cache();
        fill(&large, 0..4_000);
        // The first eviction sets up what the policy remembers of evicted keys.
        large.set_limit(3_999);
        let remove_a_quarter = || (0..1_000).for_each(|key| _ = large.remove(&key));
        assert!(measure(|| large.set_limit(3_998)).bytes_total < 10_000);
        assert_eq!(measure(remove_a_quarter).count_total, 0);
    });
}

thread_local! {
    static HASHES: Cell<u32> = const { Cell::new(0) };
}

#[derive(Clone, PartialEq, Eq)]
struct Counted(u32);

impl Hash for Counted {
    fn hash<H: Hasher>(&self, state: &mut H) {
        HASHES.set(HASHES.get() + 1);
        self.0.hash(state);
    }
}

#[test]
fn a_call_hashes_its_key_once_and_growth_eviction_and_expiry_hash_nothing() {
    each_setup(|setup| {
        let cache: Cache<Counted, u32> = setup.builder().limit(300).ttl(SECOND).build().unwrap();
        for n in 0..1_000 {
            let (key, other) = (Counted(n), Counted(n + 1_000));
            let calls: [&dyn Fn(); 9] = [
                &|| _ = cache.get(&key),
                &|| _ = cache.insert(key.clone(), n),
                &|| _ = cache.get(&key),
                &|| _ = cache.take(&key, not_run),
                &|| _ = cache.update(&key, |_| n),
                &|| _ = cache.set_ttl(&key, SECOND),
                &|| _ = cache.take(&other, || ok(n)),
                &|| _ = cache.add(other.clone(), n),
                &|| _ = cache.remove(&other),
            ];
            for (index, call) in calls.into_iter().enumerate() {
                call();
                assert_eq!(HASHES.take(), 1, "call {index}");
            }
        }
        cache.set_limit(100);
        setup.clock.advance(SECOND);
        assert_eq!((cache.len(), HASHES.take()), (0, 0));
    });
}
