//! Passwords and ACL users.

use collection_cache_redis::Error;
use redis_testbed::{Server, until};

use crate::support::*;

fn with_login(server: &Server, login: &str) -> String {
    server.url().replace("//", &format!("//{login}@"))
}

#[tokio::test]
async fn a_password_and_a_database_come_from_the_url_or_the_builder() {
    let server = Server::with_config("requirepass p@ss");
    let by_url = connect(tiered(&format!("{}/3", with_login(&server, ":p%40ss")))).await;
    by_url.set("k", &1_i64).await.unwrap();
    let by_builder = redis_alone(&server.url()).password("p@ss");
    assert_eq!(
        get(&connect(by_builder.clone().database(3)).await, "k").await,
        Some(1)
    );
    assert_eq!(get(&connect(by_builder).await, "k").await, None);

    for builder in [tiered(&server.url()), redis_alone(&server.url())] {
        let error = builder.connect().await.unwrap_err();
        assert!(matches!(error, Error::Refused(_)), "{error:?}");
    }
}

#[tokio::test]
async fn the_documented_permissions_suffice() {
    let server = Server::with_config(&format!("user app on >pw ~app:* {PERMISSIONS}"));
    let cache = connect(
        tiered(&server.url())
            .username("app")
            .password("pw")
            .key_prefix("app:"),
    )
    .await;
    assert_eq!(take(&cache, "k", 1).await, Some(1));
    assert_eq!(cache.increment("k", 1).await, Ok(2));
    assert_eq!(cache.set_if_present("k", &3_i64, None).await, Ok(true));
    cache.set("k", &4_i64).await.unwrap();
    server.run(&["SET", "app:k", "5"]);
    until_reads(&cache, "k", Some(5)).await;
    cache.remove_prefix("").await.unwrap();
    assert_eq!(cache.stats().redis_errors, 0);
}

#[tokio::test]
async fn a_refresh_that_the_acl_bars_names_the_missing_permission() {
    log();
    let server = Server::with_config(&format!("user app on >pw ~* {PERMISSIONS} -time"));
    let cache = connect(tiered(&with_login(&server, "app:pw")).refresh_before(HOUR)).await;
    server.run(&["SET", "k", "1", "EX", "1800"]);
    assert_eq!(cache.take("k", never).await.unwrap(), Some(1_i64));
    let names_it = |line: &str| line.contains("WARN") && line.contains("`+time`");
    assert!(log().lines().any(names_it));
}

#[tokio::test]
async fn no_password_appears_in_an_error_a_log_or_debug() {
    log();
    let mut server = Server::with_config("user app on >hunter2 ~* +@all");
    // This one quotes the arguments of the commands that it does not know.
    let echoing = Server::with_config("rename-command HELLO \"\"\nrename-command AUTH \"\"");
    let mut shown = String::new();
    for url in [
        with_login(&server, "app:hunter2wrong"),
        with_login(&server, "app:hunter2") + "/hunter2",
        with_login(&server, "app:hunter2").replace("redis:", "http:"),
        with_login(&echoing, "app:hunter2"),
        with_login(&echoing, &format!("app:{}", "hunter2".repeat(40))),
    ] {
        for builder in [
            tiered(&url),
            redis_alone(&url),
            patient().cluster([&url]),
            patient().sentinel([&url], "s"),
        ] {
            shown += &format!("{:?}", builder.clone().password("hunter2"));
            let error = builder.connect().await.unwrap_err();
            shown += &format!("{error} {error:?}");
        }
    }
    let cache = connect(tiered(&with_login(&server, "app:hunter2"))).await;
    server.kill();
    until("the loss is noticed", async || !cache.stats().redis_up).await;
    shown += &format!("{cache:?} {:?} {}", cache.remove("k").await, log());
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[tokio::test]
async fn another_database_needs_the_permission_to_select() {
    let server = Server::with_config(&format!("user app on >pw ~* {PERMISSIONS}"));
    let builder = tiered(&with_login(&server, "app:pw")).database(1);
    let refused = builder.clone().connect().await;
    assert!(matches!(refused, Err(Error::Refused(_))), "{refused:?}");
    server.run(&["ACL", "SETUSER", "app", "+select"]);
    assert_eq!(take(&connect(builder).await, "k", 1).await, Some(1));
}

#[tokio::test]
async fn a_username_without_a_password_is_not_ignored() {
    let server =
        Server::with_config("user open on nopass ~app:* +@all\nuser locked on >pw ~* +@all");
    for mode in [tiered, redis_alone] {
        for builder in [
            mode(&server.url()).username("open"),
            mode(&with_login(&server, "open")),
        ] {
            let cache = connect(builder).await;
            assert_eq!(cache.exists("app:k").await, Ok(false));
            assert!(matches!(cache.exists("k").await, Err(Error::Refused(_))));
        }
        let refused = mode(&server.url()).username("locked").connect().await;
        assert!(matches!(refused, Err(Error::Refused(_))), "{refused:?}");
    }
}

#[tokio::test]
async fn a_user_who_may_not_ask_which_server_it_has_reached_is_refused() {
    let server = Server::with_config(&format!("user app on >pw ~* {PERMISSIONS} -info"));
    for mode in [tiered, redis_alone] {
        let connected = mode(&with_login(&server, "app:pw")).connect().await;
        assert!(
            matches!(&connected, Err(Error::Refused(text)) if text.contains("+info")),
            "{connected:?}"
        );
    }
}

#[tokio::test]
async fn a_key_appears_in_no_error_and_in_no_log_above_debug() {
    const KEY: &str = "token:s3cr3t";
    log();
    let server = Server::with_config("user app on >pw ~token:* +@all");
    let cache = connect(tiered(&with_login(&server, "app:pw")).size_limit(10)).await;
    server.run(&["SET", KEY, "not JSON"]);
    cache.take(KEY, || found("x".repeat(20))).await.unwrap();
    let mut shown = format!("{:?}", cache.take("denied:s3cr3t", never::<i64>).await);

    server.run(&["ACL", "SETUSER", "app", "-del", "-scan"]);
    shown += &format!("{:?}", cache.remove(KEY).await);
    abandon(cache.remove_prefix(KEY));
    until("the prefix is given up", async || {
        cache.stats().dropped_invalidations == 1
    })
    .await;
    shown += &format!("{:?}", cache.flush_invalidations(SECOND / 10).await);
    assert!(shown.contains("12 bytes"), "{shown}");

    let log = log();
    let (debug, louder): (Vec<_>, Vec<_>) = log.lines().partition(|it| it.contains("DEBUG"));
    shown += &louder.join("\n");
    assert!(!shown.contains("s3cr3t"), "{shown}");
    assert!(debug.iter().any(|line| line.contains(KEY)));
}
