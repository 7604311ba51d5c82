//! What a call may spend: allocations and hashes.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use allocation_counter::measure;
use collection_cache::Cache;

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
