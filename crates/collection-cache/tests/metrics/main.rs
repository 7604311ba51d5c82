//! What a cache publishes: its series, its line a minute, and the server for Prometheus.

mod curve;
mod falls;
mod log_lines;
#[cfg(feature = "prometheus")]
mod render;
mod series;
#[cfg(feature = "prometheus")]
mod serve;
mod support;
