//! Two instances of a service share a Redis, and a write in one reaches the other's local tier.
//!
//! `cargo run --example two_instances` starts a `redis-server` of its own. To use yours, add
//! `-- redis://HOST:PORT`; the example touches one key there, `two-instances:price`.

use std::convert::Infallible;
use std::error::Error;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use collection_cache_redis::TieredCache;
use redis_testbed::Server;

/// Stands in for a row in a database.
static PRICE: AtomicU32 = AtomicU32::new(250);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut own_server = None;
    let url = std::env::args()
        .nth(1)
        .unwrap_or_else(|| own_server.insert(Server::start()).url());
    let builder = TieredCache::builder()
        .redis(url)
        .key_prefix("two-instances:")
        .local_limit(1_000);
    let a = builder.clone().name("A").connect().await?;
    let b = builder.name("B").connect().await?;

    for instance in [&a, &b, &b] {
        show_price(instance).await?;
    }

    println!("A changes the price in the database, and removes the key");
    let (notices, began) = (b.stats().invalidations, Instant::now());
    PRICE.store(199, SeqCst);
    a.remove("price").await?;
    // Only to show the notice arrive: a service does not wait for it.
    while b.stats().invalidations == notices {
        if began.elapsed() > Duration::from_secs(10) {
            return Err("B has had no invalidation from Redis for 10 s".into());
        }
        tokio::task::yield_now().await;
    }
    println!(
        "B got the invalidation after {:.1?}, and dropped its copy",
        began.elapsed()
    );

    for instance in [&b, &a, &a] {
        show_price(instance).await?;
    }
    a.remove("price").await?;
    Ok(())
}

async fn show_price(instance: &TieredCache) -> Result<(), Box<dyn Error>> {
    let before = instance.stats();
    let query = || async { Ok::<_, Infallible>(Some(PRICE.load(SeqCst))) };
    let price = instance
        .take("price", query)
        .await?
        .ok_or("the price is missing")?;
    let counted = instance.stats().since(&before);
    let source = match (counted.local_hits, counted.redis_hits) {
        (0, 0) => "the database",
        (0, _) => "Redis",
        _ => "its local tier",
    };
    println!("{} reads {price} from {source}", instance.name());
    Ok(())
}
