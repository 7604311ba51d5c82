//! The adapters for Go's field types, against what Go wrote for `struct { Id int64; V T }`.
//!
//! The bytes of `[]byte`, the first `time.Time`, `sql.NullString` and nil were captured from
//! go-zero and go-redis/cache. The others are from their encoders, `encoding/json` and
//! vmihailenco/msgpack.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use collection_cache_redis::{Encoding, Error, Json, MessagePack, go};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

const LIMIT: usize = 1 << 20;
const VALID: &str = "a5 56 61 6c 69 64 c3";
const NULL: &str = "a5 56 61 6c 69 64 c2";

/// The bytes of the struct whose `V` is `json` or `packed`. Go writes an `int64` in nine bytes, and
/// reads the one byte that we write for 7.
fn in_struct(json: &str, packed: &str, from_go: bool) -> (Vec<u8>, Vec<u8>) {
    let padding = if from_go {
        "d3 00 00 00 00 00 00 00"
    } else {
        ""
    };
    let hex = format!("82 a2 49 64 {padding} 07 a1 56 {packed} 00");
    let bytes = hex.split_whitespace().map(|it| u8::from_str_radix(it, 16));
    let json = format!(r#"{{"Id":7,"V":{json}}}"#);
    (json.into(), bytes.map(Result::unwrap).collect())
}

/// Declares `Holder`, whose field `V` has this adapter and type.
macro_rules! holder {
    ($adapter:literal, $type:ty) => {
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Holder {
            id: i64,
            #[serde(with = $adapter)]
            v: $type,
        }
    };
}

macro_rules! reads {
    ($adapter:literal, $type:ty, $value:expr, $json:expr, $packed:expr) => {{
        holder!($adapter, $type);
        let (json, packed) = in_struct($json, $packed, true);
        let holder = Ok(Holder { id: 7, v: $value });
        assert_eq!(Json.decode(&json, LIMIT), holder);
        assert_eq!(MessagePack.decode(&packed, LIMIT), holder);
    }};
}

macro_rules! writes {
    ($adapter:literal, $type:ty, $value:expr, $json:expr, $packed:expr) => {{
        holder!($adapter, $type);
        let (json, packed) = in_struct($json, $packed, false);
        let holder = Holder { id: 7, v: $value };
        let text = Json.encode(&holder, LIMIT).map(String::from_utf8);
        assert_eq!(text, Ok(String::from_utf8(json)));
        assert_eq!(MessagePack.encode(&holder, LIMIT), Ok(packed));
    }};
}

macro_rules! both_ways {
    ($($all:tt)*) => {{
        reads!($($all)*);
        writes!($($all)*);
    }};
}

fn utc(text: &str) -> DateTime<Utc> {
    text.parse().unwrap()
}

#[test]
#[rustfmt::skip]
fn a_byte_slice_is_base64_or_binary() {
    let (json, packed) = (r#""AP8q""#, "c4 03 00 ff 2a");
    both_ways!("go::bytes", Vec<u8>, vec![0, 255, 42], json, packed);
    both_ways!("go::bytes", bytes::Bytes, vec![0, 255, 42].into(), json, packed);
    both_ways!("go::bytes", Vec<u8>, vec![], r#""""#, "c4 00");
    reads!("go::bytes", Vec<u8>, vec![], "null", "c0");
    both_ways!("go::optional_bytes", Option<Vec<u8>>, Some(vec![0, 255, 42]), json, packed);
    both_ways!("go::optional_bytes", Option<Vec<u8>>, Some(vec![]), r#""""#, "c4 00");
    both_ways!("go::optional_bytes", Option<Vec<u8>>, None, "null", "c0");
}

#[test]
#[rustfmt::skip]
fn a_time_is_rfc_3339_or_the_timestamp_extension() {
    for (text, packed) in [
        ("2024-02-29T12:30:45.123456Z", "d7 ff 1d 6f 28 00 65 e0 78 f5"),
        ("2024-02-29T12:30:45.12Z", "d7 ff 1c 9c 38 00 65 e0 78 f5"),
        ("2024-02-29T12:30:45Z", "d6 ff 65 e0 78 f5"),
        ("1969-12-31T23:59:59.000000005Z", "c7 0c ff 00 00 00 05 ff ff ff ff ff ff ff ff"),
        ("2600-01-01T00:00:00Z", "c7 0c ff 00 00 00 00 00 00 00 04 a0 fe 72 80"),
        ("0001-01-01T00:00:00Z", "c7 0c ff 00 00 00 00 ff ff ff f1 88 6e 09 00"),
    ] {
        let json = &format!("{text:?}");
        both_ways!("go::time", DateTime<Utc>, utc(text), json, packed);
        both_ways!("go::time", SystemTime, utc(text).into(), json, packed);
        both_ways!("go::time", NaiveDateTime, utc(text).naive_utc(), json, packed);
    }
    let (day, json) = (NaiveDate::from_ymd_opt(2600, 1, 1).unwrap(), r#""2600-01-01T00:00:00Z""#);
    both_ways!("go::time", NaiveDate, day, json, "c7 0c ff 00 00 00 00 00 00 00 04 a0 fe 72 80");
    let (time, json) = (utc("2024-02-29T12:30:45.12Z"), r#""2024-02-29T20:30:45.12+08:00""#);
    reads!("go::time", DateTime<Utc>, time, json, "d7 ff 1c 9c 38 00 65 e0 78 f5");
}

#[test]
fn a_time_that_go_cannot_write_is_refused() {
    holder!("go::time", SystemTime);
    for years in [9_000, 100_000_000] {
        let v = SystemTime::UNIX_EPOCH + Duration::from_secs(years * 365 * 86_400);
        let refused = Json.encode(&Holder { id: 7, v }, LIMIT);
        assert!(matches!(refused, Err(Error::Encoding(cause)) if cause.contains("9999")));
    }
}

#[test]
fn what_is_not_a_date_is_not_read_as_one() {
    holder!("go::time", NaiveDate);
    for (json, packed) in [
        (r#""2024-02-29T00:00:00+08:00""#, "d6 ff 65 e0 78 f5"),
        (r#""2024-02-30T00:00:00Z""#, "d6 05 00 00 00 00"),
        ("0", "d5 ff 00 00"),
        ("null", "c7 0c ff 00 00 00 00 7f ff ff ff ff ff ff ff"),
    ] {
        let (json, packed) = in_struct(json, packed, true);
        assert!(Json.decode::<Holder>(&json, LIMIT).is_err());
        assert!(MessagePack.decode::<Holder>(&packed, LIMIT).is_err());
    }
}

#[test]
#[rustfmt::skip]
fn the_null_types_are_options() {
    let string = "82 a6 53 74 72 69 6e 67";
    both_ways!("go::null_string", Option<String>, Some("ann".into()),
        r#"{"String":"ann","Valid":true}"#, &format!("{string} a3 61 6e 6e {VALID}"));
    let (json, packed) = (r#"{"String":"","Valid":false}"#, &format!("{string} a0 {NULL}"));
    both_ways!("go::null_string", Option<String>, None, json, packed);
    both_ways!("go::null_string", Option<Uuid>, None, json, packed);

    let time = "82 a4 54 69 6d 65";
    both_ways!("go::null_time", Option<DateTime<Utc>>, Some(utc("2024-02-29T12:30:45.12Z")),
        r#"{"Time":"2024-02-29T12:30:45.12Z","Valid":true}"#,
        &format!("{time} d7 ff 1c 9c 38 00 65 e0 78 f5 {VALID}"));
    both_ways!("go::null_time", Option<SystemTime>, None,
        r#"{"Time":"0001-01-01T00:00:00Z","Valid":false}"#,
        &format!("{time} c7 0c ff 00 00 00 00 ff ff ff f1 88 6e 09 00 {NULL}"));

    let boolean = "82 a4 42 6f 6f 6c c2";
    both_ways!("go::null_bool", Option<bool>, Some(false),
        r#"{"Bool":false,"Valid":true}"#, &format!("{boolean} {VALID}"));
    both_ways!("go::null_bool", Option<bool>, None,
        r#"{"Bool":false,"Valid":false}"#, &format!("{boolean} {NULL}"));

    // Go pads its integers, and writes a whole float without a point. It reads our forms too.
    let (int64, json) = ("82 a5 49 6e 74 36 34", r#"{"Int64":400,"Valid":true}"#);
    reads!("go::null_int64", Option<i64>, Some(400), json,
        &format!("{int64} d3 00 00 00 00 00 00 01 90 {VALID}"));
    writes!("go::null_int64", Option<i32>, Some(400), json, &format!("{int64} cd 01 90 {VALID}"));
    let json = r#"{"Int64":0,"Valid":false}"#;
    reads!("go::null_int64", Option<i64>, None, json,
        &format!("{int64} d3 00 00 00 00 00 00 00 00 {NULL}"));
    writes!("go::null_int64", Option<i64>, None, json, &format!("{int64} 00 {NULL}"));
    reads!("go::null_int32", Option<i32>, Some(4), r#"{"Int32":4,"Valid":true}"#,
        &format!("82 a5 49 6e 74 33 32 d2 00 00 00 04 {VALID}"));
    reads!("go::null_int16", Option<i16>, Some(4), r#"{"Int16":4,"Valid":true}"#,
        &format!("82 a5 49 6e 74 31 36 d1 00 04 {VALID}"));
    reads!("go::null_byte", Option<u8>, Some(4), r#"{"Byte":4,"Valid":true}"#,
        &format!("82 a4 42 79 74 65 cc 04 {VALID}"));
    let packed = &format!("82 a7 46 6c 6f 61 74 36 34 cb 40 3f 00 00 00 00 00 00 {VALID}");
    reads!("go::null_float64", Option<f64>, Some(31.0), r#"{"Float64":31,"Valid":true}"#, packed);
    writes!("go::null_float64", Option<f64>, Some(31.0), r#"{"Float64":31.0,"Valid":true}"#, packed);
}

#[test]
#[rustfmt::skip]
fn a_nil_slice_or_map_is_empty() {
    reads!("go::nil_as_empty", Vec<i64>, vec![], "null", "c0");
    reads!("go::nil_as_empty", BTreeMap<String, i64>, BTreeMap::new(), "null", "c0");
    both_ways!("go::nil_as_empty", Vec<i64>, vec![], "[]", "90");
    both_ways!("go::nil_as_empty", Vec<bool>, vec![true], "[true]", "91 c3");
}

#[test]
fn a_string_can_hold_another_type() {
    both_ways!("go::string", Value, json!([1]), r#""[1]""#, "a3 5b 31 5d");
}

#[test]
fn the_adapters_work_inside_a_flattened_struct() {
    #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
    struct Embedded {
        #[serde(with = "go::bytes")]
        bytes: Vec<u8>,
        #[serde(with = "go::null_time")]
        time: Option<SystemTime>,
    }
    #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
    struct Outer {
        #[serde(flatten)]
        embedded: Embedded,
    }
    let (bytes, time) = (b"AP8q".to_vec(), Some(SystemTime::UNIX_EPOCH));
    let embedded = Embedded { bytes, time };
    let outer = Outer { embedded };
    let packed = MessagePack.encode(&outer, LIMIT).unwrap();
    assert_eq!(MessagePack.decode(&packed, LIMIT), Ok(outer));
}
