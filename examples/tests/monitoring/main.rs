//! The service example and the files in `monitoring/`, against a real Prometheus.

mod live;
mod prometheus;
mod rules;
mod scrape;
mod service;

fn in_repository(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}
