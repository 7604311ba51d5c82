//! The ways in which a load, or the cache, can end.

use super::*;

#[tokio::test(start_paused = true)]
async fn callers_share_one_fetch_and_whatever_comes_of_it() {
    let source = Source::default();
    let numbers = source.single(plain());
    for (state, expected) in [
        (State::Absent, (Ok(None), 1)),
        (State::Down, (down(), 1)),
        (State::Panics, (Err(LoadError::Panicked), 1)),
        (State::Hung, (Err(LoadError::TimedOut), 30)),
        (State::Value(5), (Ok(Some(5)), 1)),
    ] {
        source.set(1, state);
        for caller in [(); 3].map(|()| spawn_get(&numbers, 1)) {
            assert_eq!(caller.await.unwrap(), expected);
        }
        sleep(SECOND).await;
    }
    assert_eq!(timed(&numbers, 1).await, (Ok(Some(5)), 0));
    let stats = numbers.cache().stats();
    assert_eq!((source.queries().len(), source.holders()), (5, 1));
    assert_eq!((stats.loads, stats.load_failures), (5, 3));
    assert_eq!((stats.hits, stats.shared_loads, stats.misses), (3, 2, 13));
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_times_out_still_fills_the_cache() {
    let numbers = Source::default().single(plain());
    timeout(SECOND / 2, numbers.get(&1)).await.unwrap_err();
    sleep(SECOND).await;
    assert_eq!(numbers.cache().get(&1), Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_write_beats_a_fetch_that_has_begun() {
    let source = Source::default();
    let numbers = source.single(plain());
    let early = spawn_get(&numbers, 1);
    sleep(SECOND / 2).await;
    source.set(1, State::Value(2));
    numbers.cache().remove(&1);
    let late = spawn_get(&numbers, 1);
    assert_eq!(
        (early.await.unwrap().0, numbers.cache().peek(&1)),
        (Ok(Some(1)), None)
    );
    assert_eq!(late.await.unwrap().0, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_its_tasks_and_frees_its_keys() {
    let source = Source::default();
    let numbers = source.single(plain().concurrency(2).timeout(Duration::MAX));
    let cache = numbers.cache().clone();
    for key in 0..4 {
        source.set(key, State::Hung);
        numbers.refresh(&key);
    }
    sleep(SECOND).await;
    drop(numbers);
    sleep(SECOND).await;
    let tasks = tokio::runtime::Handle::current()
        .metrics()
        .num_alive_tasks();
    assert_eq!((tasks, source.holders(), source.queries().len()), (0, 0, 2));
    assert!((0..4).all(|key| cache.get_or_fetch(&key, || 5) == 5));
}

#[test]
fn it_outlives_a_runtime_that_shuts_down() {
    let numbers = Source::default().single(plain().concurrency(1));
    let brief = async { timeout(SECOND / 2, numbers.get_many([1, 2])).await };
    runtime().block_on(brief).unwrap_err();
    let results = runtime().block_on(numbers.get_many([1, 2]));
    assert_eq!(results, [Ok(Some(1)), Ok(Some(2))]);
}

#[tokio::test]
async fn its_error_goes_into_anyhow_with_all_its_causes() {
    async fn name(names: &LoadingCache<String, u32, anyhow::Error>) -> anyhow::Result<Option<u32>> {
        Ok(names.get("ann").await?)
    }
    let fail = |_| async { Err(anyhow::anyhow!("no route").context("cannot read ann")) };
    let names = LoadingCache::builder(Cache::builder().build().unwrap()).fetch(fail);
    let error = tokio::spawn(async move { name(&names).await })
        .await
        .unwrap()
        .unwrap_err();
    assert_eq!(
        error.to_string(),
        "the cache's fetch failed: cannot read ann: no route"
    );
}

#[tokio::test(start_paused = true)]
async fn a_fetch_that_outlasts_the_caches_patience_but_not_the_timeout_is_shared_by_all() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers =
        source.single(loading(Cache::builder().clock(clock.clone())).timeout(60 * SECOND));
    let callers = [(); 3].map(|()| spawn_get(&numbers, 1));
    sleep(SECOND / 2).await;
    clock.advance(45 * SECOND);
    for caller in callers {
        assert_eq!(caller.await.unwrap(), (Ok(Some(1)), 1));
    }
    assert_eq!(source.queries().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_weigher_that_panics_fails_only_its_own_key() {
    let weigher = |&key: &u32, _: &u32| 10 / u64::from(key);
    let builder = loading(Cache::builder().weight_limit(99, weigher)).concurrency(1);
    let numbers = Source::default().batched(builder.batch(2, SECOND));
    let expected = [Err(LoadError::Panicked), Ok(Some(1)), Ok(Some(2))];
    assert_eq!(numbers.get_many([0, 1, 2]).await, expected);
}

#[test]
fn a_runtime_that_is_idle_or_shuts_down_holds_up_no_other() {
    let numbers = Source::default().batched(plain());
    let (side, main) = (runtime(), runtime());
    side.block_on(async { numbers.refresh(&9) });
    assert_eq!(main.block_on(timed(&numbers, 1)), (Ok(Some(1)), 1));
    let shut_down = async { side.shutdown_background() };
    let (result, ()) = main.block_on(async { tokio::join!(numbers.get(&2), shut_down) });
    assert_eq!(result, Ok(Some(2)));
}

fn runtime() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

#[test]
fn a_runtime_that_shuts_down_loses_no_call_of_refresh_on_another() {
    let source = Source::default();
    let (numbers, side, main) = (source.single(plain()), runtime(), runtime());
    let refresh = async |key| {
        numbers.refresh(&key);
        sleep(SECOND / 4).await;
    };
    side.block_on(refresh(9));
    main.block_on(refresh(1));
    source.set(1, State::Value(2));
    main.block_on(refresh(1));
    drop(side);
    main.block_on(async {
        refresh(9).await;
        sleep(3 * SECOND).await;
    });
    let values = [1, 9].map(|key| numbers.cache().peek(&key));
    assert_eq!(values, [Some(2), Some(9)]);
}
