//! The dashboard, the rules and the list of series, held against real caches at work.

use std::collections::BTreeSet;
use std::fs;

use collection_cache::{Cache, Pool};
use collection_cache_redis::TieredCache;
use redis_testbed::Server;
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::in_repository;
use crate::prometheus::{METRICS, Prometheus, eventually};

const RULES: &str = "monitoring/rules.yml";

/// A `Cache` named `NAME-local` and a `TieredCache` named `NAME-tiered`, with a Prometheus on them.
struct Stage {
    prometheus: Prometheus,
    local: Cache<u32, u32>,
    tiered: TieredCache,
    runtime: Runtime,
    redis: Server,
}

impl Stage {
    fn new(name: &str) -> Self {
        let prometheus = Prometheus::start(*METRICS, &[in_repository(RULES)]);
        let (runtime, redis) = (Runtime::new().unwrap(), Server::start());
        let local = Cache::builder().name(format!("{name}-local")).limit(100);
        let local = local.pool(&Pool::new(1_000), |_, _| 2);
        let tiered = TieredCache::builder().name(format!("{name}-tiered"));
        let tiered = tiered.redis(redis.url()).local_limit(10);
        Self {
            prometheus,
            local: local.build().unwrap(),
            tiered: runtime.block_on(tiered.connect()).unwrap(),
            runtime,
            redis,
        }
    }

    /// Hits, misses and failed fetches, in both caches.
    fn work(&self) {
        let fetch = |key| if key % 10 == 0 { Err(()) } else { Ok(key) };
        for _ in 0..1_000 {
            let key = fastrand::u32(..200);
            self.local.take(&key, || fetch(key)).ok();
        }
        for key in (0..20).chain([fastrand::u32(..)]) {
            let name = key.to_string();
            let take = self.tiered.take(&name, || async { fetch(key).map(Some) });
            self.runtime.block_on(take).ok();
        }
    }

    /// Keeps the caches at work until the query gives numbers, and nothing but numbers.
    #[track_caller]
    fn await_data(&self, promql: &str) {
        eventually(|| {
            self.work();
            let samples = self.prometheus.query(promql);
            let is_data = !samples.is_empty() && samples.iter().all(|it| it.value.is_finite());
            is_data
                .then_some(())
                .ok_or(format!("{promql} gives {samples:?}"))
        });
    }

    /// The names of all series that the caches publish, a histogram's without its endings.
    fn series(&self) -> BTreeSet<String> {
        self.await_data("cache_estimated_hit_ratio >= 0");
        self.await_data("cache_tracking_up == 1");
        let names = self
            .prometheus
            .query(r#"count by (__name__) ({__name__=~"cache_.*"})"#);
        let names = names
            .iter()
            .map(|it| it.labels["__name__"].as_str().unwrap());
        names.flat_map(series_named_in).collect()
    }
}

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

fn series_named_in(text: &str) -> BTreeSet<String> {
    let words = text.split(|it: char| !it.is_alphanumeric() && it != '_' && it != ':');
    let series = words.filter(|it| it.starts_with("cache_") && !it.contains(':'));
    let without_ending = |name: &str| {
        let mut endings = ["_bucket", "_count", "_sum"].into_iter();
        let stem = endings.find_map(|ending| name.strip_suffix(ending));
        stem.unwrap_or(name).to_owned()
    };
    series.map(without_ending).collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

#[test]
fn each_query_of_the_dashboard_gets_data() {
    let stage = Stage::new("dashboard");
    let dashboard: Value = serde_json::from_str(&read("monitoring/dashboard.json")).unwrap();
    let as_grafana_sends = |query: &str, caches: &str| {
        let mut query = query.replace("$__rate_interval", "1m");
        query = query.replace("$cache", caches);
        for variable in items(&dashboard["templating"]["list"]) {
            if let (Some(name), Some(all)) =
                (variable["name"].as_str(), variable["allValue"].as_str())
            {
                query = query.replace(&format!("${name}"), all);
            }
        }
        query
    };

    let (mut caches, mut graphs) = ("", 0);
    for panel in items(&dashboard["panels"]) {
        match (panel["type"].as_str(), panel["title"].as_str()) {
            (Some("row"), Some("In process")) => caches = "dashboard-local",
            (Some("row"), _) => caches = "dashboard-tiered",
            _ => {
                assert_ne!(items(&panel["targets"]).count(), 0, "{panel}");
                graphs += 1;
            }
        }
        for target in items(&panel["targets"]) {
            let query = target["expr"].as_str().unwrap();
            stage.await_data(&as_grafana_sends(query, caches));
            if query.contains("$cache") {
                let of_both = as_grafana_sends(query, "dashboard-.*");
                let samples = stage.prometheus.query(&of_both);
                let is_of_its_row = samples.iter().all(|it| it.labels["cache"] == caches);
                assert!(is_of_its_row, "{query} gives {samples:?}");
            }
        }
    }
    assert!(graphs > 0);

    for variable in items(&dashboard["templating"]["list"]).filter(|it| it["type"] == "query") {
        let query = variable["query"].as_str().unwrap();
        let arguments = query
            .strip_prefix("label_values(")
            .unwrap()
            .strip_suffix(')');
        let (selector, label) = arguments.unwrap().rsplit_once(", ").unwrap();
        let samples = stage.prometheus.query(&as_grafana_sends(selector, ""));
        assert!(
            samples.iter().any(|it| it.labels[label].is_string()),
            "{query}"
        );
    }
}

#[test]
fn the_rules_record_real_caches_and_notice_an_outage() {
    let mut stage = Stage::new("rules");
    for kind in ["local", "tiered"] {
        for ratio in [
            "hits_per_lookup",
            "failures_per_fetch",
            "unanswered_per_fetch",
        ] {
            let labels = format!(r#"cache="rules-{kind}", kind="{kind}""#);
            stage.await_data(&format!("0 < cache:{ratio}:ratio_rate5m{{{labels}}} < 1"));
        }
    }
    let curve = r#"cache_limit_factor:estimated_hit_ratio:avg{cache="rules-local"}"#;
    stage.await_data(&format!("count(0 < {curve} < 1) == 6"));

    stage.redis.kill();
    stage
        .runtime
        .block_on(stage.tiered.remove("1"))
        .unwrap_err();
    for alert in ["TrackingDown", "RedisDown", "InvalidationsPending"] {
        let raised = format!(r#"ALERTS{{alertname="Cache{alert}", cache="rules-tiered"}}"#);
        stage.prometheus.await_value(&raised, 1.0);
    }
}

#[test]
fn the_manual_lists_every_series_and_no_file_names_another() {
    let published = Stage::new("manual").series();
    let manual = read("docs/metrics.md");
    let rows = manual.lines().filter(|it| it.starts_with("| `cache_"));
    assert_eq!(
        BTreeSet::from_iter(rows.flat_map(series_named_in)),
        published
    );

    for file in [RULES, "monitoring/dashboard.json", "docs/metrics.md"] {
        let unknown = &series_named_in(&read(file)) - &published;
        assert!(unknown.is_empty(), "{file} names {unknown:?}");
    }
}
