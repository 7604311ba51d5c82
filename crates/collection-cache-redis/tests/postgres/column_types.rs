//! PostgreSQL's own types, in keys and at the edges of the encodings.

use chrono::{DateTime, Utc};
use collection_cache_redis::{Encoding, Json, MessagePack, Row, RowCache};
use redis_testbed::Server;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{FromRow, PgPool};
use uuid::Uuid;

use crate::database;
use crate::support::{patient, with_every_mode};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, FromRow, Row)]
#[row(table = "reading", unique = (taken, digest))]
struct Reading {
    #[row(primary_key)]
    id: Uuid,
    #[row(unique)]
    price: Decimal,
    taken: DateTime<Utc>,
    digest: Vec<u8>,
    level: Option<f64>,
    notes: Option<Value>,
}

/// A table of one row.
async fn table() -> (PgPool, Reading) {
    let (db, _) = database::create().await;
    let create = "CREATE TABLE reading (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(), price numeric(10, 2) UNIQUE DEFAULT 31.5,
        taken timestamptz DEFAULT now(), digest bytea DEFAULT '\\x003aff', level float8, notes jsonb
    )";
    sqlx::raw_sql(create).execute(&db).await.unwrap();
    let insert = sqlx::query_as("INSERT INTO reading DEFAULT VALUES RETURNING *");
    let row = insert.fetch_one(&db).await.unwrap();
    (db, row)
}

async fn select(db: &PgPool, id: Uuid) -> sqlx::Result<Option<Reading>> {
    let select = sqlx::query_as("SELECT * FROM reading WHERE id = $1");
    select.bind(id).fetch_optional(db).await
}

#[tokio::test]
async fn a_uuid_a_timestamp_and_bytes_are_keys_in_both_encodings() {
    async fn check(encoding: impl Encoding) {
        let (server, (db, row)) = (Server::start(), table().await);
        let cache = patient().redis(server.url()).encoding(encoding);
        let rows = RowCache::new(cache.connect().await.unwrap());
        let find = async || {
            let query = sqlx::query_as("SELECT * FROM reading WHERE taken = $1 AND digest = $2");
            let query = || query.bind(row.taken).bind(&row.digest).fetch_optional(&db);
            let key = Reading::by_taken_and_digest(row.taken, &row.digest);
            let found = rows.find_unique(key, query, |id| select(&db, id));
            found.await.unwrap()
        };
        for _ in 0..4 {
            assert_eq!(find().await.as_ref(), Some(&row));
        }
        assert_eq!(rows.cache().stats().fetches, 2);
        let delete = || sqlx::query("DELETE FROM reading").execute(&db);
        let key = Reading::by_id(row.id);
        rows.delete_by_key(key, delete).await.unwrap();
        assert_eq!(find().await, None);
    }
    check(Json).await;
    check(MessagePack).await;
}

#[tokio::test]
async fn another_spelling_of_a_decimal_is_queried_each_time_and_never_stale() {
    with_every_mode(async |cache| {
        let (db, old) = table().await;
        let rows = RowCache::new(cache.connect().await.unwrap());
        let find = async |price: &str| {
            let price: Decimal = price.parse().unwrap();
            let query = sqlx::query_as("SELECT * FROM reading WHERE price = $1").bind(price);
            let (key, query) = (Reading::by_price(price), || query.fetch_optional(&db));
            let found = rows.find_unique(key, query, |id| select(&db, id));
            found.await.unwrap()
        };
        for fetches in 1..=3 {
            assert_eq!(find("31.5").await.as_ref(), Some(&old));
            assert_eq!(rows.cache().stats().fetches, fetches);
        }
        let update = || sqlx::query("UPDATE reading SET price = 1").execute(&db);
        let new = Reading {
            price: "1.00".parse().unwrap(),
            ..old.clone()
        };
        rows.update(&old, &new, update).await.unwrap();
        assert_eq!(find("31.5").await, None);
        assert_eq!(find("1.00").await, Some(new));
    })
    .await;
}

#[tokio::test]
async fn a_row_that_json_would_change_is_the_same_in_every_instance() {
    for update in [
        "UPDATE reading SET level = 'NaN'",
        "UPDATE reading SET level = '-Infinity'",
        "UPDATE reading SET notes = 'null'",
    ] {
        let (server, (db, Reading { id, .. })) = (Server::start(), table().await);
        sqlx::raw_sql(update).execute(&db).await.unwrap();
        let expected = format!("{:?}", select(&db, id).await.unwrap());
        for _instance in 0..2 {
            let rows = RowCache::new(patient().redis(server.url()).connect().await.unwrap());
            let found = rows.find(Reading::by_id(id), || select(&db, id)).await;
            assert_eq!(format!("{:?}", found.unwrap()), expected);
            assert_eq!(rows.cache().stats().failed_fills, 1);
        }
    }
}
