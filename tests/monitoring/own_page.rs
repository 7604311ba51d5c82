//! `prometheus::render` on one page with the program's own metrics, as the manual has it.

use std::net::SocketAddr;

use axum::Router;
use axum::http::header;
use axum::routing::get;
use collection_cache::Cache;
use collection_cache::prometheus::{CONTENT_TYPE, render};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::prometheus::Prometheus;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

fn open_metrics_page() -> String {
    let (mut registry, orders) = (Registry::default(), Counter::<u64>::default());
    orders.inc_by(3);
    registry.register("orders", "Orders taken", orders);
    let mut page = String::new();
    prometheus_client::encoding::text::encode(&mut page, &registry).unwrap();
    assert!(page.ends_with("# EOF\n"));
    page
}

fn serve(content_type: &'static str, page: fn() -> String) -> (Runtime, SocketAddr) {
    let handler = move || async move { ([(header::CONTENT_TYPE, content_type)], page()) };
    let router = Router::new().route("/metrics", get(handler));
    let runtime = Runtime::new().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn(axum::serve(listener, router).into_future());
    (runtime, address)
}

fn assert_both_are_scraped(name: &str, content_type: &'static str, page: fn() -> String) {
    let cache: Cache<u8, u8> = Cache::builder().name(name).build().unwrap();
    cache.get_or_fetch(&1, || 1);
    let (_runtime, address) = serve(content_type, page);
    let prometheus = Prometheus::start(address, &[]);

    prometheus.await_value("orders_total", 3.0);
    for (series, value) in [
        ("cache_misses_total", 1.0),
        ("cache_limit", f64::INFINITY),
        ("cache_load_duration_seconds_count", 1.0),
    ] {
        prometheus.await_value(&format!("{series}{{cache={name:?}}}"), value);
    }
}

#[test]
fn the_caches_may_come_before_an_open_metrics_page() {
    let page = || render() + &open_metrics_page();
    assert_both_are_scraped("before_open_metrics", OPEN_METRICS, page);
}

#[test]
fn the_caches_may_come_before_a_text_page() {
    let page = || render() + "# TYPE orders_total counter\norders_total 3\n";
    assert_both_are_scraped("before_text", CONTENT_TYPE, page);
}

#[test]
fn after_an_open_metrics_page_they_fail_the_whole_scrape() {
    let _cache: Cache<u8, u8> = Cache::builder().name("after_eof").build().unwrap();
    let (_runtime, address) = serve(OPEN_METRICS, || open_metrics_page() + &render());
    let prometheus = Prometheus::start(address, &[]);

    // The page is read up to `# EOF`, which tells this failure from one to connect.
    prometheus.await_value("scrape_samples_scraped", 1.0);
    prometheus.await_value("up", 0.0);
    assert!(prometheus.query("orders_total").is_empty());
}
