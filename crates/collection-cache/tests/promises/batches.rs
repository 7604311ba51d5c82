//! `take_many`: one fetch for just the keys that miss.

use std::collections::HashMap;
use std::future::{pending, ready};
use std::sync::Arc;

use crate::support::*;

type Rows = Result<Vec<(u32, u32)>, &'static str>;

fn tenfold(keys: Vec<u32>) -> Rows {
    Ok(keys.into_iter().map(|key| (key, 10 * key)).collect())
}

#[test]
fn the_fetch_gets_each_missing_key_once_in_order_and_is_not_called_for_none() {
    each_setup(|setup| {
        let (cache, mut calls) = (setup.cache(), Vec::new());
        cache.insert(2, 2);
        let mut fetch = |keys: Vec<u32>| {
            calls.push(keys.clone());
            tenfold(keys)
        };
        let expected = HashMap::from([(1, 10), (2, 2), (3, 30)]);
        assert_eq!(
            cache.take_many([3, 2, 1, 3, 2], &mut fetch).unwrap(),
            expected
        );
        assert_eq!(cache.take_many([1, 2, 3], &mut fetch).unwrap(), expected);
        assert!(cache.take_many([], &mut fetch).unwrap().is_empty());
        assert_eq!(calls, [[3, 1]]);
    });
}

#[test]
fn keys_left_out_or_added_are_not_cached_and_the_last_of_a_repeat_stands() {
    each_setup(|setup| {
        let cache = setup.cache();
        let found = cache.take_many([1, 2], |_| Rows::Ok(vec![(1, 10), (3, 30), (1, 11)]));
        assert_eq!(found, Ok([(1, 11)].into()));
        assert_eq!(sorted(&cache), [(1, 11)]);
    });
}

#[test]
fn a_batch_larger_than_the_limit_is_returned_whole() {
    each_setup(|setup| {
        let cache = setup.builder().limit(10).build().unwrap();
        assert_eq!(cache.take_many(0..100, tenfold).unwrap().len(), 100);
        assert_eq!(cache.len(), 10);
    });
}

#[test]
fn a_batch_joins_a_load_under_way_and_takes_over_if_that_is_dropped() {
    each_setup(|setup| {
        for (result, expected) in [
            (Some(Ok(5)), Ok(5)),
            (Some(Err("down")), Err("down")),
            (None, Ok(10)),
        ] {
            let cache = setup.cache();
            let leader = Slow::take(&cache, 1);
            let batch = Task::start(cache.take_many_async([1, 2], |it| ready(tenfold(it))));
            assert_eq!(sorted(&cache), [(2, 20)]);
            match result {
                Some(result) => drop(leader.finish(result)),
                None => drop(leader),
            }
            assert_eq!(batch.finish().map(|it| it[&1]), expected.map_err(Arc::new));
        }
    });
}

#[test]
fn a_take_joins_a_batch_and_fetches_for_itself_if_its_key_is_left_out() {
    each_setup(|setup| {
        let down = Arc::new("down");
        for (rows, expected) in [
            (Ok(vec![(1, 10)]), [Ok(10), Ok(7)]),
            (Err("down"), [Err(down.clone()), Err(down)]),
        ] {
            let (cache, gate) = (setup.cache(), tokio::sync::Notify::new());
            let batch = Task::start(cache.take_many_async([1, 2], |_| async {
                gate.notified().await;
                rows.clone()
            }));
            let waiters = [1, 2].map(|key| waiter(&cache, key, 7));
            gate.notify_one();
            assert_eq!(batch.finish().is_ok(), rows.is_ok());
            assert_eq!(waiters.map(Task::finish), expected);
        }
    });
}

#[test]
fn a_batch_that_is_dropped_or_panics_frees_all_its_keys() {
    each_setup(|setup| {
        let cache = setup.cache();
        let batch = Task::start(cache.take_many_async([1, 2], |_| pending::<Rows>()));
        let waiters = [1, 2].map(|key| waiter(&cache, key, 7));
        drop(batch);
        assert_eq!(waiters.map(Task::finish), [Ok(7), Ok(7)]);

        assert!(panics(
            || cache.take_many([3, 4], |_| -> Rows { panic!("in a batch") })
        ));
        assert_eq!(cache.take_many([3, 4], tenfold).unwrap().len(), 2);
    });
}

#[test]
fn crossed_batches_neither_deadlock_nor_fetch_a_key_twice() {
    each_setup(|setup| {
        let cache = setup.cache();
        let fetched = on_threads(4, |thread| {
            let (mut rng, mut fetched) = (fastrand::Rng::with_seed(thread.into()), Vec::new());
            for round in 0..50 {
                let mut keys = Vec::from_iter(20 * round..20 * (round + 1));
                rng.shuffle(&mut keys);
                let found = cache.take_many(keys, |missing| {
                    fetched.extend(missing.clone());
                    std::thread::yield_now();
                    tenfold(missing)
                });
                assert_eq!(found.unwrap().len(), 20);
            }
            fetched
        });
        assert!(sorted(fetched.concat()).into_iter().eq(0..1_000));
    });
}

#[test]
fn a_batch_inside_a_fetch_joins_one_that_waits_in_turn_at_a_cost_in_proportion_to_its_keys() {
    let bytes_a_key = |keys: u32| {
        let [users, teams, pages] =
            [(); 3].map(|()| -> Numbers { collection_cache::Cache::builder().build().unwrap() });
        let never = |_| std::future::pending::<Result<Vec<(u32, u32)>, ()>>();
        let _teams = Task::start(teams.take_many_async(0..keys, never));
        let from_teams = |_| async {
            teams
                .take_many_async(0..keys, never)
                .await
                .map(Vec::from_iter)
        };
        let _users = Task::start(users.take_many_async(0..keys, from_teams));
        let from_users = || async { users.take_many_async(0..keys, never).await.map(|_| 0) };
        let join = || drop(Task::start(pages.get_or_fetch_async(&0, from_users)));
        allocation_counter::measure(join).bytes_total / u64::from(keys)
    };
    let (few, many) = (bytes_a_key(100), bytes_a_key(1_000));
    assert!(many < 2 * few, "{few} bytes a key, and then {many}");
}
