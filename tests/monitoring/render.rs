//! `prometheus::render`, with a Redis tier.

use collection_cache::prometheus::render;
use collection_cache_redis::TieredCache;
use redis_testbed::Server;

use crate::in_repository;
use crate::prometheus::assert_promtool_passes;

#[tokio::test]
async fn it_has_each_series_of_the_redis_tier_and_promtool_passes_it() {
    let redis = Server::start();
    let builder = TieredCache::builder().name("rendered").local_limit(10);
    let builder = builder.timeout(std::time::Duration::from_secs(30));
    let cache = builder.redis(redis.url()).connect().await.unwrap();
    redis.run(&["SET", "stored", "1"]);
    for key in ["stored", "fetched"] {
        let fetch = || async { Ok::<_, std::io::Error>(Some(1)) };
        assert_eq!(cache.take(key, fetch).await.unwrap(), Some(1));
    }

    let page = render();
    assert_promtool_passes(&page);
    let ours = Vec::from_iter(page.lines().filter(|it| it.contains(r#"cache="rendered""#)));
    for line in [
        r#"cache_tiered_hits_total{cache="rendered",tier="redis"} 1"#,
        r#"cache_fetches_total{cache="rendered"} 1"#,
        r#"cache_redis_up{cache="rendered"} 1"#,
    ] {
        assert!(ours.contains(&line), "{line}\n{page}");
    }

    let manual = std::fs::read_to_string(in_repository("docs/metrics.md")).unwrap();
    let rows = manual.lines().filter_map(|line| line.strip_prefix("| `"));
    let names = rows.filter_map(|row| row.split(['`', '{']).next());
    let names = names.skip_while(|name| *name != "cache_tiered_hits_total");
    let names = Vec::from_iter(names.take_while(|name| name.starts_with("cache_")));
    assert!(names.len() >= 15, "{names:?}");
    for name in names {
        let is_there = ours.iter().any(|line| line.starts_with(name));
        assert!(is_there, "{name}\n{page}");
    }
}

#[tokio::test]
async fn a_tiers_counter_never_goes_back_while_scrapes_race() {
    let builder = TieredCache::builder().name("raced").local_limit(10);
    let cache = builder.connect().await.unwrap();
    let misses = || {
        let (page, series) = (render(), r#"cache_tiered_misses_total{cache="raced"} "#);
        let value = page.lines().find_map(|line| line.strip_prefix(series));
        value.unwrap().parse::<u64>().unwrap()
    };
    let scrape = move || (0..1_000).map(|_| misses()).is_sorted();
    let scrapers = [(); 4].map(|()| std::thread::spawn(scrape));
    while !scrapers.iter().all(|it| it.is_finished()) {
        assert_eq!(cache.get::<u32>("absent").await.unwrap(), None);
    }
    assert!(scrapers.into_iter().all(|it| it.join().unwrap()));
}
