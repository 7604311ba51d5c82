//! Tests against real servers. They need `redis-server`, `promtool` and `openssl` on the `PATH`.

mod access;
mod cluster;
mod config;
mod encodings;
mod leases;
mod operations;
mod outages;
mod reporting;
mod retries;
mod sentinel;
mod stress;
mod support;
mod takes;
#[cfg(feature = "tls")]
mod tls;
mod tracking;
