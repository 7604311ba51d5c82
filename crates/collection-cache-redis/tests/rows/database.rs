//! SQLite under the shared tests. `tests/postgres` has the same items for PostgreSQL.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{FromRow, Pool};
use tempfile::TempDir;

pub type Db = sqlx::Sqlite;

/// Begins a transaction that waits for every other writer.
pub const BEGIN_WRITE: &str = "BEGIN IMMEDIATE";

const SCHEMA: &str = "
    CREATE TABLE product (
        id INTEGER PRIMARY KEY, sku TEXT NOT NULL COLLATE NOCASE UNIQUE, barcode TEXT UNIQUE,
        vendor TEXT NOT NULL, name TEXT NOT NULL, cents INTEGER NOT NULL, UNIQUE (vendor, name)
    );
    INSERT INTO product VALUES (1, 'tea', NULL, 'acme', 'tea', 100), (2, 'jam', NULL, 'acme', 'jam', 100);
    CREATE TABLE tag (name TEXT COLLATE NOCASE PRIMARY KEY, uses INTEGER NOT NULL);
    INSERT INTO tag VALUES ('sale', 1);";

/// The columns of a product that only this database has. There are none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Details {}

impl Details {
    pub fn as_inserted() -> Self {
        Self {}
    }
}

impl<R: sqlx::Row> FromRow<'_, R> for Details {
    fn from_row(_: &R) -> sqlx::Result<Self> {
        Ok(Self {})
    }
}

/// A new database, and the directory that holds it.
pub async fn create() -> (Pool<Db>, Option<TempDir>) {
    let directory = tempfile::tempdir().unwrap();
    let options = SqliteConnectOptions::new()
        .filename(directory.path().join("shop.db"))
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .pragma("synchronous", "off")
        .busy_timeout(Duration::from_secs(60));
    let db = Pool::connect_with(options).await.unwrap();
    sqlx::raw_sql(SCHEMA).execute(&db).await.unwrap();
    (db, Some(directory))
}
