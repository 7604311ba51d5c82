//! The service example and the files in `monitoring/`, against a real Prometheus.

mod prometheus;
mod scrape;
mod service;
