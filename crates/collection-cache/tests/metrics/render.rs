//! `prometheus::render`, which needs no recorder.

use std::time::Duration;

use collection_cache::prometheus::render;
use collection_cache::{Cache, ManualClock};

use crate::support::{ODD_NAMES, SECOND, Scrape, look_up, named, recorded};

#[test]
fn it_has_what_a_recorder_gets() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let builder = named("rendered", &clock).limit(10).estimate_curve();
        let cache = builder.build().unwrap();
        for key in (0..15).cycle().take(2_000) {
            cache.get_or_fetch(&key, || {
                clock.advance(Duration::from_micros(10 << key));
                key
            });
        }
        clock.advance(SECOND);
        let (recorded, rendered) = (recording.scrape(), Scrape(render()));
        let samples = recorded.0.lines().filter(|it| it.starts_with("cache_"));
        let series = Vec::from_iter(samples.map(|line| line.rsplit_once(' ').unwrap().0));
        assert_eq!(series.len(), 50);
        for series in series {
            let (expected, value) = (recorded.value(series), rendered.value(series));
            assert!(
                value == expected || (value - expected).abs() < 1e-6,
                "{series}"
            );
        }
    });
}

#[test]
fn it_takes_no_durations_from_a_recorder() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = named("rendered first", &clock).build().unwrap();
        cache.get_or_fetch(&1, || 1);
        std::thread::spawn(render).join().unwrap();
        clock.advance(SECOND);
        let expected = [("cache_load_duration_seconds_count", 1.0)];
        recording.scrape().assert("rendered first", &expected);
    });
}

#[test]
fn it_is_up_to_date_and_promtool_passes_it_whatever_the_names() {
    let clock = ManualClock::new();
    let names = ODD_NAMES.map(|name| format!("render {name}"));
    let caches = names
        .each_ref()
        .map(|name| named(name, &clock).build().unwrap());
    (1..)
        .zip(&caches)
        .for_each(|(hits, cache)| look_up(cache, hits, 0));
    let page = Scrape(render());
    page.assert_promtool_passes();
    for (hits, name) in (1..).zip(names) {
        let written = name.replace('\\', r"\\").replace('"', r#"\""#);
        page.assert(
            &written.replace('\n', r"\n"),
            &[("cache_hits_total", hits.into())],
        );
    }
}

#[test]
fn a_flood_of_quick_fetches_is_counted_in_full() {
    let cache = Cache::<u32, u32>::builder()
        .name("flood")
        .limit(10)
        .build()
        .unwrap();
    (0..20_000u32).for_each(|key| _ = cache.get_or_fetch(&key, || key));
    drop(cache);
    Scrape(render()).assert("flood", &[("cache_load_duration_seconds_count", 20_000.0)]);
}
