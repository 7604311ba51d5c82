//! The part to copy: reading through the cache, and removing what the trigger reports.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Context;
use collection_cache::Cache;
use sqlx::postgres::PgListener;
use sqlx::{Executor, PgPool};
use tokio::time::{sleep, timeout};

/// The price by product. It has `None` for a product that does not exist.
pub type Prices = Cache<i64, Option<i64>>;

/// How long the connection may be quiet before it is checked, and how long the server has to answer.
const HEARTBEAT: Duration = Duration::from_secs(3);
const PAUSE_BEFORE_RECONNECTING: Duration = Duration::from_millis(500);

/// `db` must be the primary: a replica may still have the old row when its notice arrives.
pub async fn price(prices: &Prices, db: &PgPool, id: i64) -> sqlx::Result<Option<i64>> {
    let query = || sqlx::query_scalar("SELECT cents FROM product WHERE id = $1").bind(id);
    (prices.get_or_fetch_async(&id, || query().fetch_optional(db))).await
}

/// Keeps the cache true to the table. While there is no connection, only the TTL ends a stale price.
///
/// `url` must reach the server directly or through a pooler in session mode, as `LISTEN` belongs to a
/// session.
pub async fn follow_changes(prices: Prices, url: String) {
    loop {
        let Err(error) = listen(&prices, &url).await;
        eprintln!("not listening for changes: {error:#}");
        sleep(PAUSE_BEFORE_RECONNECTING).await;
    }
}

/// Handles the notices of one connection, until that is lost.
async fn listen(prices: &Prices, url: &str) -> anyhow::Result<Infallible> {
    let connected = timeout(HEARTBEAT, connect(url)).await;
    let mut listener = connected.context("connecting timed out")??;
    // PostgreSQL keeps no notices for a client that is away. Clearing before `LISTEN` would miss a
    // change between the two. Like `remove`, this also stops fetches under way from being stored.
    prices.clear();
    loop {
        // `recv` would reconnect by itself, and not say that notices were lost.
        let Ok(received) = timeout(HEARTBEAT, listener.try_recv()).await else {
            let answer = timeout(HEARTBEAT, listener.execute("SELECT 1")).await;
            answer.context("the server does not answer")??;
            continue;
        };
        let notice = received?.context("the connection was closed")?;
        match notice.payload().parse::<i64>() {
            Ok(id) => _ = prices.remove(&id),
            Err(_) => prices.clear(),
        }
    }
}

async fn connect(url: &str) -> sqlx::Result<PgListener> {
    let mut listener = PgListener::connect(url).await?;
    listener.eager_reconnect(false);
    listener.listen("product_changed").await?;
    Ok(listener)
}
