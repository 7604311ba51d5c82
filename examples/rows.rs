//! A product catalogue on SQLite, with its rows cached by primary key and unique index.
//!
//! ```sh
//! cargo run --release --example rows
//! cargo run --release --example rows -- --redis redis://127.0.0.1:6379
//! ```

use std::io::{Write, stdout};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::Parser;
use collection_cache_redis::{Row, RowCache, Stats, TakeError, TieredCache, WriteError};
use serde::{Deserialize, Serialize};
use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{FromRow, QueryBuilder, SqliteExecutor, SqlitePool};

#[derive(Clone, Serialize, Deserialize, FromRow, Row)]
#[row(table = "product", unique = (vendor, name))]
struct Product {
    #[row(primary_key)]
    id: i64,
    #[row(unique)]
    sku: String,
    vendor: String,
    name: String,
    cents: i64,
}

const SCHEMA: &str = "
    CREATE TABLE product (
        id INTEGER PRIMARY KEY,
        sku TEXT NOT NULL UNIQUE,
        vendor TEXT NOT NULL,
        name TEXT NOT NULL,
        cents INTEGER NOT NULL,
        UNIQUE (vendor, name)
    );
    INSERT INTO product VALUES (1, 'TEA-1', 'Acme', 'Green tea', 450), (2, 'JAM-1', 'Acme', 'Plum jam', 320);";

/// What a service would write for each table: its queries, and no keys.
struct Catalogue {
    db: SqlitePool,
    rows: RowCache,
}

impl Catalogue {
    async fn by_id(&self, id: i64) -> Result<Option<Product>> {
        let found = self.rows.find(Product::by_id(id), || self.select(id));
        Ok(found.await.map_err(TakeError::with_causes)?)
    }

    async fn by_ids(&self, ids: &[i64]) -> Result<Vec<Product>> {
        let query = |missing: Vec<i64>| async {
            let mut select = QueryBuilder::new("SELECT * FROM product WHERE id IN ");
            select.push_tuples(missing, |mut tuple, id| {
                tuple.push_bind(id);
            });
            select.build_query_as().fetch_all(&self.db).await
        };
        let found = self.rows.find_many(ids.iter().copied(), query);
        Ok(found.await.map_err(TakeError::with_causes)?)
    }

    async fn by_sku(&self, sku: &str) -> Result<Option<Product>> {
        let query = || {
            sqlx::query_as("SELECT * FROM product WHERE sku = ?")
                .bind(sku)
                .fetch_optional(&self.db)
        };
        let key = Product::by_sku(sku);
        let found = self.rows.find_unique(key, query, |id| self.select(id));
        Ok(found.await.map_err(TakeError::with_causes)?)
    }

    async fn by_name(&self, vendor: &str, name: &str) -> Result<Option<Product>> {
        let query = || {
            sqlx::query_as("SELECT * FROM product WHERE vendor = ? AND name = ?")
                .bind(vendor)
                .bind(name)
                .fetch_optional(&self.db)
        };
        let key = Product::by_vendor_and_name(vendor, name);
        let found = self.rows.find_unique(key, query, |id| self.select(id));
        Ok(found.await.map_err(TakeError::with_causes)?)
    }

    /// The database generates the primary key.
    async fn insert(&self, draft: &Product) -> Result<Product> {
        let write = || {
            sqlx::query_as("INSERT INTO product VALUES (NULL, ?, ?, ?, ?) RETURNING *")
                .bind(&draft.sku)
                .bind(&draft.vendor)
                .bind(&draft.name)
                .bind(draft.cents)
                .fetch_one(&self.db)
        };
        written(self.rows.insert(draft, write).await)
    }

    async fn update(&self, old: &Product, new: &Product) -> Result<()> {
        written(self.rows.update(old, new, || save(&self.db, new)).await)
    }

    async fn halve_prices(&self, vendor: &str) -> Result<()> {
        let committed = self.rows.transaction(|changes| async move {
            let mut tx = self.db.begin().await?;
            let select = sqlx::query_as::<_, Product>("SELECT * FROM product WHERE vendor = ?");
            for mut product in select.bind(vendor).fetch_all(&mut *tx).await? {
                // No unique column changes, so the new row has the keys of the old.
                changes.add(&product);
                product.cents /= 2;
                save(&mut *tx, &product).await?;
            }
            tx.commit().await
        });
        written(committed.await)
    }

    async fn select(&self, id: i64) -> sqlx::Result<Option<Product>> {
        sqlx::query_as("SELECT * FROM product WHERE id = ?")
            .bind(id)
            .fetch_optional(&self.db)
            .await
    }
}

/// Carries on if only the invalidation is still being retried, and keeps any other error's causes.
fn written<T>(result: Result<T, WriteError<T, sqlx::Error>>) -> Result<T> {
    let result = result.or_else(WriteError::ignore_pending);
    Ok(result.map_err(WriteError::with_causes)?)
}

async fn save(db: impl SqliteExecutor<'_>, product: &Product) -> sqlx::Result<()> {
    sqlx::query("UPDATE product SET sku = ?, vendor = ?, name = ?, cents = ? WHERE id = ?")
        .bind(&product.sku)
        .bind(&product.vendor)
        .bind(&product.name)
        .bind(product.cents)
        .bind(product.id)
        .execute(db)
        .await?;
    Ok(())
}

/// A product catalogue on SQLite, with its rows cached by primary key and unique index.
#[derive(Parser)]
#[command(name = "rows")]
struct Flags {
    /// Adds Redis, at redis://HOST:PORT. The run's keys start with `rows-example:` and expire
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Flags::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(flags: Flags) -> Result<()> {
    let mut builder = TieredCache::builder()
        .name("products")
        .local_limit(1_000)
        .ttl(Duration::from_secs(60));
    if let Some(url) = &flags.redis {
        // Each run has a database of its own, so it must not meet another run's rows.
        let prefix = format!("rows-example:{:016x}:", fastrand::u64(..));
        builder = builder.redis(url).key_prefix(prefix);
    }
    let cache = builder.connect().await.map_err(|error| {
        anyhow!("{error}\nGive --redis the redis://HOST:PORT of a running server, or leave it out.")
    })?;
    let db = SqlitePoolOptions::new()
        .max_connections(1)
        .connect("sqlite::memory:")
        .await?;
    sqlx::raw_sql(SCHEMA).execute(&db).await?;

    let rows = RowCache::new(cache.clone());
    tour(&Catalogue { db, rows }).await?;
    say(&format!("\n{}", cache.stats().log_line(cache.name())))
}

async fn tour(shop: &Catalogue) -> Result<()> {
    say("By primary key")?;
    for _ in 0..2 {
        show(shop, "id 1", shop.by_id(1)).await?;
    }
    say("By a unique index (with Redis, the first lookup stores the entry and the next the row)")?;
    for _ in 0..3 {
        show(shop, "sku JAM-1", shop.by_sku("JAM-1")).await?;
    }
    say("By an index of two columns")?;
    for _ in 0..2 {
        show(shop, "Acme, Green tea", shop.by_name("Acme", "Green tea")).await?;
    }
    say("\"Not found\" is cached too")?;
    for _ in 0..2 {
        show(shop, "sku OIL-1", shop.by_sku("OIL-1")).await?;
    }

    say("An insert invalidates that")?;
    let draft = Product {
        id: 0,
        sku: "OIL-1".into(),
        vendor: "Olea".into(),
        name: "Olive oil".into(),
        cents: 990,
    };
    shop.insert(&draft).await?;
    show(shop, "sku OIL-1", shop.by_sku("OIL-1")).await?;

    say("An update changes the sku JAM-1 to JAM-2")?;
    let old = shop.by_id(2).await?.context("product 2 is missing")?;
    let new = Product {
        sku: "JAM-2".into(),
        ..old.clone()
    };
    shop.update(&old, &new).await?;
    show(shop, "sku JAM-1", shop.by_sku("JAM-1")).await?;
    show(shop, "sku JAM-2", shop.by_sku("JAM-2")).await?;

    say("A transaction halves Acme's prices")?;
    shop.halve_prices("Acme").await?;
    show(shop, "id 1", shop.by_id(1)).await?;
    show(shop, "sku JAM-2", shop.by_sku("JAM-2")).await?;

    say("Many primary keys take one query, for those that are not cached")?;
    for _ in 0..2 {
        let before = shop.rows.cache().stats();
        let products = shop.by_ids(&[3, 9, 1, 8]).await?;
        let found = Vec::from_iter(products.iter().map(|it| it.sku.as_str())).join(", ");
        print_lookup(shop, &before, "ids 3, 9, 1, 8", &found)?;
    }
    Ok(())
}

/// Runs a lookup, and prints what it found and how many queries that took.
async fn show(
    shop: &Catalogue,
    asked: &str,
    lookup: impl Future<Output = Result<Option<Product>>>,
) -> Result<()> {
    let before = shop.rows.cache().stats();
    let found = match lookup.await? {
        Some(it) => format!("#{} {} {}, {} cents", it.id, it.sku, it.name, it.cents),
        None => "not found".into(),
    };
    print_lookup(shop, &before, asked, &found)
}

fn print_lookup(shop: &Catalogue, before: &Stats, asked: &str, found: &str) -> Result<()> {
    let queries = shop.rows.cache().stats().since(before).fetches;
    say(&format!("  {asked:<16} {found:<32} queries: {queries}"))
}

fn say(line: &str) -> Result<()> {
    Ok(writeln!(stdout(), "{line}")?)
}
