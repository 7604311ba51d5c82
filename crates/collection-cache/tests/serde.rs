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
