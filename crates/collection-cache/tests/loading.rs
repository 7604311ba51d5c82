//! `LoadingCache`, on tokio's paused time and a manual clock.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use collection_cache::{Builder, Cache, LoadError, LoadingBuilder, LoadingCache, ManualClock};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tracing::span::{Attributes, Id};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

const SECOND: Duration = Duration::from_secs(1);

type Numbers = LoadingCache<u32, u32, &'static str>;
type Loaded = Result<Option<u32>, LoadError<&'static str>>;

/// A source that takes a second, and then answers with what it held when it was asked. A key has its own number as its
/// value unless it has another state.
#[derive(Clone, Default)]
struct Source(Arc<Mutex<SourceState>>);

#[derive(Default)]
struct SourceState {
    keys: HashMap<u32, State>,
    queries: Vec<Vec<u32>>,
}

#[derive(Clone, Copy)]
enum State {
    Value(u32),
    Absent,
    Down,
    Hung,
    Panics,
}

impl Source {
    fn set(&self, key: u32, state: State) {
        self.0.lock().unwrap().keys.insert(key, state);
    }

    fn queries(&self) -> Vec<Vec<u32>> {
        self.0.lock().unwrap().queries.clone()
    }

    /// The fetches that are running, each of which has a clone, as does the cache.
    fn holders(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    async fn query(self, keys: Vec<u32>) -> Result<Vec<(u32, u32)>, &'static str> {
        let states = self.0.lock().unwrap().keys.clone();
        self.0.lock().unwrap().queries.push(keys.clone());
        sleep(SECOND).await;
        let mut found = Vec::new();
        for key in keys {
            match *states.get(&key).unwrap_or(&State::Value(key)) {
                State::Value(value) => found.push((key, value)),
                State::Absent => {}
                State::Down => return Err("down"),
                State::Hung => std::future::pending().await,
                State::Panics => panic!("the fetch panics"),
            }
        }
        Ok(found)
    }

    fn single(&self, builder: LoadingBuilder<u32, u32>) -> Numbers {
        let source = self.clone();
        builder.fetch(move |key| {
            let query = source.clone().query(vec![key]);
            async { Ok(query.await?.pop().map(|it| it.1)) }
        })
    }

    fn batched(&self, builder: LoadingBuilder<u32, u32>) -> Numbers {
        let source = self.clone();
        builder.fetch_many(move |keys| source.clone().query(keys))
    }
}

fn loading(options: Builder<u32, u32>) -> LoadingBuilder<u32, u32> {
    LoadingCache::builder(options.unreported().build().unwrap())
}

fn plain() -> LoadingBuilder<u32, u32> {
    loading(Cache::builder())
}

/// Values are due after 10 s, and expire after 100 s.
fn refreshing(clock: &ManualClock) -> LoadingBuilder<u32, u32> {
    let options = Cache::builder().clock(clock.clone()).jitter(0.0);
    loading(options.refresh_after(10 * SECOND).ttl(100 * SECOND))
}

/// A key's result, and the whole seconds that it took.
async fn timed(numbers: &Numbers, key: u32) -> (Loaded, u64) {
    let began = Instant::now();
    (numbers.get(&key).await, began.elapsed().as_secs())
}

fn spawn_get(numbers: &Numbers, key: u32) -> JoinHandle<(Loaded, u64)> {
    let numbers = numbers.clone();
    tokio::spawn(async move { timed(&numbers, key).await })
}

fn down() -> Loaded {
    Err(LoadError::Fetch(Arc::new("down")))
}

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
async fn a_due_value_comes_at_once_through_an_outage_until_its_ttl() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers = source.single(refreshing(&clock));
    numbers.cache().insert(1, 7);
    source.set(1, State::Down);
    for _ in 0..100 {
        assert_eq!(timed(&numbers, 1).await, (Ok(Some(7)), 0));
        sleep(SECOND).await;
        clock.advance(SECOND);
    }
    assert!(
        (8..15).contains(&source.queries().len()),
        "{:?}",
        source.queries()
    );
    assert_eq!(numbers.get(&1).await, down());
}

#[tokio::test(start_paused = true)]
async fn a_refresh_replaces_the_value_or_removes_it() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers = source.single(refreshing(&clock));
    numbers.cache().insert(1, 7);
    for (state, old, new) in [(State::Value(8), 7, Some(8)), (State::Absent, 8, None)] {
        source.set(1, state);
        clock.advance(10 * SECOND);
        assert_eq!(
            numbers.get_many([1, 1]).await,
            [Ok(Some(old)), Ok(Some(old))]
        );
        sleep(2 * SECOND).await;
        assert_eq!(numbers.cache().peek(&1), new);
    }
    let stats = numbers.cache().stats();
    assert_eq!(
        (stats.hits, stats.stale_hits, stats.misses, stats.loads),
        (4, 4, 0, 2)
    );
}

#[tokio::test(start_paused = true)]
async fn with_refresh_wait_each_caller_waits_that_long_for_the_new_value() {
    for (state, expected) in [
        (State::Value(8), (Ok(Some(8)), 1)),
        (State::Absent, (Ok(None), 1)),
        (State::Down, (Ok(Some(7)), 1)),
        (State::Hung, (Ok(Some(7)), 3)),
    ] {
        let (source, clock) = (Source::default(), ManualClock::new());
        let numbers = source.single(refreshing(&clock).refresh_wait(3 * SECOND));
        numbers.cache().insert(1, 7);
        source.set(1, state);
        clock.advance(10 * SECOND);
        for caller in [(); 2].map(|()| spawn_get(&numbers, 1)) {
            assert_eq!(caller.await.unwrap(), expected);
        }
        assert_eq!(
            (numbers.cache().stats().hits, source.queries().len()),
            (2, 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_expires_during_the_refresh_wait_is_not_served() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers = source.single(refreshing(&clock).refresh_wait(SECOND / 2));
    numbers.cache().insert(1, 7);
    clock.advance(99 * SECOND);
    let caller = spawn_get(&numbers, 1);
    sleep(SECOND / 4).await;
    clock.advance(SECOND);
    assert_eq!(caller.await.unwrap(), (Ok(Some(1)), 1));
}

#[tokio::test(start_paused = true)]
async fn refresh_keeps_the_old_value_meanwhile_and_beats_an_earlier_fetch() {
    let source = Source::default();
    let numbers = source.single(loading(Cache::builder().weight_limit(9, |_, _| 1)));
    numbers.cache().insert(1, 7);
    for state in [State::Value(8), State::Down] {
        source.set(1, state);
        numbers.refresh(&1);
        sleep(SECOND / 4).await;
    }
    numbers.refresh(&2);
    sleep(2 * SECOND).await;
    let stats = numbers.cache().stats();
    assert_eq!((stats.hits, stats.misses, stats.loads), (0, 0, 3));
    assert_eq!(
        [1, 2].map(|key| numbers.cache().peek(&key)),
        [Some(7), Some(2)]
    );
}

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
async fn under_overload_callers_time_out_and_each_fetch_still_fills_the_cache() {
    let source = Source::default();
    let numbers = source.single(plain().concurrency(1).timeout(5 * SECOND / 2));
    let mut callers = Vec::new();
    for key in 0..200 {
        callers.push(spawn_get(&numbers, key));
        sleep(SECOND / 10).await;
    }
    for caller in callers {
        assert!(caller.await.unwrap().1 <= 2);
    }
    sleep(5 * SECOND).await;
    assert_eq!((numbers.cache().len(), source.queries().len()), (23, 23));
    assert_eq!(timed(&numbers, 199).await, (Ok(Some(199)), 1));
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
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
    };
    let brief = async { timeout(SECOND / 2, numbers.get_many([1, 2])).await };
    runtime().block_on(brief).unwrap_err();
    let results = runtime().block_on(numbers.get_many([1, 2]));
    assert_eq!(results, [Ok(Some(1)), Ok(Some(2))]);
}

/// Notes what happens to spans, and the events.
#[derive(Clone, Default)]
struct Traces(Arc<Mutex<Vec<String>>>);

impl Layer<tracing_subscriber::Registry> for Traces {
    fn on_new_span(
        &self,
        span: &Attributes<'_>,
        _: &Id,
        _: Context<'_, tracing_subscriber::Registry>,
    ) {
        self.0
            .lock()
            .unwrap()
            .push(format!("{} opens", span.metadata().name()));
    }

    fn on_follows_from(
        &self,
        span: &Id,
        cause: &Id,
        context: Context<'_, tracing_subscriber::Registry>,
    ) {
        let [span, cause] = [span, cause].map(|it| context.span(it).unwrap().name());
        self.0
            .lock()
            .unwrap()
            .push(format!("{span} follows {cause}"));
    }

    fn on_close(&self, span: Id, context: Context<'_, tracing_subscriber::Registry>) {
        self.0
            .lock()
            .unwrap()
            .push(format!("{} closes", context.span(&span).unwrap().name()));
    }

    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, tracing_subscriber::Registry>) {
        event.record(
            &mut |_: &tracing::field::Field, text: &dyn std::fmt::Debug| {
                self.0.lock().unwrap().push(format!("{text:?}"))
            },
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_fetch_has_a_span_that_does_not_keep_its_callers_open_and_logs_a_failed_refresh() {
    use tracing::{Instrument, info_span};
    let (traces, source, clock) = (Traces::default(), Source::default(), ManualClock::new());
    let _subscriber =
        tracing::subscriber::set_default(tracing_subscriber::registry().with(traces.clone()));
    // With only one subscriber, `tracing` lets another test's thread decide that nobody wants a span.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let numbers = source.single(refreshing(&clock));
    numbers.cache().insert(1, 7);
    source.set(1, State::Down);
    for pause in [Duration::ZERO, 10 * SECOND] {
        clock.advance(pause);
        numbers
            .get(&1)
            .instrument(info_span!("request"))
            .await
            .unwrap();
    }
    sleep(2 * SECOND).await;

    let traces = traces.0.lock().unwrap().clone();
    let spans = "request opens, request closes, request opens, cache_fetch opens, cache_fetch follows request, request closes";
    assert_eq!(traces[..6].join(", "), spans);
    assert!(
        traces[6].contains("the cache's fetch failed: down"),
        "{traces:?}"
    );
    assert_eq!(traces.last().unwrap(), "cache_fetch closes");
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
