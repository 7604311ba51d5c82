//! Tests against real servers. They need `redis-server`, `nutcracker`, `promtool` and `openssl` on
//! the `PATH`.

mod access;
mod cluster;
mod config;
mod credentials;
mod cycles;
mod encodings;
mod failovers;
#[cfg(feature = "go")]
mod go_types;
mod leases;
mod lifecycle;
mod links;
mod local_only;
mod operations;
mod outages;
mod refresh;
mod reporting;
mod retries;
mod round_trips;
mod sentinel;
mod stress;
mod support;
mod takes;
#[cfg(feature = "tls")]
mod tls;
mod tracking;
