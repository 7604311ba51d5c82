//! What a cache publishes: its series, its line a minute, and the server for Prometheus.

mod curve;
mod minute_line;
mod series;
#[cfg(feature = "prometheus")]
mod serve;
mod support;
