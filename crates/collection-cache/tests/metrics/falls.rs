//! Each row of the manual's table for a fallen hit ratio: what rises, and that its advice brings the hits back.

use std::convert::identity;
use std::future::pending;
use std::pin::pin;
use std::task::{Context, Waker};

use collection_cache::{Builder, Cache, ManualClock};

use crate::support::{SECOND, named, recorded};

type Numbers = Cache<u32, u32>;

const KEYS: u32 = 100;
const ROUNDS: u32 = 50;
const CAUSES: [&str; 3] = ["evicted", "expired", "removed"];
const OUTCOMES: [&str; 4] = ["absent", "failed", "cancelled", "revoked"];

/// Makes a call for each key once a second. Returns the hit ratio in percent, and the causes and outcomes, other than
/// `stored`, that account for half of the misses.
fn stage(
    name: &str,
    options: fn(Builder<u32, u32>) -> Builder<u32, u32>,
    call: impl Fn(&Numbers, u32, u32),
) -> (u32, Vec<&'static str>) {
    let mut result = None;
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = options(named(name, &clock)).build().unwrap();
        for round in 0..ROUNDS {
            (0..KEYS).for_each(|key| call(&cache, round, key));
            clock.advance(SECOND);
        }
        let scrape = recording.scrape();
        let value = |series: &str, label: String| {
            scrape.value(&format!(r#"cache_{series}{{cache="{name}"{label}}}"#))
        };
        let causes = CAUSES.map(|it| (it, value("removals_total", format!(r#",cause="{it}""#))));
        let outcome = |it| value("load_outcomes_total", format!(r#",outcome="{it}""#));
        let all = causes
            .into_iter()
            .chain(OUTCOMES.map(|it| (it, outcome(it))));
        let misses = value("misses_total", String::new());
        let mut risen = Vec::from_iter(all.filter(|it| it.1 > misses / 2.0).map(|it| it.0));
        if risen.is_empty() && outcome("stored") > misses / 2.0 {
            risen.push("only stored");
        }
        result = Some(((value("hit_ratio", String::new()) * 100.0) as u32, risen));
    });
    result.unwrap()
}

#[track_caller]
fn assert_row(signal: &str, fallen: (u32, Vec<&str>), mended: (u32, Vec<&str>)) {
    assert!(fallen.0 <= 10 && fallen.1 == [signal], "{fallen:?}");
    assert!(mended.0 >= 95, "{mended:?}");
}

fn read(cache: &Numbers, _round: u32, key: u32) {
    cache.get_or_fetch(&key, || key);
}

#[test]
fn keys_that_do_not_fit_are_evicted() {
    let fallen = stage("small", |it| it.limit(50), read);
    assert_row("evicted", fallen, stage("large", |it| it.limit(100), read));
}

#[test]
fn values_that_are_read_less_often_than_their_ttl_expire() {
    let fallen = stage("brief", |it| it.ttl(SECOND), read);
    let mended = stage("long", |it| it.ttl(99 * SECOND).refresh_after(SECOND), read);
    assert_row("expired", fallen, mended);
}

#[test]
fn clearing_for_one_key_removes_all() {
    let with = |invalidate: fn(&Numbers)| {
        move |cache: &Numbers, round, key| {
            if key == 0 {
                invalidate(cache);
            }
            read(cache, round, key);
        }
    };
    let fallen = stage("cleared", identity, with(Cache::clear));
    let mended = stage("one removed", identity, with(|it| _ = it.remove(&0)));
    assert_row("removed", fallen, mended);
}

#[test]
fn keys_that_do_not_exist_are_absent() {
    let fallen = stage("unknown", identity, |cache, _, key| {
        cache.get_or_fetch(&key, || None);
    });
    // Zero stands for the `None` of a cache of `Option`s.
    let mended = stage("known unknown", identity, |cache, _, key| {
        cache.get_or_fetch(&key, || 0);
    });
    assert_row("absent", fallen, mended);
}

#[test]
fn a_source_that_is_down_has_failed() {
    let call = |cache: &Numbers, round, key| {
        _ = cache.get_or_fetch(&key, || if round == 0 { Ok(key) } else { Err(()) });
    };
    let fallen = stage("down", |it| it.ttl(SECOND), call);
    let mended = stage("old", |it| it.refresh_after(SECOND), call);
    assert_row("failed", fallen, mended);
}

#[test]
fn a_source_that_is_slower_than_its_callers_is_cancelled() {
    let cx = || Context::from_waker(Waker::noop());
    let fallen = stage("slow", identity, |cache, _, key| {
        _ = pin!(cache.get_or_fetch_async(&key, pending::<u32>)).poll(&mut cx());
    });
    // The task runs only after its caller has gone.
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let runtime = runtime.unwrap();
    let mended = stage("detached", identity, |cache, _, key| {
        runtime.block_on(async {
            _ = pin!(cache.take_detached(&key, || async { Ok::<_, ()>(0) })).poll(&mut cx());
            tokio::task::yield_now().await;
        });
    });
    assert_row("cancelled", fallen, mended);
}

#[test]
fn a_retain_during_each_fetch_has_it_revoked() {
    let during = |write: fn(&Numbers)| {
        move |cache: &Numbers, _, key| _ = cache.get_or_fetch(&key, || (write(cache), key).1)
    };
    let fallen = stage("retained", identity, during(|it| it.retain(|_, _| true)));
    let mended = stage("by keys", identity, during(|it| it.retain_keys(|_| true)));
    assert_row("revoked", fallen, mended);
}

#[test]
fn keys_that_are_ever_new_are_only_stored() {
    let fallen = stage("ever new", identity, |cache, round, key| {
        read(cache, round, round * KEYS + key)
    });
    assert_row("only stored", fallen, stage("same", identity, read));
}
