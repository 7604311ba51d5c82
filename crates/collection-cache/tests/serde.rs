//! The feature `serde`.

use std::time::Duration;

use collection_cache::{Cache, ManualClock, Policy};

#[test]
fn a_policy_is_read_and_the_stats_are_written_with_serde() {
    let read = |text| serde_json::from_str::<Policy>(text).map_err(|it| it.to_string());
    assert_eq!(read(r#""Adaptive""#), Ok(Policy::Adaptive));
    assert!(
        read(r#""fifo""#)
            .unwrap_err()
            .contains("give one of lru, adaptive")
    );
    assert_eq!(serde_json::to_value(Policy::Lru).unwrap(), "lru");

    let clock = ManualClock::new();
    let cache: Cache<u32, u32> = Cache::builder().clock(clock.clone()).build().unwrap();
    cache.get_or_fetch(&1, || (clock.advance(Duration::from_secs(1)), 1).1);
    let stats = serde_json::to_value(cache.stats()).unwrap();
    assert_eq!(
        [
            &stats["hits"],
            &stats["misses"],
            &stats["load_time"]["secs"]
        ],
        [0, 1, 1]
    );
}

fn configured(text: &str) -> collection_cache::Builder<u8, u8> {
    let builder = collection_cache::Cache::builder().name("users").limit(9);
    builder.config(&toml::from_str(text).unwrap())
}

#[test]
fn a_config_sets_each_option_that_it_has_and_no_other() {
    let minutes = |count: u64| std::time::Duration::from_secs(60 * count);
    let text = "name = 'ann'\nenabled = false\nlimit = 1\nweight_limit = 2\nttl = '1h 3m'\njitter = 0.5\nidle = '4m'\n\
                refresh_after = '5m'\nrefresh_before = '6m'\nload_patience = '420s'\nmax_failed_waits = 8\n\
                policy = 'adaptive'\nshards = 10\nestimate_curve = true";
    let by_hand = (configured("")
        .name("ann")
        .enabled(false)
        .limit(1)
        .weight_limit(2, |_, _| 1))
    .ttl(minutes(63))
    .jitter(0.5)
    .idle(minutes(4))
    .refresh_after(minutes(5))
    .refresh_before(minutes(6))
    .load_patience(minutes(7))
    .max_failed_waits(8)
    .policy(Policy::Adaptive)
    .shards(10)
    .estimate_curve();
    let shown = format!("{by_hand:?}");
    assert_eq!(format!("{:?}", configured(text)), shown);
    assert_eq!(format!("{:?}", by_hand.config(&Default::default())), shown);
}

#[test]
fn a_bad_config_is_an_error_that_names_the_cause() {
    for (text, cause) in [
        ("limt = 5", "unknown field `limt`"),
        ("ttl = 600", "expected a duration"),
        ("ttl = '10 parsecs'", "expected a duration"),
        ("policy = 'fifo'", "give one of lru"),
    ] {
        let error = toml::from_str::<collection_cache::Config>(text).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    for (text, start) in [
        ("ttl = '0s'", "cache(users) - `ttl` is zero"),
        (
            "weight_limit = 5",
            "cache(users) - `weight_limit` has no weigher",
        ),
    ] {
        let error = configured(text).build().unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}
