//! PostgreSQL under the shared tests. `tests/rows` has the same items for SQLite.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use chrono::{DateTime, NaiveDateTime, Utc};
use redis_testbed::Postgres;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, FromRow, Pool};
use tempfile::TempDir;
use uuid::Uuid;

pub type Db = sqlx::Postgres;

/// Begins a transaction that waits for every other writer.
pub const BEGIN_WRITE: &str = "BEGIN; LOCK product IN EXCLUSIVE MODE";

/// The trigger generates a primary key in place of NULL, as SQLite does.
const SCHEMA: &str = r#"
    CREATE TABLE product (
        id bigint PRIMARY KEY, sku text NOT NULL UNIQUE, barcode text UNIQUE,
        vendor text NOT NULL, name text NOT NULL, cents bigint NOT NULL, UNIQUE (vendor, name),
        batch uuid DEFAULT 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
        packed timestamp DEFAULT '2024-02-29 12:30:45.123456',
        shipped timestamptz DEFAULT '1969-12-31 23:59:59.000001+08',
        weight numeric(28, 10) DEFAULT 123456789012345678.05,
        labels jsonb DEFAULT '{"é": [1, 0.1, null, 18446744073709551615], "b": {}}',
        photo bytea DEFAULT '\x00ff2a'
    );
    CREATE SEQUENCE product_id START 3;
    CREATE FUNCTION generate_id() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN NEW.id := coalesce(NEW.id, nextval(''product_id'')); RETURN NEW; END';
    CREATE TRIGGER generate_id BEFORE INSERT ON product FOR EACH ROW EXECUTE FUNCTION generate_id();
    INSERT INTO product VALUES (1, 'tea', NULL, 'acme', 'tea', 100), (2, 'jam', NULL, 'acme', 'jam', 100);"#;

/// The columns of a product that only this database has.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, FromRow)]
pub struct Details {
    batch: Uuid,
    packed: NaiveDateTime,
    shipped: DateTime<Utc>,
    weight: Decimal,
    labels: Value,
    photo: Vec<u8>,
}

impl Details {
    /// The defaults of the schema.
    pub fn as_inserted() -> Self {
        Self {
            batch: "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11".parse().unwrap(),
            packed: "2024-02-29T12:30:45.123456".parse().unwrap(),
            shipped: "1969-12-31T15:59:59.000001Z".parse().unwrap(),
            weight: "123456789012345678.0500000000".parse().unwrap(),
            labels: json!({"b": {}, "é": [1, 0.1, null, u64::MAX]}),
            photo: vec![0x00, 0xff, 0x2a],
        }
    }
}

/// A new schema on the server that all the tests share. It needs no directory of its own.
pub async fn create() -> (Pool<Db>, Option<TempDir>) {
    static SERVER: LazyLock<Postgres> = LazyLock::new(Postgres::start);
    static SCHEMAS: AtomicU64 = AtomicU64::new(0);

    let schema = format!("test_{}", SCHEMAS.fetch_add(1, Relaxed));
    let options: PgConnectOptions = SERVER.url().parse().unwrap();
    let pool = PgPoolOptions::new()
        .max_connections(6)
        .acquire_timeout(Duration::from_secs(120));
    let db = pool.connect_with(options.options([("search_path", &schema)]));
    let db = db.await.unwrap();
    let setup = AssertSqlSafe(format!("CREATE SCHEMA {schema}; {SCHEMA}"));
    sqlx::raw_sql(setup).execute(&db).await.unwrap();
    (db, None)
}
