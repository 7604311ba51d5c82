//! Real Redis and PostgreSQL servers, and a proxy that fails on demand, for tests and benchmarks.
//!
//! Each server runs on a free loopback port, and is killed when its handle is dropped. Redis is the
//! `redis-server` on the `PATH`, unless the environment variable `REDIS_SERVER` names another
//! program, such as `valkey-server`. Whatever goes wrong here panics.

#![forbid(unsafe_code)]

mod cluster;
mod postgres;
mod proxy;
mod sentinel;
mod server;
mod twemproxy;

use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use postgres::Postgres;
pub use proxy::Proxy;
pub use sentinel::Sentinel;
pub use server::Server;
pub use twemproxy::Twemproxy;

/// Long enough for an overloaded machine.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(5);

/// Waits until `condition` holds, and panics with `what` if it never does.
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !condition().await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(POLL).await;
    }
}

/// As [`until`], but holds up the thread.
pub fn block_until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(POLL);
    }
}
