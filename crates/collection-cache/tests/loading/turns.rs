//! Which loads are fetched when, and in which batches.

use super::*;

#[tokio::test(start_paused = true)]
async fn fetches_are_bounded_and_misses_go_before_refreshes() {
    let source = Source::default();
    let numbers = source.single(plain().concurrency(2));
    for key in 0..5 {
        numbers.cache().insert(key, 0);
        numbers.refresh(&key);
    }
    sleep(SECOND / 2).await;
    assert_eq!(source.queries().concat(), [0, 1]);
    numbers.get_many([10, 11, 12]).await;
    sleep(2 * SECOND).await;
    assert_eq!(source.queries().concat(), [0, 1, 10, 11, 12, 2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn under_overload_only_the_excess_times_out_whoever_has_the_timeout() {
    for (own, callers_timeout, most_keys) in [(4, 99, 1), (30, 4, 1), (4, 99, 5)] {
        let builder = plain().concurrency(1).batch(most_keys, Duration::ZERO);
        let numbers = Source::default().batched(builder.timeout(own * SECOND));
        // The source can answer four in five.
        let (mut callers, keys) = (JoinSet::new(), 500 * most_keys as u32);
        for key in 0..keys {
            let numbers = numbers.clone();
            callers
                .spawn(async move { timeout(callers_timeout * SECOND, numbers.get(&key)).await });
            sleep(400 * SECOND / keys).await;
        }
        let results = callers.join_all().await;
        let answered = results.iter().filter(|it| matches!(it, Ok(Ok(_)))).count();
        assert!(answered > results.len() * 7 / 10, "{answered} of {keys}");
        sleep(99 * SECOND).await;
        assert!(numbers.cache().len() < results.len() * 9 / 10);
    }
}

#[tokio::test(start_paused = true)]
async fn the_misses_and_refreshes_of_many_callers_go_in_few_queries() {
    let source = Source::default();
    let numbers = source.batched(plain());
    numbers.cache().insert(1_000, 0);
    numbers.refresh(&1_000);
    numbers.refresh(&1_000);
    let callers = JoinSet::from_iter((0..290).map(|key| {
        let numbers = numbers.clone();
        async move { assert_eq!(numbers.get(&key).await, Ok(Some(key))) }
    }));
    callers.join_all().await;
    let sizes = Vec::from_iter(source.queries().iter().map(Vec::len));
    assert_eq!(
        (sizes, numbers.cache().stats().loads),
        (vec![100, 100, 91], 3)
    );
    assert_eq!(numbers.cache().peek(&1_000), Some(1_000));
}

#[tokio::test(start_paused = true)]
async fn a_batch_goes_when_it_is_full_or_its_window_has_passed() {
    let numbers = Source::default().batched(plain().batch(2, 5 * SECOND));
    let first = spawn_get(&numbers, 1);
    sleep(2 * SECOND).await;
    assert_eq!((timed(&numbers, 2).await.1, first.await.unwrap().1), (1, 3));
    assert_eq!(timed(&numbers, 3).await.1, 6);
}

#[tokio::test(start_paused = true)]
async fn in_get_many_one_failure_hides_no_other_result() {
    let source = Source::default();
    let numbers = source.batched(plain().batch(2, SECOND));
    numbers.cache().insert(9, 90);
    source.set(1, State::Down);
    source.set(3, State::Absent);
    let expected = [down(), Ok(Some(90)), down(), Ok(None), Ok(Some(4)), down()];
    assert_eq!(numbers.get_many([1, 9, 2, 3, 4, 1]).await, expected);
}

/// A cache whose fetch of a key is one more than the value of its `parent`.
fn recursive(
    builder: LoadingBuilder<u32, u32>,
    parent: fn(u32) -> Option<u32>,
) -> LoadingCache<u32, u32, String> {
    let own = Arc::new(OnceLock::<LoadingCache<u32, u32, String>>::new());
    let inner = own.clone();
    let cache = builder.fetch_many(move |keys| {
        let own = inner.get().unwrap().clone();
        async move {
            let mut found = Vec::new();
            for key in keys {
                let above = own.get_many(parent(key)).await.pop().unwrap_or(Ok(Some(0)));
                found.extend(above.map_err(|it| it.to_string())?.map(|it| (key, it + 1)));
            }
            Ok(found)
        }
    });
    own.get_or_init(|| cache).clone()
}

#[tokio::test(start_paused = true)]
async fn a_fetch_may_get_other_keys_whatever_the_bound_and_the_batches() {
    for most_keys in [1, 3, 100] {
        let builder = plain().concurrency(1).batch(most_keys, Duration::ZERO);
        let (depths, began) = (recursive(builder, |key| key.checked_sub(1)), Instant::now());
        let expected = [10, 4, 9, 1, 8].map(|it| Ok(Some(it)));
        assert_eq!(depths.get_many([9, 3, 8, 0, 7]).await, expected);
        assert!(began.elapsed() < SECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn fetches_that_need_each_other_fail_at_once() {
    let (circular, began) = (
        recursive(plain(), |key| Some((key + 1) % 3)),
        Instant::now(),
    );
    let error = circular.get(&0).await.unwrap_err().to_string();
    assert!(
        error.ends_with("needs that key's own value") && began.elapsed() < SECOND,
        "{error}"
    );
}

#[tokio::test(start_paused = true)]
async fn fetches_that_all_wait_for_one_key_stay_within_the_bound() {
    let (source, own) = (Source::default(), Arc::new(OnceLock::<Numbers>::new()));
    let (inner, queried) = (own.clone(), source.clone());
    let numbers = plain().concurrency(4).fetch(move |key| {
        let (own, source) = (inner.get().unwrap().clone(), queried.clone());
        async move {
            if key != 0 {
                own.get(&0).await.unwrap();
            }
            Ok(source.query(vec![key]).await?.pop().map(|it| it.1))
        }
    });
    let (numbers, began) = (own.get_or_init(|| numbers), Instant::now());
    assert!(numbers.get_many(1..=40).await.iter().all(Result::is_ok));
    assert_eq!(began.elapsed().as_secs(), 11);
}

#[tokio::test(start_paused = true)]
async fn two_caches_may_get_each_others_keys_with_every_turn_taken() {
    let both = Arc::new(OnceLock::<[Numbers; 2]>::new());
    let build = |other: usize| {
        let both = both.clone();
        plain().concurrency(2).fetch(move |key| {
            let other = both.get().unwrap()[other].clone();
            async move {
                match key {
                    ..300 => other.get(&(key + 100)).await.map_err(|_| "failed"),
                    _ => Ok(Some(key)),
                }
            }
        })
    };
    let ([first, _], began) = (both.get_or_init(|| [1, 0].map(build)), Instant::now());
    let expected = Vec::from_iter((300..309).map(|it| Ok(Some(it))));
    assert_eq!(first.get_many(0..9).await, expected);
    assert!(began.elapsed() < SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_lends_its_turn_when_it_joins_another_caches_load_that_needs_it() {
    let other = Cache::<u32, u32>::builder().unreported().build().unwrap();
    let inner = other.clone();
    let numbers: Numbers = plain().concurrency(1).fetch(move |key| {
        let other = inner.clone();
        async move {
            sleep(SECOND).await;
            Ok(Some(match key {
                1 => other.get_or_fetch_async(&0, async || 0).await,
                _ => key,
            }))
        }
    });
    let first = spawn_get(&numbers, 1);
    sleep(SECOND / 2).await;
    let second = other.get_or_fetch_async(&0, || numbers.get(&2)).await;
    assert_eq!(
        (second, first.await.unwrap()),
        (Ok(Some(2)), (Ok(Some(2)), 2))
    );
}
