//! The series, as a recorder gets them.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use collection_cache::{ManualClock, Policy};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::support::{ODD_NAMES, SECOND, Scrape, look_up, named, recorded};

#[test]
fn every_series_exists_from_the_start_with_help_text() {
    recorded(|recording| {
        let _cache = named("new", &ManualClock::new()).limit(7).build().unwrap();
        let scrape = recording.scrape();
        let expected = [
            ("cache_hits_total", 0.0),
            ("cache_misses_total", 0.0),
            ("cache_shared_loads_total", 0.0),
            ("cache_stale_hits_total", 0.0),
            ("cache_loads_total", 0.0),
            ("cache_loads_running", 0.0),
            ("cache_load_failures_total", 0.0),
            ("cache_dropped_notifications_total", 0.0),
            ("cache_entries", 0.0),
            ("cache_limit", 7.0),
            ("cache_weight", 0.0),
            ("cache_weight_limit", f64::INFINITY),
            ("cache_hit_ratio", 0.0),
        ];
        scrape.assert("new", &expected);
        scrape.assert("new", &[("cache_load_duration_seconds_count", 0.0)]);
        for cause in ["expired", "evicted", "replaced", "removed"] {
            let series = format!(r#"cache_removals_total{{cache="new",cause="{cause}"}}"#);
            assert_eq!(scrape.value(&series), 0.0);
        }
        let others = ["cache_removals_total", "cache_load_duration_seconds"];
        for series in expected.map(|it| it.0).iter().chain(&others) {
            assert!(scrape.0.contains(&format!("# HELP {series} ")), "{series}");
        }
        scrape.assert_promtool_passes();
    });
}

#[test]
fn counts_are_at_most_a_second_late() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("prompt", &clock).build().unwrap();
        for second in 1..=130 {
            look_up(&cache, 3, 1);
            clock.advance(SECOND);
            let expected = [
                ("cache_hits_total", f64::from(3 * second)),
                ("cache_misses_total", f64::from(second)),
            ];
            recording.scrape().assert("prompt", &expected);
        }
    });
}

#[test]
fn a_refresh_that_hangs_shows_as_running_and_then_as_the_time_of_a_cancelled_fetch() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("hung", &clock).refresh_after(SECOND).build().unwrap();
        cache.insert(1, 7);
        clock.advance(SECOND);
        let mut leader = Box::pin(cache.get_or_fetch_async(&1, std::future::pending::<u32>));
        let cx = &mut Context::from_waker(Waker::noop());
        assert!(leader.as_mut().poll(cx).is_pending());
        assert_eq!(cache.get_or_fetch(&1, || 8), 7);
        clock.advance(2 * SECOND);
        let expected = [
            ("cache_loads_running", 1.0),
            ("cache_stale_hits_total", 1.0),
        ];
        recording.scrape().assert("hung", &expected);

        drop(leader);
        clock.advance(SECOND);
        let expected = [
            ("cache_loads_running", 0.0),
            ("cache_load_failures_total", 0.0),
            ("cache_load_duration_seconds_sum", 2.0),
        ];
        recording.scrape().assert("hung", &expected);
    });
}

#[test]
fn loads_are_counted_as_shared_or_failed() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("loads", &clock).build().unwrap();
        let (answer, answered) = tokio::sync::oneshot::channel();
        let mut leader = pin!(cache.take_async(&1, || answered));
        let mut waiter = pin!(cache.take_async(&1, || async { Ok::<_, ()>(0) }));
        let cx = &mut Context::from_waker(Waker::noop());
        assert!(leader.as_mut().poll(cx).is_pending());
        assert!(waiter.as_mut().poll(cx).is_pending());
        answer.send(7).unwrap();
        assert_eq!(leader.poll(cx), Poll::Ready(Ok(7)));
        assert_eq!(waiter.poll(cx), Poll::Ready(Ok(7)));
        for key in [2, 3] {
            cache.take(&key, || Err("down")).unwrap_err();
        }

        clock.advance(SECOND);
        let expected = [
            ("cache_hits_total", 1.0),
            ("cache_shared_loads_total", 1.0),
            ("cache_misses_total", 3.0),
            ("cache_loads_total", 3.0),
            ("cache_load_failures_total", 2.0),
        ];
        recording.scrape().assert("loads", &expected);
    });
}

#[test]
fn a_fetch_falls_in_the_bucket_of_its_duration() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("timed", &clock).build().unwrap();
        clock.advance(Duration::from_secs(1));
        for (key, micros) in [(1, 40), (2, 30_000), (2, 1)] {
            let fetch = || {
                clock.advance(Duration::from_micros(micros));
                Ok::<_, ()>(0)
            };
            cache.take(&key, fetch).unwrap();
        }
        clock.advance(SECOND);
        let scrape = recording.scrape();
        for (bound, count) in [(25e-6, 0.0), (50e-6, 1.0), (0.025, 1.0), (0.05, 2.0)] {
            let series =
                format!(r#"cache_load_duration_seconds_bucket{{cache="timed",le="{bound}"}}"#);
            assert_eq!(scrape.value(&series), count, "{series}");
        }
    });
}

#[test]
fn removals_are_counted_by_cause() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let (sender, _) = tokio::sync::mpsc::channel(3);
        let builder = named("causes", &clock).limit(10).send_removals_to(sender);
        let cache = builder.build().unwrap();
        for key in (0..14).chain([13; 3]) {
            cache.insert(key, 0);
        }
        cache.remove(&13);
        cache.remove(&12);
        cache.set_ttl(&11, SECOND / 2);
        clock.advance(SECOND);
        clock.advance(SECOND);

        let scrape = recording.scrape();
        let causes = ["expired", "removed", "replaced", "evicted"];
        for (cause, count) in causes.into_iter().zip(1..) {
            let series = format!(r#"cache_removals_total{{cache="causes",cause="{cause}"}}"#);
            assert_eq!(scrape.value(&series), f64::from(count), "{cause}");
        }
        scrape.assert("causes", &[("cache_dropped_notifications_total", 10.0)]);
    });
}

#[test]
fn gauges_follow_the_entries_and_the_limits() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let builder = named("levels", &clock).limit(10);
        let builder = builder.weight_limit(100, |_, &value| value.into());
        let cache = builder.build().unwrap();
        cache.insert(1, 20);
        cache.insert(2, 30);
        cache.set_limit(5);
        clock.advance(SECOND);
        let expected = [
            ("cache_entries", 2.0),
            ("cache_limit", 5.0),
            ("cache_weight", 50.0),
            ("cache_weight_limit", 100.0),
        ];
        recording.scrape().assert("levels", &expected);
    });
}

#[test]
fn the_hit_ratio_covers_the_last_minute() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("window", &clock).build().unwrap();
        let ratio_after = |seconds| {
            (0..seconds).for_each(|_| clock.advance(SECOND));
            let scrape = recording.scrape();
            scrape.value(r#"cache_hit_ratio{cache="window"}"#)
        };
        look_up(&cache, 4, 0);
        assert_eq!(ratio_after(30), 1.0);
        look_up(&cache, 1, 3);
        assert_eq!(ratio_after(29), 0.625);
        assert_eq!(ratio_after(2), 0.25);
        assert_eq!(ratio_after(30), 0.0);
    });
}

/// Counts how often series are looked up.
#[derive(Default)]
struct Touches(AtomicUsize);
impl Touches {
    fn touch<T>(&self, handle: T) -> T {
        self.0.fetch_add(1, Relaxed);
        handle
    }
}
impl Recorder for Touches {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        self.touch(Counter::noop())
    }
    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        self.touch(Gauge::noop())
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        self.touch(Histogram::noop())
    }
}

#[test]
fn a_cache_that_has_not_changed_is_seldom_published() {
    let touches = Touches::default();
    metrics::with_local_recorder(&touches, || {
        let clock = ManualClock::new();
        let cache = named("idle", &clock).build().unwrap();
        let touches_in_a_minute = |each_tick: &dyn Fn()| {
            touches.0.store(0, Relaxed);
            for _ in 0..120 {
                each_tick();
                clock.advance(SECOND / 2);
            }
            touches.0.load(Relaxed)
        };
        let idle = touches_in_a_minute(&|| {});
        let busy = touches_in_a_minute(&|| look_up(&cache, 1, 0));
        assert!(0 < idle && idle <= busy / 10, "{idle} and {busy}");
    });
}

#[test]
fn a_change_is_published_even_if_it_locks_no_shard() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("untouched shards", &clock).build().unwrap();
        clock.advance(SECOND);
        cache.set_limit(5);
        clock.advance(SECOND);
        recording
            .scrape()
            .assert("untouched shards", &[("cache_limit", 5.0)]);
    });
}

#[test]
fn the_hits_of_parallel_readers_are_published() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let builder = named("parallel", &clock).policy(Policy::Adaptive);
        let cache = builder.build().unwrap();
        cache.insert(0, 0);
        for round in 1..=3 {
            (0..1_000).for_each(|_| _ = cache.get(&0));
            clock.advance(SECOND);
            let expected = [("cache_hits_total", f64::from(1_000 * round))];
            recording.scrape().assert("parallel", &expected);
        }
    });
}

#[test]
fn a_hit_never_touches_the_recorder() {
    let hit_often = |name| {
        let cache = named(name, &ManualClock::new()).build().unwrap();
        move || {
            look_up(&cache, 100, 0);
            assert_eq!(cache.take(&0, || Err(())), Ok(0));
        }
    };
    let touches = Touches::default();
    metrics::with_local_recorder(&touches, || {
        let hit = hit_often("untouched");
        assert!(touches.0.swap(0, Relaxed) > 0);
        hit();
        assert_eq!(touches.0.load(Relaxed), 0);
    });
    // Nor through a handle that was made earlier.
    recorded(|recording| {
        let hit = hit_often("unmoved");
        hit();
        let scrape = recording.scrape();
        scrape.assert("unmoved", &[("cache_hits_total", 0.0)]);
    });
}

#[test]
fn a_recorder_installed_late_gets_everything() {
    let clock = ManualClock::new();
    let cache = named("early", &clock).build().unwrap();
    look_up(&cache, 3, 1);
    clock.advance(SECOND);
    recorded(|recording| {
        clock.advance(SECOND);
        let expected = [("cache_hits_total", 3.0), ("cache_hit_ratio", 0.75)];
        recording.scrape().assert("early", &expected);
        recording.scrape().assert_promtool_passes();

        cache.take(&1, || Ok::<_, ()>(1)).unwrap();
        clock.advance(SECOND);
        let expected = [("cache_load_duration_seconds_count", 1.0)];
        recording.scrape().assert("early", &expected);
    });
}

#[test]
fn two_caches_of_one_name_add_up() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let [one, two] = [10, 20].map(|limit| named("twins", &clock).limit(limit).build().unwrap());
        let other = named("no twin", &clock).build().unwrap();
        look_up(&one, 5, 1);
        look_up(&two, 1, 1);
        look_up(&other, 9, 9);
        clock.advance(SECOND);
        let expected = [
            ("cache_hits_total", 6.0),
            ("cache_misses_total", 2.0),
            ("cache_entries", 2.0),
            ("cache_limit", 30.0),
            ("cache_hit_ratio", 0.75),
        ];
        recording.scrape().assert("twins", &expected);

        let unlimited = named("twins", &clock).build().unwrap();
        let expected = [("cache_limit", f64::INFINITY)];
        recording.scrape().assert("twins", &expected);

        drop((one, unlimited));
        let expected = [
            ("cache_hits_total", 6.0),
            ("cache_entries", 1.0),
            ("cache_limit", 20.0),
            ("cache_hit_ratio", 0.5),
        ];
        recording.scrape().assert("twins", &expected);
    });
}

#[test]
fn a_dropped_cache_leaves_its_counts_and_no_gauge_that_claims_entries() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("dropped", &clock).limit(10).build().unwrap();
        look_up(&cache, 2, 0);
        clock.advance(SECOND);
        look_up(&cache, 1, 0);
        drop(cache);
        clock.advance(SECOND);
        let expected = [
            ("cache_hits_total", 3.0),
            ("cache_entries", 0.0),
            ("cache_weight", 0.0),
            ("cache_limit", 0.0),
            ("cache_hit_ratio", 0.0),
        ];
        recording.scrape().assert("dropped", &expected);

        let successor = named("dropped", &clock).build().unwrap();
        look_up(&successor, 1, 0);
        clock.advance(SECOND);
        let expected = [("cache_hits_total", 4.0), ("cache_entries", 1.0)];
        recording.scrape().assert("dropped", &expected);
    });
}

#[test]
fn an_unreported_cache_publishes_nothing() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("quiet", &clock).unreported().build().unwrap();
        cache.take(&1, || Ok::<_, ()>(1)).unwrap();
        clock.advance(SECOND);
        drop(cache);
        assert_eq!(recording.scrape().0, "");
    });
}

#[test]
fn odd_names_give_a_valid_scrape_with_each_name_intact() {
    recorded(|recording| {
        let clock = ManualClock::new();
        for (name, hits) in ODD_NAMES.into_iter().zip(1..) {
            let cache = named(name, &clock).build().unwrap();
            cache.take(&1, || Ok::<_, ()>(1)).unwrap();
            look_up(&cache, hits, 0);
        }
        let scrape = recording.scrape();
        scrape.assert_promtool_passes();
        for (name, hits) in ODD_NAMES.into_iter().zip(1..) {
            let written = name.replace('\\', r"\\").replace('"', r#"\""#);
            let expected = [
                ("cache_hits_total", f64::from(hits)),
                ("cache_load_duration_seconds_count", 1.0),
            ];
            scrape.assert(&written.replace('\n', r"\n"), &expected);
        }
    });
}

#[test]
fn a_pool_has_series_of_its_own_and_a_caches_share_is_its_weight_limit() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let pool = collection_cache::Pool::with_clock(100, clock.clone());
        let join = |name| named(name, &clock).pool(&pool, |_, _| 3).build().unwrap();
        let (first, _second) = (join("first in pool"), join("second in pool"));
        first.insert(1, 1);
        clock.advance(SECOND);
        let scrape = recording.scrape();
        scrape.assert("first in pool", &[("cache_weight_limit", 50.0)]);
        let series = ["caches", "weight", "weight_limit", "doubling_savings_ratio"];
        let values = series.map(|it| scrape.value(&format!("cache_pool_{it}")));
        assert_eq!(values, [2.0, 3.0, 100.0, 0.0]);
        scrape.assert_promtool_passes();
    });
}

#[test]
fn a_fetch_is_timed_after_the_recorder_has_forgotten_the_idle_series() {
    let builder = metrics_exporter_prometheus::PrometheusBuilder::new();
    let forgetful = builder.idle_timeout(metrics_util::MetricKindMask::ALL, Some(SECOND / 10));
    let recorder = forgetful.build_recorder();
    let count = r#"cache_load_duration_seconds_count{cache="quiet"}"#;
    let scraped = || Scrape(recorder.handle().render()).find(count);
    metrics::with_local_recorder(&recorder, || {
        let clock = ManualClock::new();
        let cache = named("quiet", &clock).build().unwrap();
        cache.get_or_fetch(&1, || 1);
        clock.advance(SECOND);
        while scraped().is_some() {
            std::thread::yield_now();
        }
        cache.get_or_fetch(&2, || 2);
        clock.advance(SECOND);
        assert_eq!(scraped(), Some(1.0));
    });
}

#[test]
fn parallel_hits_are_published_at_each_tick() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("biased", &clock)
            .policy(Policy::Adaptive)
            .build()
            .unwrap();
        cache.insert(0, 0);
        for round in 1..=3 {
            (0..1_000).for_each(|key| _ = cache.get(&(key % 4)));
            clock.advance(SECOND);
            let counts = [("cache_hits_total", 250.0), ("cache_misses_total", 750.0)];
            recording.scrape().assert(
                "biased",
                &counts.map(|(name, it)| (name, it * f64::from(round))),
            );
        }
    });
}
