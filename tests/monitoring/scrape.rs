//! What Prometheus makes of a cache's metrics.

use collection_cache::Cache;

use crate::prometheus::{METRICS, Prometheus};

#[test]
fn promql_returns_the_known_hit_ratio() {
    let prometheus = Prometheus::start(*METRICS, &[]);
    let cache: Cache<u8, u8> = Cache::builder().name("known").build().unwrap();
    for key in (0..25).cycle().take(100) {
        cache.take(&key, || Ok::<_, ()>(key)).unwrap();
    }

    let [hits, misses] =
        ["hits", "misses"].map(|it| format!(r#"cache_{it}_total{{cache="known"}}"#));
    prometheus.await_value(&format!("{hits} / ({hits} + {misses})"), 0.75);
    prometheus.await_value(r#"cache_hit_ratio{cache="known"}"#, 0.75);
    prometheus.await_value(r#"cache_entries{cache="known"}"#, 25.0);
    prometheus.await_value(r#"cache_limit{cache="known"}"#, f64::INFINITY);
    let fetches = r#"cache_load_duration_seconds_bucket{cache="known",le="+Inf"}"#;
    prometheus.await_value(fetches, 25.0);

    drop(cache);
    prometheus.await_value(r#"cache_entries{cache="known"}"#, 0.0);
}

#[test]
fn an_odd_name_reads_back_as_it_was_given() {
    let prometheus = Prometheus::start(*METRICS, &[]);
    let names = ["a\"b", "a\\\"b", "a\\", "a\\\\", "a\\n", "a\r\nb", "a\\\nb"];
    let build = |(name, limit)| Cache::builder().name(name).limit(limit).build().unwrap();
    let _caches: Vec<Cache<u8, u8>> = names.into_iter().zip(1..).map(build).collect();

    for (name, limit) in names.into_iter().zip(1..) {
        let query = format!("cache_limit{{cache={name:?}}}");
        prometheus.await_value(&query, f64::from(limit));
        assert_eq!(prometheus.query(&query)[0].labels["cache"], name);
    }
}
