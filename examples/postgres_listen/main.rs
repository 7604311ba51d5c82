//! An in-process cache that a trigger and `LISTEN` keep true to a PostgreSQL table, whoever writes to it.
//!
//! `cargo run --example postgres_listen` starts a PostgreSQL server of its own. `schema.sql` has the
//! trigger, and `prices.rs` the listener.

mod prices;
#[cfg(test)]
mod tests;

use std::time::Duration;

use collection_cache::Cache;
use redis_testbed::{Postgres, until};
use sqlx::{Executor, PgPool};

use crate::prices::{Prices, follow_changes, price};

const SCHEMA: &str = include_str!("schema.sql");

/// Ends the listener's session, and waits until it has gone.
const DISCONNECT: &str = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity \
                          WHERE application_name = 'listener'";

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let server = Postgres::start();
    let db = PgPool::connect(&server.url()).await?;
    db.execute(SCHEMA).await?;

    let ttl = Duration::from_secs(600);
    let prices: Prices = Cache::builder().limit(10_000).ttl(ttl).build()?;
    show_price(&prices, &db).await?;

    println!("The listener connects, and clears the cache");
    let url = format!("{}?application_name=listener", server.url());
    tokio::spawn(follow_changes(prices.clone(), url));
    show_once_removed(&prices, &db).await?;

    println!("The price changes in the database");
    db.execute("UPDATE product SET cents = 199").await?;
    show_once_removed(&prices, &db).await?;

    println!("The listener loses its connection, and the price changes meanwhile");
    db.execute(DISCONNECT).await?;
    db.execute("UPDATE product SET cents = 149").await?;
    show_once_removed(&prices, &db).await
}

async fn show_price(prices: &Prices, db: &PgPool) -> anyhow::Result<()> {
    println!("Product 1 costs {:?}", price(prices, db, 1).await?);
    Ok(())
}

/// It waits only to show the removal: a service just reads.
async fn show_once_removed(prices: &Prices, db: &PgPool) -> anyhow::Result<()> {
    until("the old price has gone", async || !prices.contains_key(&1)).await;
    show_price(prices, db).await
}
