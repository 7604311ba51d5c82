//! The keys of goctl's cached models. The expected texts are from the generator, and from Go's `%v`.

use std::convert::Infallible;

use collection_cache_redis::{Row, RowCache};
use redis_testbed::Server;
use serde::{Deserialize, Serialize};

use crate::support::{patient, with_every_mode};

#[test]
fn a_key_starts_with_the_prefix_the_database_and_the_table() {
    macro_rules! key_of {
        ($($options:tt)*) => {{
            #[derive(Clone, Serialize, Deserialize, Row)]
            #[row($($options)*)]
            struct Table {
                #[row(primary_key)]
                id: i64,
            }
            Table::by_id(1).to_string()
        }};
    }
    assert_eq!(key_of!(table = "product", goctl()), "cache:product:id:1");
    assert_eq!(key_of!(goctl, table = "my-2nd"), "cache:my2Nd:id:1");
    assert_eq!(
        key_of!(table = "product", goctl(database = "public")),
        "cache:public:product:id:1"
    );
    assert_eq!(
        key_of!(goctl(database = "go_shop"), table = "product"),
        "cache:goShop:product:id:1"
    );
    assert_eq!(
        key_of!(table = "product", goctl(prefix = "shop")),
        "shop:product:id:1"
    );
    assert_eq!(
        key_of!(
            table = "a_b",
            goctl(database = "public", prefix = "my_shop")
        ),
        "myShop:public:aB:id:1"
    );
}

#[test]
fn only_goctls_names_have_a_capital_after_leading_digits() {
    #[derive(Clone, Serialize, Deserialize, Row)]
    #[row(table = "order_line", goctl())]
    struct Shared {
        #[row(primary_key)]
        order_id: i64,
        #[row(unique, column = "UserID")]
        user: i64,
        #[row(unique)]
        code_2fa: i64,
    }
    #[derive(Clone, Serialize, Deserialize, Row)]
    #[row(table = "order_line")]
    struct Own {
        #[row(primary_key)]
        code_2fa: i64,
    }
    let (order_id, user, code_2fa) = (1, 1, 1);
    let shared = Shared {
        order_id,
        user,
        code_2fa,
    };
    let expected = ["orderId", "userID", "code2Fa"].map(|it| format!("cache:orderLine:{it}:1"));
    assert_eq!(shared.cache_keys(), expected);
    assert_eq!(Own { code_2fa }.cache_keys(), ["cache:orderLine:code2fa:1"]);
}

/// Checks the key of a column of this type, as a lookup asks for it and as a write deletes it.
macro_rules! assert_key {
    ($type:ty, $field:expr, $asked:expr, $expected:expr) => {{
        #[derive(Clone, Serialize, Deserialize, Row)]
        #[row(table = "t", goctl())]
        struct Table {
            #[row(primary_key)]
            id: i64,
            #[row(unique)]
            v: $type,
        }
        let expected = format!("cache:t:v:{}", $expected);
        assert_eq!(Table::by_v($asked).as_ref(), expected);
        assert_eq!(Table { id: 1, v: $field }.cache_keys()[1..], [expected]);
    }};
}

#[test]
fn values_are_written_as_go_prints_them() {
    type Nullable = Option<bool>;
    assert_key!(Option<i64>, Some(400), 400, "{400 true}");
    assert_key!(Option<String>, Some("a b".into()), "a b", "{a b true}");
    assert_key!(Option<f64>, Some(2.0), 2.0, "{2 true}");
    assert_key!(Nullable, Some(false), Some(false), "{false true}");
    assert_key!(String, "a:%3A\"".into(), "a:%3A\"", "a:%3A\"");
    assert_key!(Option<Vec<u8>>, Some(vec![0, 255]), vec![0, 255], "[0 255]");
    assert_key!(f32, 0.1, 0.1, "0.1");
    let uuid = uuid::Uuid::max();
    assert_key!(uuid::Uuid, uuid, uuid, uuid);
    for (value, text) in [
        (31.5, "31.5"),
        (0.0, "0"),
        (999_999.0, "999999"),
        (1e6, "1e+06"),
        (-1_234_567.5, "-1.2345675e+06"),
        (1e100, "1e+100"),
        (0.0001, "0.0001"),
        (0.000_012_34, "1.234e-05"),
        (f64::INFINITY, "+Inf"),
        (f64::NEG_INFINITY, "-Inf"),
    ] {
        assert_key!(f64, value, value, text);
    }
}

#[cfg(feature = "go")]
#[test]
fn a_time_is_written_as_go_prints_it_in_utc() {
    use chrono::{DateTime, NaiveDate, Utc};
    use collection_cache_redis::go;

    let time: DateTime<Utc> = "2024-02-29T12:30:45.12Z".parse().unwrap();
    let text = "2024-02-29 12:30:45.12 +0000 UTC";
    assert_key!(DateTime<Utc>, time, time, text);
    let (day, midnight) = (time.date_naive(), "{2024-02-29 00:00:00 +0000 UTC true}");
    assert_key!(Option<NaiveDate>, Some(day), day, midnight);

    type Moment = DateTime<Utc>;
    #[derive(Clone, Serialize, Deserialize, Row)]
    #[row(table = "t", goctl())]
    struct Reading {
        #[row(primary_key)]
        #[serde(with = "go::time")]
        at: Moment,
    }
    assert_eq!(Reading::key_for(&time), Reading::by_at(time));
    assert_eq!(Reading::by_at(time).as_ref(), format!("cache:t:at:{text}"));
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, Row)]
#[row(table = "product", unique = (vendor, name), goctl(database = "public"))]
struct Item {
    #[row(primary_key)]
    id: i64,
    #[row(unique)]
    ean: Option<i64>,
    vendor: String,
    name: String,
}

fn item(id: i64, vendor: &str, name: &str) -> Item {
    Item {
        id,
        ean: None,
        vendor: vendor.into(),
        name: name.into(),
    }
}

#[tokio::test]
async fn a_write_deletes_what_go_has_cached() {
    let server = Server::start();
    let rows = RowCache::new(patient().redis(server.url()).connect().await.unwrap());
    for key in ["id:1", "ean:{400 true}", "vendor:name:a:b:c"] {
        server.run(&["SET", &format!("cache:public:product:{key}"), "1"]);
    }
    let new = item(1, "a", "b");
    let old = Item {
        ean: Some(400),
        ..item(1, "a:b", "c")
    };
    let write = || async { Ok::<_, Infallible>(()) };
    rows.update(&old, &new, write).await.unwrap();
    assert_eq!(server.query::<usize>(&["DBSIZE"]), 0);
}

#[tokio::test]
async fn values_that_share_a_key_never_give_each_others_row() {
    with_every_mode(async |cache| {
        let rows = RowCache::new(cache.connect().await.unwrap());
        let table = [item(0, "a:b", "c"), item(1, "a", "b:c")];
        let select = async |id: i64| Ok::<_, Infallible>(Some(table[id as usize].clone()));
        for id in [0, 0, 1, 1, 0, 1] {
            let row = &table[id as usize];
            let key = Item::by_vendor_and_name(&row.vendor, &row.name);
            assert_eq!(key.as_ref(), "cache:public:product:vendor:name:a:b:c");
            let found = rows.find_unique(key, || select(id), select).await;
            assert_eq!(found.unwrap().as_ref(), Some(row));
        }
    })
    .await;
}
