//! A value comes back from Redis as it went in, or is not stored.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::CString;
use std::fmt::Debug;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant, SystemTime};

use collection_cache_redis::{Cacheable, Encoding, Error, Json, MessagePack};
use proptest::prelude::*;
use proptest::strategy::LazyJust;
use proptest::test_runner::RngSeed;
use redis_testbed::Server;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::*;

const LIMIT: usize = 16 << 20;

/// Each mode with Redis refuses `value`. The local tier alone gives it back intact.
async fn is_refused<T: Cacheable + Debug>(encoding: impl Encoding + Clone, value: T) {
    let intact = format!("{:?}", Some(&value));
    let server = Server::start();
    for builder in [
        redis_alone(&server.url()),
        tiered(&server.url()),
        tiered(&server.url()).without_tracking(HOUR),
    ] {
        let cache = connect(builder.encoding(encoding.clone())).await;
        let set = cache.set("k", &value).await;
        assert!(matches!(set, Err(Error::Encoding(_))), "{value:?}: {set:?}");

        let taken = cache.take("k", || found(value.clone())).await.unwrap();
        assert_eq!(format!("{taken:?}"), intact);
        assert_eq!(cache.stats().failed_fills, 1);
        assert_eq!(cache.exists("k").await, Ok(false));
    }

    let local = connect(patient().encoding(encoding)).await;
    local.set("set", &value).await.unwrap();
    local.take("taken", || found(value.clone())).await.unwrap();
    for key in ["set", "taken"] {
        let read = local.get::<T>(key).await.unwrap();
        assert_eq!(format!("{read:?}"), intact);
    }
}

#[tokio::test]
async fn json_refuses_floats_that_are_not_finite() {
    is_refused(Json, Some(f64::NAN)).await;
    is_refused(Json, Some(f64::INFINITY)).await;
    is_refused(Json, f64::NAN).await;
    is_refused(Json, vec![Some(f32::NEG_INFINITY)]).await;
}

#[tokio::test]
async fn both_encodings_refuse_a_null_inside_some() {
    is_refused(Json, Some(Value::Null)).await;
    is_refused(MessagePack, Some(Value::Null)).await;
    is_refused(Json, Some(None::<u8>)).await;
    is_refused(MessagePack, Some(())).await;
}

#[tokio::test]
async fn both_encodings_refuse_what_is_too_deep_to_read() {
    let deep = (0..200).fold(json!(1), |inner, _| json!([inner]));
    is_refused(Json, deep.clone()).await;
    is_refused(MessagePack, deep).await;
}

#[test]
fn a_refusal_names_the_type_and_does_not_quote_the_value() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Login {
        #[serde(rename(serialize = "a", deserialize = "b"))]
        password: String,
        #[serde(rename(serialize = "b", deserialize = "a"))]
        tries: u8,
    }
    let (password, tries) = ("top secret".into(), 0);
    let error = Json.encode(&Login { password, tries }, LIMIT).unwrap_err();
    let message = error.to_string();
    assert!(message.contains("Login") && !message.contains("top secret"));
}

#[test]
fn the_order_of_a_hash_table_is_no_change() {
    let value: HashMap<u32, HashSet<u32>> = (0..50).map(|n| (n, (0..n).collect())).collect();
    assert_eq!(through(&Json, &value).as_ref(), Ok(&value));
    assert_eq!(through(&MessagePack, &value), Ok(value));
}

/// An angle in degrees, which is written in radians.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "f64", into = "f64")]
struct Degrees(f64);

impl From<f64> for Degrees {
    fn from(radians: f64) -> Self {
        Self(radians * 180.0 / std::f64::consts::PI)
    }
}

impl From<Degrees> for f64 {
    fn from(angle: Degrees) -> Self {
        angle.0.to_radians()
    }
}

/// An `Instant`, which is written as a time of the wall clock.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Duration", into = "Duration")]
struct Moment(Instant);

impl From<Duration> for Moment {
    fn from(since_epoch: Duration) -> Self {
        let age = (SystemTime::UNIX_EPOCH + since_epoch).elapsed();
        Self(Instant::now() - age.unwrap_or_default())
    }
}

impl From<Moment> for Duration {
    fn from(moment: Moment) -> Self {
        SystemTime::UNIX_EPOCH.elapsed().unwrap() - moment.0.elapsed()
    }
}

/// A set, which is written as one string.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
struct Scopes(HashSet<String>);

impl From<String> for Scopes {
    fn from(text: String) -> Self {
        Self(text.split(' ').map(String::from).collect())
    }
}

impl From<Scopes> for String {
    fn from(scopes: Scopes) -> Self {
        Vec::from_iter(scopes.0).join(" ")
    }
}

#[test]
fn a_types_own_conversions_are_no_change() {
    fn check(encoding: impl Encoding) {
        let angles = Vec::from_iter((0..360).map(|degrees| Degrees(degrees.into())));
        let read = through(&encoding, &angles).unwrap();
        assert!((angles.iter().zip(read)).all(|(sent, read)| (sent.0 - read.0).abs() < 1e-9));

        through(&encoding, &Moment(Instant::now())).unwrap();

        let scopes = Scopes(('a'..='z').map(String::from).collect());
        assert_eq!(through(&encoding, &scopes).unwrap().0, scopes.0);
    }
    check(Json);
    check(MessagePack);
}

#[test]
fn a_field_may_be_skipped_but_not_written_and_then_lost() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    #[serde(default)]
    struct Profile {
        #[serde(skip)]
        scratch: u32,
        #[serde(skip_deserializing)]
        title: String,
        #[serde(rename(serialize = "Score"))]
        score: f64,
    }
    let stores = |change: fn(&mut Profile)| {
        let mut profile = Profile::default();
        change(&mut profile);
        let stored = through(&Json, &profile).is_ok();
        assert_eq!(through(&MessagePack, &profile).is_ok(), stored);
        stored
    };
    assert!(stores(|profile| profile.scratch = 1));
    assert!(!stores(|profile| profile.title = "Dr".into()));
    assert!(!stores(|profile| profile.score = 0.5));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_long_run_of_one_byte_fits_the_stack_of_a_worker() {
    let server = Server::start();
    let cache = connect(redis_alone(&server.url()).encoding(MessagePack)).await;
    let worker = tokio::spawn(async move {
        let value = (vec![0_u8; 500_000], "\0".repeat(LIMIT - 500_100));
        cache.set("k", &value).await.unwrap();
        assert!(cache.get("k").await == Ok(Some(value)));
    });
    worker.await.unwrap();
}

#[test]
fn compression_keeps_every_byte_at_any_length() {
    let mut random = fastrand::Rng::with_seed(1);
    for power in 6..19 {
        for length in (1 << power) - 8..(1 << power) + 2 {
            let mut text = String::new();
            while text.len() < length {
                let (letter, run) = (random.alphanumeric(), random.usize(..200));
                text.extend(std::iter::repeat_n(letter, run.saturating_sub(150) + 1));
            }
            text.truncate(length);
            let value = (text,);
            assert!(through(&MessagePack, &value) == Ok(value), "{length}");
        }
    }
}

fn through<T: Cacheable>(encoding: &impl Encoding, value: &T) -> Result<T, Error> {
    let bytes = encoding.encode(value, LIMIT)?;
    Ok(encoding.decode(&bytes, LIMIT).expect("it can be read"))
}

/// Every type of serde's data model, and the attributes that change a type's shape.
#[derive(Debug, Clone, Serialize, Deserialize)]
enum Sample {
    Bool(bool),
    Signed(i8, i16, i32, i64, i128),
    Unsigned(u8, u16, u32, u64, u128),
    F32(f32),
    F64(f64),
    Char(char),
    Text(String),
    Bytes(CString),
    Address(Ipv4Addr),
    UnitVariant,
    StructVariant { inner: Box<Sample> },
    Optional(OptionalFields),
    Sequence(Vec<Sample>),
    Tuple(Box<(Sample, Sample)>),
    TupleStruct(Pair),
    ByText(BTreeMap<String, Sample>),
    ByNumber(BTreeMap<i8, Sample>),
    ByTuple(BTreeMap<(u8, bool), Sample>),
    ByOption(BTreeMap<Option<bool>, Sample>),
    Untagged(Untagged),
    Tagged(InternallyTagged),
    Flattened(Flattened),
    Sparse(Sparse),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
enum OptionalFields {
    Float(Option<f64>),
    Unit(Option<()>),
    UnitStruct(Option<UnitStruct>),
    Newtype(Option<Newtype>),
    Twice(Option<Option<u8>>),
    Json(Option<Value>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct UnitStruct;

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Newtype(Option<bool>);

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Pair(Box<Sample>, u8);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Small(u8),
    Large(u64),
    Text(String),
    Letter(char),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum InternallyTagged {
    Holds { inner: Box<Sample> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Flattened {
    #[serde(flatten)]
    rest: BTreeMap<String, Sample>,
    a: u8,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Sparse {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    without_default: Vec<bool>,
    #[serde(skip_deserializing)]
    never_read: bool,
}

fn floats() -> impl Strategy<Value = f64> {
    let special = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0, f64::MAX];
    prop_oneof![any::<f64>(), prop::sample::select(special.to_vec())]
}

fn samples() -> impl Strategy<Value = Sample> {
    use prop::collection::{btree_map, vec};
    use prop::option::of;

    let json = prop::sample::select(vec![Value::Null, json!(1.0), json!({"a": [null, -1]})]);
    let optional = prop_oneof![
        of(floats()).prop_map(OptionalFields::Float),
        any::<Option<()>>().prop_map(OptionalFields::Unit),
        of(Just(UnitStruct)).prop_map(OptionalFields::UnitStruct),
        of(any::<Option<bool>>().prop_map(Newtype)).prop_map(OptionalFields::Newtype),
        any::<Option<Option<u8>>>().prop_map(OptionalFields::Twice),
        of(json).prop_map(OptionalFields::Json),
    ];
    let untagged = prop_oneof![
        any::<u8>().prop_map(Untagged::Small),
        (0..500_u64).prop_map(Untagged::Large),
        ".{0,2}".prop_map(Untagged::Text),
        any::<char>().prop_map(Untagged::Letter),
    ];
    let sparse = (vec(any::<bool>(), 0..3), any::<bool>());
    let leaf = prop_oneof![
        1 => any::<bool>().prop_map(Sample::Bool),
        1 => any::<(i8, i16, i32, i64, i128)>()
            .prop_map(|(a, b, c, d, e)| Sample::Signed(a, b, c, d, e)),
        1 => any::<(u8, u16, u32, u64, u128)>()
            .prop_map(|(a, b, c, d, e)| Sample::Unsigned(a, b, c, d, e)),
        1 => prop_oneof![any::<f32>(), floats().prop_map(|x| x as f32)].prop_map(Sample::F32),
        1 => floats().prop_map(Sample::F64),
        1 => any::<char>().prop_map(Sample::Char),
        1 => any::<String>().prop_map(Sample::Text),
        1 => vec(1..=u8::MAX, 0..4).prop_map(|bytes| Sample::Bytes(CString::new(bytes).unwrap())),
        1 => any::<u32>().prop_map(|bits| Sample::Address(bits.into())),
        1 => LazyJust::new(|| Sample::UnitVariant),
        4 => optional.prop_map(Sample::Optional),
        2 => untagged.prop_map(Sample::Untagged),
        1 => sparse.prop_map(|(without_default, never_read)| {
            Sample::Sparse(Sparse { without_default, never_read })
        }),
    ];
    leaf.prop_recursive(3, 8, 2, |inner| {
        let boxed = || inner.clone().prop_map(Box::new);
        let by_text = || btree_map("[abc]", inner.clone(), 0..3);
        prop_oneof![
            boxed().prop_map(|inner| Sample::StructVariant { inner }),
            vec(inner.clone(), 0..3).prop_map(Sample::Sequence),
            (inner.clone(), inner.clone()).prop_map(|both| Sample::Tuple(Box::new(both))),
            boxed().prop_map(|inner| Sample::TupleStruct(Pair(inner, 1))),
            by_text().prop_map(Sample::ByText),
            btree_map(any::<i8>(), inner.clone(), 0..3).prop_map(Sample::ByNumber),
            btree_map(any::<(u8, bool)>(), inner.clone(), 0..2).prop_map(Sample::ByTuple),
            btree_map(any::<Option<bool>>(), inner.clone(), 0..3).prop_map(Sample::ByOption),
            boxed().prop_map(|inner| Sample::Tagged(InternallyTagged::Holds { inner })),
            by_text().prop_map(|rest| Sample::Flattened(Flattened { rest, a: 1 })),
        ]
    })
}

/// Checks that `encoding` stores `value` exactly if the bare format, which has made `unchecked` of
/// it, keeps it whole. Values are compared as text, as NaN does not equal itself.
fn is_stored_only_if_whole(encoding: impl Encoding, value: &Sample, unchecked: Option<Sample>) {
    let text = |sample: &Sample| format!("{sample:?}");
    let expected = Some(text(value)).filter(|it| unchecked.as_ref().map(text).as_ref() == Some(it));
    match through(&encoding, value) {
        Ok(read) => assert_eq!(Some(text(&read)), expected),
        Err(Error::Encoding(_)) => assert_eq!(None, expected),
        Err(other) => panic!("{other}"),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn json_stores_exactly_the_values_that_come_back_whole(value in samples()) {
        let bytes = serde_json::to_vec(&value).ok();
        let unchecked = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        is_stored_only_if_whole(Json, &value, unchecked);
    }

    #[test]
    fn message_pack_stores_exactly_the_values_that_come_back_whole(value in samples()) {
        let bytes = rmp_serde::to_vec_named(&value).ok();
        let unchecked = bytes.and_then(|bytes| rmp_serde::from_slice(&bytes).ok());
        is_stored_only_if_whole(MessagePack, &value, unchecked);
    }
}
