use std::sync::Arc;
use std::time::Duration;

use collection_cache_redis::{Builder, Row, RowCache, TieredCache};
use parking_lot::Mutex;
use redis_testbed::Server;
use serde::{Deserialize, Serialize};
use sqlx::{AssertSqlSafe, Executor, FromRow, Pool};
use tempfile::TempDir;
use tokio::sync::Notify;

use crate::database::{self, Db, Details};

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const NONE: [&str; 0] = [];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, FromRow, Row)]
#[row(table = "product", unique = (vendor, name))]
pub struct Product {
    #[row(primary_key)]
    pub id: i64,
    #[row(unique)]
    pub sku: String,
    #[row(unique)]
    pub barcode: Option<String>,
    pub vendor: String,
    pub name: String,
    pub cents: i64,
    #[sqlx(flatten)]
    pub details: Details,
}

pub fn product(id: i64, sku: &str) -> Product {
    Product {
        id,
        sku: sku.into(),
        barcode: None,
        vendor: "acme".into(),
        name: sku.into(),
        cents: 100,
        details: Details::as_inserted(),
    }
}

pub fn tea() -> Product {
    product(1, "tea")
}

pub fn jam() -> Product {
    product(2, "jam")
}

impl Product {
    pub fn with_sku(self, sku: &str) -> Self {
        let sku = sku.into();
        Self { sku, ..self }
    }

    pub fn costing(self, cents: i64) -> Self {
        Self { cents, ..self }
    }
}

/// With limits that an overloaded machine does not reach.
pub fn patient() -> Builder {
    TieredCache::builder().timeout(30 * SECOND).lease_ttl(HOUR)
}

pub fn tiered(url: &str) -> Builder {
    patient().redis(url).local_limit(1_000)
}

/// Runs `test` with the options of each mode, on an empty cache.
pub async fn with_every_mode(test: impl AsyncFn(Builder)) {
    let server = Server::start();
    for (mode, builder) in [
        ("local", patient().local_limit(1_000)),
        ("redis", patient().redis(server.url())),
        ("both", tiered(&server.url()).key_prefix("app:")),
    ] {
        println!("mode: {mode}");
        server.run(&["FLUSHALL"]);
        test(builder).await;
    }
}

pub async fn in_every_mode(test: impl AsyncFn(Shop)) {
    with_every_mode(async |builder| test(Shop::open(builder).await).await).await;
}

/// One instance of a service, whose database starts with [`tea`] and [`jam`].
#[derive(Clone)]
pub struct Shop {
    pub rows: RowCache,
    pub db: Pool<Db>,
    queries: Arc<Mutex<Vec<&'static str>>>,
    pause: Arc<Mutex<Option<Arc<Pause>>>>,
    _directory: Arc<Option<TempDir>>,
}

/// Holds a query back after it has read its row.
#[derive(Default)]
pub struct Pause {
    pub reached: Notify,
    pub resume: Notify,
}

impl Shop {
    pub async fn open(cache: Builder) -> Self {
        let (db, directory) = database::create().await;
        Self {
            rows: RowCache::new(cache.connect().await.unwrap()),
            db,
            queries: Arc::default(),
            pause: Arc::default(),
            _directory: Arc::new(directory),
        }
    }

    /// Another instance on the same database.
    pub async fn beside(&self, cache: Builder) -> Self {
        Self {
            rows: RowCache::new(cache.connect().await.unwrap()),
            ..self.clone()
        }
    }

    pub fn uses_redis(&self) -> bool {
        self.rows.cache().stats().redis_up
    }

    /// The columns that were queried by since the last call.
    pub fn queries(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.queries.lock())
    }

    pub fn pause_next_query(&self) -> Arc<Pause> {
        Arc::clone(self.pause.lock().insert(Arc::default()))
    }

    pub async fn counted<T>(&self, by: &'static str, query: impl Future<Output = T>) -> T {
        self.queries.lock().push(by);
        let pause = self.pause.lock().take();
        let result = query.await;
        if let Some(pause) = pause {
            pause.reached.notify_one();
            pause.resume.notified().await;
        }
        result
    }

    pub async fn select_id(&self, id: i64) -> sqlx::Result<Option<Product>> {
        self.counted("id", select_id(&self.db, id)).await
    }

    pub async fn select_sku(&self, sku: &str) -> sqlx::Result<Option<Product>> {
        self.counted("sku", select_sku(&self.db, sku)).await
    }

    pub async fn select_ids(&self, ids: Vec<i64>) -> sqlx::Result<Vec<Product>> {
        let list = Vec::from_iter(ids.iter().map(i64::to_string)).join(", ");
        let select = AssertSqlSafe(format!("SELECT * FROM product WHERE id IN ({list})"));
        self.counted("ids", sqlx::query_as(select).fetch_all(&self.db))
            .await
    }

    pub async fn by_ids(&self, ids: impl IntoIterator<Item = i64>) -> Vec<Product> {
        let found = self.rows.find_many(ids, |missing| self.select_ids(missing));
        found.await.unwrap()
    }

    pub async fn by_id(&self, id: i64) -> Option<Product> {
        let found = self.rows.find(Product::by_id(id), || self.select_id(id));
        found.await.unwrap()
    }

    pub async fn by_sku(&self, sku: &str) -> Option<Product> {
        let (key, query) = (Product::by_sku(sku), || self.select_sku(sku));
        let found = self.rows.find_unique(key, query, |id| self.select_id(id));
        found.await.unwrap()
    }

    pub async fn by_barcode(&self, barcode: &str) -> Option<Product> {
        let select = sqlx::query_as("SELECT * FROM product WHERE barcode = $1").bind(barcode);
        let query = || self.counted("barcode", select.fetch_optional(&self.db));
        let key = Product::by_barcode(barcode);
        let found = self.rows.find_unique(key, query, |id| self.select_id(id));
        found.await.unwrap()
    }

    pub async fn by_name(&self, vendor: &str, name: &str) -> Option<Product> {
        let select = sqlx::query_as("SELECT * FROM product WHERE vendor = $1 AND name = $2");
        let select = select.bind(vendor).bind(name);
        let query = || self.counted("name", select.fetch_optional(&self.db));
        let key = Product::by_vendor_and_name(vendor, name);
        let found = self.rows.find_unique(key, query, |id| self.select_id(id));
        found.await.unwrap()
    }

    /// Caches `row` under each of its keys, and forgets the queries.
    pub async fn warm(&self, row: &Product) {
        assert_eq!(self.by_id(row.id).await.as_ref(), Some(row));
        assert_eq!(self.by_sku(&row.sku).await.as_ref(), Some(row));
        assert_eq!(
            self.by_name(&row.vendor, &row.name).await.as_ref(),
            Some(row)
        );
        self.queries();
    }

    pub async fn insert(&self, row: &Product) -> Product {
        self.rows
            .insert(row, || insert(&self.db, row))
            .await
            .unwrap()
    }

    pub async fn update(&self, old: &Product, new: &Product) {
        self.rows
            .update(old, new, || update(&self.db, new))
            .await
            .unwrap();
    }

    pub async fn cached(&self, key: impl AsRef<str>) -> bool {
        self.rows.cache().exists(key.as_ref()).await.unwrap()
    }
}

/// Runs `write` after the first query of `read` has read its row, and before that query returns.
pub async fn overtake<T>(shop: &Shop, read: impl Future<Output = T>, write: impl Future) -> T {
    let pause = shop.pause_next_query();
    let write = async {
        pause.reached.notified().await;
        write.await;
        pause.resume.notify_one();
    };
    tokio::join!(read, write).0
}

pub async fn select_id(
    db: impl Executor<'_, Database = Db>,
    id: i64,
) -> sqlx::Result<Option<Product>> {
    let select = sqlx::query_as("SELECT * FROM product WHERE id = $1");
    select.bind(id).fetch_optional(db).await
}

pub async fn select_sku(
    db: impl Executor<'_, Database = Db>,
    sku: &str,
) -> sqlx::Result<Option<Product>> {
    let select = sqlx::query_as("SELECT * FROM product WHERE sku = $1");
    select.bind(sku).fetch_optional(db).await
}

/// The database generates the primary key in place of 0.
pub async fn insert(db: impl Executor<'_, Database = Db>, row: &Product) -> sqlx::Result<Product> {
    let insert = "INSERT INTO product VALUES (nullif($1, 0), $2, $3, $4, $5, $6) RETURNING *";
    // SQLite commits only once all the rows have been fetched.
    let mut stored = sqlx::query_as(insert)
        .bind(row.id)
        .bind(&row.sku)
        .bind(&row.barcode)
        .bind(&row.vendor)
        .bind(&row.name)
        .bind(row.cents)
        .fetch_all(db)
        .await?;
    Ok(stored.remove(0))
}

pub async fn update(db: impl Executor<'_, Database = Db>, row: &Product) -> sqlx::Result<()> {
    sqlx::query("UPDATE product SET sku = $1, barcode = $2, name = $3, cents = $4 WHERE id = $5")
        .bind(&row.sku)
        .bind(&row.barcode)
        .bind(&row.name)
        .bind(row.cents)
        .bind(row.id)
        .execute(db)
        .await
        .map(drop)
}

pub async fn delete(db: impl Executor<'_, Database = Db>, id: i64) -> sqlx::Result<()> {
    let delete = sqlx::query("DELETE FROM product WHERE id = $1");
    delete.bind(id).execute(db).await.map(drop)
}
