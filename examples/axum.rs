//! A web service whose handler reads through a cache, and whose own router serves `/metrics`.
//!
//! `cargo run --example axum` listens on 127.0.0.1:3000. For another address, add `-- HOST:PORT`.
//! Users 1 to 1,000 exist, and the source fails for user 13.

use std::io;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use collection_cache::{Cache, prometheus};
use tokio::net::TcpListener;

type Names = Cache<u64, String>;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let names: Names = Cache::builder()
        .name("users")
        .limit(10_000)
        .ttl(Duration::from_secs(60))
        .build()?;
    let router = Router::new()
        .route("/users/{id}", get(user).delete(forget_user))
        .route("/metrics", get(metrics))
        .with_state(names);

    let address = std::env::args().nth(1);
    let address = address.as_deref().unwrap_or("127.0.0.1:3000");
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let address = listener.local_addr()?;
    println!("Try http://{address}/users/7 and then http://{address}/metrics");
    Ok(axum::serve(listener, router).await?)
}

async fn user(State(names): State<Names>, Path(id): Path<u64>) -> Result<Response, ServerError> {
    // The result is the query's own. Neither an error nor `None` is stored.
    let name = names.get_or_fetch_async(&id, || query_name(id)).await?;
    Ok(name.ok_or(StatusCode::NOT_FOUND).into_response())
}

/// A handler that changes a user calls `remove` like this, after its write to the database.
async fn forget_user(State(names): State<Names>, Path(id): Path<u64>) -> StatusCode {
    names.remove(&id);
    StatusCode::NO_CONTENT
}

async fn metrics() -> impl IntoResponse {
    let content_type = (header::CONTENT_TYPE, prometheus::CONTENT_TYPE);
    ([content_type], prometheus::render())
}

/// Stands in for a database.
async fn query_name(id: u64) -> anyhow::Result<Option<String>> {
    tokio::time::sleep(Duration::from_millis(50)).await;
    if id == 13 {
        let cause = io::Error::from(io::ErrorKind::ConnectionReset);
        return Err(cause).context(format!("cannot read user {id}"));
    }
    Ok((1..=1_000).contains(&id).then(|| format!("user {id}\n")))
}

/// Logs an error with its causes, and answers with status 500.
struct ServerError(anyhow::Error);

impl From<anyhow::Error> for ServerError {
    fn from(error: anyhow::Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for ServerError {
    fn into_response(self) -> Response {
        eprintln!("{:#}", self.0);
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}
