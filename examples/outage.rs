//! A web service that answers throughout, while its source turns slow and then fails for a minute.
//!
//! `cargo run --example outage` listens on 127.0.0.1:3000. For another address, add `-- HOST:PORT`. Users 1 to 1,000
//! exist, and each answer says when its value was read. The source is slow from second 20, and down from 50 to 110.

use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::routing::get;
use collection_cache::{Builder, Cache, LoadingCache, prometheus};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

type Names = LoadingCache<u64, String, anyhow::Error>;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt::init();
    let address = std::env::args().nth(1);
    let address = address.as_deref().unwrap_or("127.0.0.1:3000");
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let (address, router) = (listener.local_addr()?, service(Cache::builder()).await?);
    println!("Try `watch -n 1 curl -s http://{address}/users/7`, and http://{address}/metrics");
    Ok(axum::serve(listener, router).await?)
}

async fn service(options: Builder<u64, String>) -> anyhow::Result<Router> {
    // A value is normally at most 5 s old. While the source is down, it may get ten minutes old.
    let cache = options
        .name("users")
        .limit(10_000)
        .refresh_after(Duration::from_secs(5))
        .ttl(Duration::from_secs(600))
        .build()?;
    let started = Instant::now();
    let names = LoadingCache::builder(cache)
        .timeout(Duration::from_secs(5))
        .concurrency(4)
        .fetch_many(move |ids| query_names(started, ids));

    // Only a key that is cached can be served through an outage.
    for name in names.get_many(1..=1_000).await {
        name?;
    }
    let metrics = async || {
        let content_type = (header::CONTENT_TYPE, prometheus::CONTENT_TYPE);
        ([content_type], prometheus::render())
    };
    let router = Router::new()
        .route("/users/{id}", get(user))
        .route("/metrics", get(metrics));
    Ok(router.with_state(names))
}

async fn user(State(names): State<Names>, Path(id): Path<u64>) -> Result<String, StatusCode> {
    let name = names.get(&id).await.map_err(|error| {
        tracing::error!("{error}");
        StatusCode::SERVICE_UNAVAILABLE
    })?;
    name.ok_or(StatusCode::NOT_FOUND)
}

/// Stands in for a database.
async fn query_names(started: Instant, ids: Vec<u64>) -> anyhow::Result<Vec<(u64, String)>> {
    let second = started.elapsed().as_secs();
    let millis = if (20..50).contains(&second) {
        3_000
    } else {
        20
    };
    sleep(Duration::from_millis(millis)).await;
    ensure!(!(50..110).contains(&second), "the database is down");
    let known = ids.into_iter().filter(|id| (1..=1_000).contains(id));
    let name = |id| (id, format!("user {id}, read at second {second}\n"));
    Ok(known.map(name).collect())
}

#[cfg(test)]
mod tests {
    use axum::body::{Body, to_bytes};
    use axum::http::Request;
    use collection_cache::ManualClock;
    use tower::ServiceExt;

    use super::*;

    async fn call(router: &Router, id: u64) -> (StatusCode, String) {
        let request = Request::get(format!("/users/{id}")).body(Body::empty());
        let response = router.clone().oneshot(request.unwrap()).await.unwrap();
        let status = response.status();
        let body = to_bytes(response.into_body(), 100).await.unwrap();
        (status, String::from_utf8(body.into()).unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn it_answers_at_once_throughout_and_is_fresh_again_after_the_outage() {
        let clock = ManualClock::new();
        let router = service(Cache::builder().clock(clock.clone())).await;
        let router = router.unwrap();
        for second in 0..130 {
            let began = Instant::now();
            for id in 1..=100 {
                let (status, name) = call(&router, id).await;
                assert_eq!((status, began.elapsed()), (StatusCode::OK, Duration::ZERO));
                let read_at = name.split_whitespace().last().unwrap();
                let age = second - read_at.parse::<u64>().unwrap();
                match second {
                    ..20 | 120.. => assert!(age <= 7, "at {second}: {name}"),
                    100 => assert!(age >= 50, "{name}"),
                    _ => {}
                }
            }
            match second {
                10 => assert_eq!(call(&router, 0).await.0, StatusCode::NOT_FOUND),
                60 => assert_eq!(call(&router, 0).await.0, StatusCode::SERVICE_UNAVAILABLE),
                _ => {}
            }
            sleep(Duration::from_secs(1)).await;
            clock.advance(Duration::from_secs(1));
        }
    }
}
