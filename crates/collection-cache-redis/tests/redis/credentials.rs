//! Credentials that come from a provider.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use collection_cache_redis::{Builder, Credentials, Error, TakeError};
use parking_lot::Mutex;
use redis_testbed::{Cluster, Sentinel, Server, until};

use crate::support::*;

const USER: &str = "user app on >s3cret-0 ~* +@all";

#[derive(Clone, Copy)]
enum Mood {
    Works,
    Fails,
    Hangs,
    Panics,
    Lies,
}

/// A token service. Each token that it issues is from then on the user's only password.
struct Issuer {
    server: Server,
    asked: AtomicU32,
    issued: AtomicU32,
    mood: Mutex<Mood>,
}

impl Issuer {
    fn start() -> Arc<Self> {
        Arc::new(Self {
            server: Server::with_config(USER),
            asked: AtomicU32::new(0),
            issued: AtomicU32::new(0),
            mood: Mutex::new(Mood::Works),
        })
    }

    fn provide(self: &Arc<Self>, builder: Builder, life: Duration) -> Builder {
        let issuer = Arc::clone(self);
        builder.credentials(move || {
            let issuer = Arc::clone(&issuer);
            async move { Ok::<_, String>(issuer.issue().await?.valid_for(life)) }
        })
    }

    async fn issue(&self) -> Result<Credentials, String> {
        self.asked.fetch_add(1, SeqCst);
        let mood = *self.mood.lock();
        match mood {
            Mood::Works => {}
            Mood::Fails => return Err("the request with s3cret-key was refused".into()),
            Mood::Hangs => pending().await,
            Mood::Panics => panic!("the provider panics, as this test wants"),
            Mood::Lies => return Ok(Credentials::new("app", "s3cret-wrong")),
        }
        let token = format!("s3cret-{}", self.issued.fetch_add(1, SeqCst) + 1);
        let rule = format!(">{token}");
        self.server
            .run(&["ACL", "SETUSER", "app", "resetpass", &rule]);
        Ok(Credentials::new("app", token))
    }

    fn hang_up(&self) {
        self.server.run(&["CLIENT", "KILL", "USER", "app"]);
    }
}

#[tokio::test]
async fn tokens_are_renewed_with_no_failed_call_and_no_loss_of_the_local_tier() {
    let issuer = Issuer::start();
    let builder = tiered(&issuer.server.url()).database(2);
    let cache = connect(issuer.provide(builder, SECOND / 2)).await;
    assert_eq!(take(&cache, "k", 1).await, Some(1));
    let before = cache.stats();
    until("it has logged in again three times", async || {
        cache.increment("count", 1).await.unwrap();
        assert_eq!(get(&cache, "k").await, Some(1));
        issuer.server.calls("auth") >= 3
    })
    .await;
    let stats = cache.stats().since(&before);
    assert_eq!((stats.redis_errors, stats.redis_hits), (0, 0));
    assert!(!issuer.server.info("errorstats").contains("WRONGPASS"));

    // Tracking has outlasted the logins.
    let other = connect(redis_alone(&issuer.server.url()).database(2)).await;
    other.set("k", &2_i64).await.unwrap();
    until_reads(&cache, "k", Some(2)).await;
}

#[tokio::test]
async fn a_provider_that_fails_is_an_outage_and_no_secret_is_shown() {
    log();
    let mut shown = format!("{:?}", Credentials::new("app", "s3cret"));
    for mood in [Mood::Fails, Mood::Hangs, Mood::Panics, Mood::Lies] {
        let issuer = Issuer::start();
        let builder = tiered(&issuer.server.url()).timeout(SECOND);
        let builder = issuer.provide(builder, Duration::MAX);
        let cache = connect_in_the_end(builder.clone()).await;

        *issuer.mood.lock() = mood;
        issuer.hang_up();
        let expected = |error: &Error| match (mood, error) {
            (Mood::Lies, Error::Refused(_)) => true,
            (_, Error::Unavailable(text)) => text.contains("`credentials` provider"),
            _ => false,
        };
        until("takes fail for that cause", async || {
            let taken = cache.take("k", never::<i64>).await;
            shown += &format!("{taken:?}");
            matches!(taken, Err(TakeError::Cache(error)) if expected(&error))
        })
        .await;
        assert!(!cache.stats().redis_up);
        shown += &format!(
            "{builder:?} {:?}",
            builder.clone().connect().await.unwrap_err()
        );

        *issuer.mood.lock() = Mood::Works;
        until_reads(&cache, "k", None).await;
    }
    shown += &log();
    assert!(!shown.contains("s3cret"), "{shown}");
}

#[tokio::test]
async fn a_failed_renewal_is_retried_and_is_an_outage_only_once_the_token_has_lapsed() {
    log();
    let issuer = Issuer::start();
    let cache = connect(issuer.provide(tiered(&issuer.server.url()), 8 * SECOND)).await;
    assert_eq!(take(&cache, "k", 1).await, Some(1));
    *issuer.mood.lock() = Mood::Lies;
    until("a renewal is tried", async || issuer.asked.load(SeqCst) > 1).await;
    *issuer.mood.lock() = Mood::Works;
    until("one succeeds", async || issuer.issued.load(SeqCst) > 1).await;
    assert_eq!(get(&cache, "k").await, Some(1));
    assert_eq!(cache.stats().local_hits, 1);

    *issuer.mood.lock() = Mood::Fails;
    until("the token lapses", async || !cache.stats().redis_up).await;
    assert!(cache.get::<i64>("k").await.is_err());
    assert!(!log().contains("s3cret"));
}

#[tokio::test]
async fn the_provider_serves_every_primary_and_not_the_sentinels() {
    let provide = |builder: Builder| {
        builder.credentials(|| async { Ok::<_, ()>(Credentials::new("app", "s3cret-0")) })
    };
    let logged_in = |server: &Server| {
        let clients: String = server.query(&["CLIENT", "LIST"]);
        clients.contains("user=app")
    };
    let cluster = Cluster::with_config(USER);
    let _cache = connect(provide(patient().cluster(cluster.urls()))).await;
    assert!(cluster.nodes.iter().all(logged_in));

    let servers = Sentinel::start();
    let primary = &servers.primary;
    primary.run(&["ACL", "SETUSER", "app", "on", ">s3cret-0", "~*", "+@all"]);
    let builder = patient().sentinel([servers.sentinel.url()], Sentinel::SERVICE);
    let _cache = connect(provide(builder)).await;
    assert!(logged_in(primary));
}
