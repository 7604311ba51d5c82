//! The listener, against a real server.

use std::process::Command;

use collection_cache::Cache;
use redis_testbed::{Postgres, until};
use sqlx::{Executor, PgPool};

use crate::prices::{Prices, follow_changes, price};
use crate::{DISCONNECT, SCHEMA};

/// A cache with no TTL, and a listener that logs in as `listener`.
struct Service {
    prices: Prices,
    db: PgPool,
    _server: Postgres,
}

impl Service {
    async fn start() -> Self {
        let server = Postgres::start();
        let service = Self {
            prices: Cache::builder().build().unwrap(),
            db: PgPool::connect(&server.url()).await.unwrap(),
            _server: server,
        };
        service.run(SCHEMA).await;
        service.run("CREATE ROLE listener LOGIN").await;
        let url = service._server.url() + "?user=listener&application_name=listener";
        service.prices.insert(0, None);
        tokio::spawn(follow_changes(service.prices.clone(), url));
        until("it listens", async || service.prices.is_empty()).await;
        service
    }

    async fn run(&self, sql: &'static str) {
        self.db.execute(sql).await.unwrap();
    }

    async fn price(&self, id: i64) -> Option<i64> {
        price(&self.prices, &self.db, id).await.unwrap()
    }

    async fn await_price(&self, id: i64, expected: Option<i64>) {
        let what = format!("product {id} costs {expected:?}");
        until(&what, async || self.price(id).await == expected).await;
    }
}

#[tokio::test]
async fn each_kind_of_write_removes_the_keys_that_it_changes() {
    let it = Service::start().await;
    for (id, cents) in [(1, Some(250)), (2, Some(400)), (3, None), (4, None)] {
        assert_eq!(it.price(id).await, cents);
    }
    assert_eq!(it.prices.len(), 4);

    it.run("UPDATE product SET cents = 199 WHERE id = 1").await;
    it.await_price(1, Some(199)).await;
    it.run("INSERT INTO product VALUES (3, 50)").await;
    it.await_price(3, Some(50)).await;
    it.run("UPDATE product SET id = 4 WHERE id = 3").await;
    it.await_price(3, None).await;
    it.await_price(4, Some(50)).await;
    it.run("DELETE FROM product WHERE id = 1").await;
    it.await_price(1, None).await;
    assert_eq!(it.prices.get(&2), Some(Some(400)));

    it.run("TRUNCATE product").await;
    it.await_price(2, None).await;
}

#[tokio::test]
async fn what_was_cached_without_a_connection_goes_once_listening_resumes() {
    let it = Service::start().await;
    it.run("ALTER ROLE listener NOLOGIN").await;
    it.run(DISCONNECT).await;
    assert_eq!(it.price(1).await, Some(250));
    it.run("UPDATE product SET cents = 199").await;
    assert_eq!(it.price(1).await, Some(250));

    it.run("ALTER ROLE listener LOGIN").await;
    it.await_price(1, Some(199)).await;
    it.run("UPDATE product SET cents = 149").await;
    it.await_price(1, Some(149)).await;
}

#[tokio::test]
async fn a_connection_that_falls_silent_is_replaced() {
    let it = Service::start().await;
    let sql = "SELECT pid FROM pg_stat_activity WHERE application_name = 'listener'";
    let session: i32 = sqlx::query_scalar(sql).fetch_one(&it.db).await.unwrap();
    let signal = |name| {
        let command = format!("kill -s {name} {session}");
        let status = Command::new("sh").args(["-c", &command]).status();
        assert!(status.unwrap().success());
    };
    assert_eq!(it.price(1).await, Some(250));

    signal("STOP");
    it.run("UPDATE product SET cents = 199").await;
    it.await_price(1, Some(199)).await;
    signal("CONT");
}

#[test]
fn the_example_runs_to_its_end() {
    crate::main().unwrap();
}
