//! `cache_estimated_hit_ratio`.

use collection_cache::{Cache, ManualClock};

use crate::support::{Recording, SECOND, named, recorded};

fn estimating(name: &str, clock: &ManualClock) -> Cache<u32, u32> {
    let builder = named(name, clock).limit(100).estimate_curve();
    builder.build().unwrap()
}

fn loop_over(cache: &Cache<u32, u32>, keys: u32, lookups: usize) {
    for key in (0..keys).cycle().take(lookups) {
        cache.take(&key, || Ok::<_, ()>(key)).unwrap();
    }
}

fn own_curve(cache: &Cache<u32, u32>) -> [f64; 6] {
    let points = cache.hit_curve();
    std::array::from_fn(|at| points[at].hit_ratio)
}

#[track_caller]
fn assert_published(recording: &Recording, name: &str, expected: [f64; 6]) {
    let scrape = recording.scrape();
    for (factor, expected) in ["0.25", "0.5", "1", "2", "4", "8"]
        .into_iter()
        .zip(expected)
    {
        let labels = format!(r#"cache="{name}",limit_factor="{factor}""#);
        let found = scrape.value(&format!("cache_estimated_hit_ratio{{{labels}}}"));
        let agrees = (found - expected).abs() < 1e-9 || found.is_nan() && expected.is_nan();
        assert!(agrees, "{labels}: {found}, not {expected}");
    }
    scrape.assert_promtool_passes();
}

#[test]
fn the_curve_is_published_once_it_is_known() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = estimating("curve", &clock);
        loop_over(&cache, 150, 100);
        clock.advance(SECOND);
        assert!(!recording.scrape().0.contains("cache_estimated_hit_ratio"));

        loop_over(&cache, 150, 6_000);
        clock.advance(SECOND);
        let curve = own_curve(&cache);
        assert!(curve[2] < 0.1 && curve[3] > 0.9, "{curve:?}");
        assert_published(recording, "curve", curve);
    });
}

#[test]
fn a_new_limit_or_a_drop_leaves_no_stale_estimate() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let cache = estimating("stale", &clock);
        loop_over(&cache, 150, 6_000);
        clock.advance(SECOND);
        cache.set_limit(200);
        clock.advance(SECOND);
        assert_published(recording, "stale", [f64::NAN; 6]);

        loop_over(&cache, 150, 6_000);
        clock.advance(SECOND);
        assert_published(recording, "stale", own_curve(&cache));

        drop(cache);
        assert_published(recording, "stale", [f64::NAN; 6]);
    });
}

#[test]
fn curves_of_one_name_are_weighted_by_their_lookups() {
    recorded(|recording| {
        let clock = ManualClock::new();
        let [busy, calm, unready] = [(); 3].map(|()| estimating("curves", &clock));
        loop_over(&busy, 150, 9_000);
        loop_over(&calm, 40, 3_000);
        loop_over(&unready, 1, 500);
        clock.advance(SECOND);
        let (of_busy, of_calm) = (own_curve(&busy), own_curve(&calm));
        let mean = std::array::from_fn(|at| 0.75 * of_busy[at] + 0.25 * of_calm[at]);
        assert_published(recording, "curves", mean);

        drop(busy);
        assert_published(recording, "curves", of_calm);
    });
}
