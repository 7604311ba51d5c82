//! A value comes back as it was, or the load says that the type is wrong.

use std::collections::{BTreeMap, HashMap};
use std::ffi::CString;
use std::fmt::Debug;
use std::net::IpAddr;

use collection_cache::{SnapshotError, SnapshotErrorKind};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::json;

use crate::{plain, snapshot_of};

trait Stored: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static> Stored
    for T
{
}

macro_rules! stored {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        $item
    )*};
}

fn read_as<T: Stored>(value: impl Stored) -> Result<T, SnapshotError> {
    let cache = plain::<u8, T>();
    cache.load_from(&snapshot_of([(1_u8, value)])[..])?;
    Ok(cache.peek(&1).unwrap())
}

/// Under its own name, and under another.
#[track_caller]
fn assert_comes_back<T: Stored>(value: T) {
    assert_eq!(read_as::<T>(value.clone()).unwrap(), value);
    assert_eq!(*read_as::<Box<T>>(value.clone()).unwrap(), value);
}

#[track_caller]
fn assert_is_not<T: Stored>(value: impl Stored) {
    let error = read_as::<T>(value).unwrap_err();
    assert_eq!(error.kind(), SnapshotErrorKind::WrongType, "{error}");
}

stored! {
    struct User { name: String, age: u32 }
}

fn ann() -> User {
    let name = "ann".into();
    User { name, age: 42 }
}

#[test]
fn what_other_encodings_lose_comes_back() {
    assert_comes_back(vec![None, Some(None), Some(Some(0_u8))]);
    assert_comes_back([None, Some(())]);
    assert_comes_back([None, Some(json!(null))]);
    assert_comes_back((u128::MAX, i128::MIN, f64::INFINITY));
    assert_comes_back(HashMap::from([((1_u8, 'x'), CString::from(c"\xff"))]));
    for float in [-0.0, f64::from_bits(0x7ff8_0000_0000_0123)] {
        assert_eq!(read_as::<f64>(float).unwrap().to_bits(), float.to_bits());
    }
}

#[test]
fn serdes_attributes_and_json_values_work() {
    stored! {
        enum Outer { Unit, One(u8), Two(u8, u8), Named { x: Option<Option<u8>> } }
        #[serde(untagged)]
        enum Untagged { Number(u64), Address(IpAddr), User(User), Outer(Outer) }
        #[serde(tag = "type")]
        enum Internal { Unit, User(User), Named { outer: Outer } }
        #[serde(tag = "t", content = "c")]
        enum Adjacent { Unit, Two(u8, u8), User(User) }
        struct Flat {
            #[serde(skip_serializing_if = "Option::is_none")]
            note: Option<u8>,
            #[serde(flatten)]
            user: User,
            #[serde(flatten)]
            rest: BTreeMap<String, Outer>,
        }
    }
    let named = Outer::Named { x: Some(None) };
    for outer in [Outer::Unit, Outer::One(1), Outer::Two(1, 2), named] {
        assert_comes_back(outer.clone());
        assert_comes_back(Untagged::Outer(outer.clone()));
        let rest = [("more".into(), outer.clone())].into();
        assert_comes_back(Flat {
            note: None,
            user: ann(),
            rest,
        });
        assert_comes_back(Internal::Named { outer });
    }
    let address = Untagged::Address([192, 0, 2, 1].into());
    assert_comes_back([Untagged::Number(1), address, Untagged::User(ann())]);
    assert_comes_back([Internal::Unit, Internal::User(ann())]);
    assert_comes_back([Adjacent::Unit, Adjacent::Two(1, 2), Adjacent::User(ann())]);
    assert_comes_back(json!({"a": [1, -1, 1.0, null, "x", {"b": true}]}));
}

#[test]
fn other_types_are_refused() {
    stored! {
        struct Product { name: String }
        struct Settings { theme: Option<String> }
        enum Colour { Red }
    }
    assert_is_not::<String>(1_u64);
    assert_is_not::<f64>(1_u64);
    assert_is_not::<i64>(1_u64);
    assert_is_not::<Option<u64>>(1_u64);
    assert_is_not::<f32>(0.1_f64);
    assert_is_not::<u128>(CString::from(c"sixteen bytes ok"));
    assert_is_not::<CString>("text".to_owned());
    assert_is_not::<Vec<u8>>("text".to_owned());
    assert_is_not::<String>(CString::from(c"text"));
    assert_is_not::<String>(Colour::Red);
    assert_is_not::<()>(None::<u8>);
    assert_is_not::<(u8, u8)>((1_u8, 2_u8, 3_u8));
    assert_is_not::<User>(("ann".to_owned(), 42_u32));
    assert_is_not::<Product>(ann());
    assert_is_not::<Settings>(ann());
    assert_is_not::<User>(Product { name: "pen".into() });
}

#[test]
fn the_error_names_both_types_and_the_difference() {
    let snapshot = snapshot_of([(Some("ann".to_owned()), 1_u8)]);
    let error = plain::<Option<u64>, u8>()
        .load_from(&snapshot[..])
        .unwrap_err();
    assert_eq!(
        error.to_string(),
        "cannot load the snapshot: it holds the wrong type: a key saved as `Option<String>` \
         cannot be read as `Option<u64>`: found String, expected U64"
    );
}

#[test]
fn a_renamed_type_opens_even_with_a_new_optional_field() {
    stored! {
        struct Member { age: u32, name: String, email: Option<String> }
    }
    let member: Member = read_as(ann()).unwrap();
    assert_eq!((&*member.name, member.age, member.email), ("ann", 42, None));
}

#[test]
fn a_type_that_keeps_its_name_may_widen_or_drop_a_field() {
    stored! {
        struct User { age: Option<i64> }
    }
    assert_eq!(read_as::<User>(ann()).unwrap(), User { age: Some(42) });
}

/// Reads a value as a later version of its type, which has the same name.
macro_rules! evolve {
    ($value:expr, $old:item => $new:item) => {{
        let old = {
            stored! { $old }
            $value
        };
        stored! { $new }
        read_as::<Account>(old)
    }};
}

#[test]
fn a_renamed_field_is_refused() {
    let errors = [
        evolve!(Account { id: 1, banned_until: Some(9) },
            struct Account { id: u8, banned_until: Option<u64> } =>
            struct Account { id: u8, suspended_until: Option<u64> }
        ).err(),
        evolve!(Account { strikes: 3, note: None },
            struct Account { strikes: u8, #[serde(skip_serializing_if = "Option::is_none")] note: Option<u8> } =>
            struct Account { #[serde(default)] warnings: u8, note: Option<u8> }
        ).err(),
        evolve!(Account::Banned { until: Some(9) },
            enum Account { Banned { until: Option<u64> } } =>
            enum Account { Banned { ends: Option<u64> } }
        ).err(),
    ];
    errors.into_iter().for_each(assert_asks_for_alias);
}

#[track_caller]
fn assert_asks_for_alias(error: Option<SnapshotError>) {
    let error = error.unwrap();
    assert_eq!(error.kind(), SnapshotErrorKind::WrongType);
    assert!(error.to_string().contains("`#[serde(alias)]`"), "{error}");
}

stored! {
    struct Ban { until: Option<u64> }
    struct Renamed { ends: Option<u64> }
    struct Skipped { #[serde(skip_serializing_if = "Option::is_none")] ends: Option<u64> }
    struct Aliased { #[serde(alias = "until")] ends: Option<u128> }
}

#[test]
fn a_renamed_field_is_refused_where_serde_matches_the_fields_itself() {
    let ban = || Ban { until: Some(9) };
    assert_asks_for_alias(
        evolve!(Account { id: 1, ban: ban() },
            struct Account { id: u8, #[serde(flatten)] ban: Ban } =>
            struct Account { id: u8, #[serde(flatten)] ban: Renamed }
        )
        .err(),
    );
    assert_asks_for_alias(
        evolve!(Account { id: 1, ban: ban() },
            struct Account { id: u8, #[serde(flatten)] ban: Ban } =>
            struct Account { id: u8, #[serde(flatten)] ban: Skipped }
        )
        .err(),
    );
    assert_asks_for_alias(
        evolve!(Account::Banned(ban()),
            #[serde(tag = "type")] enum Account { Banned(Ban) } =>
            #[serde(tag = "type")] enum Account { Banned(Renamed) }
        )
        .err(),
    );
    assert_asks_for_alias(
        evolve!(Account::Both(ban(), ban()),
            #[serde(untagged)] enum Account { Both(Ban, Ban) } =>
            #[serde(untagged)] enum Account { Both(Ban, Skipped) }
        )
        .err(),
    );

    assert_asks_for_alias(
        evolve!(Account::One { ban: Some(Ban { until: None }) },
            #[serde(tag = "type")] enum Account { One { ban: Option<Ban> } } =>
            #[serde(tag = "type")] enum Account { One { banned: Option<Ban> } }
        )
        .err(),
    );

    assert_asks_for_alias(
        evolve!(Account::Banned { until: Some(9) },
            #[serde(tag = "t", content = "c")] enum Account { Banned { until: Option<u64> } } =>
            #[serde(tag = "t", content = "c")] enum Account { Banned { ends: Option<u64> } }
        )
        .err(),
    );
    assert_asks_for_alias(
        evolve!(Account { until: Some(9) },
            struct Account { until: Option<u64> } =>
            struct Account { #[serde(flatten)] ban: Renamed }
        )
        .err(),
    );

    let aliased = evolve!(Account { id: 1, ban: ban() },
        struct Account { id: u8, #[serde(flatten)] ban: Ban } =>
        struct Account { id: u8, #[serde(alias = "until")] ends: Option<u64>, #[serde(flatten)] new: Option<User> }
    );
    assert_eq!(aliased.unwrap().ends, Some(9));
}

#[test]
fn a_change_that_loses_no_field_in_use_is_not_taken_for_a_renamed_one() {
    let widened = evolve!(Account(Ban { until: Some(9) }),
        struct Account(Ban); => struct Account(Aliased);
    );
    assert_eq!(widened.unwrap().0.ends, Some(9));
    let aliased = evolve!(Account { nick: None, unused: 1, notes: json!({"a": 1}) },
        struct Account { nick: Option<u8>, unused: u8, notes: serde_json::Value } =>
        struct Account { #[serde(alias = "nick")] name: Option<u16>, notes: serde_json::Value }
    );
    assert!(aliased.is_ok());
    let shortened = evolve!(Account::One { id: 1, unused: 2 },
        #[serde(tag = "type")] enum Account { One { id: u8, unused: u8 } } =>
        #[serde(tag = "type")] enum Account { One { id: u8 } }
    );
    assert!(shortened.is_ok());

    stored! {
        struct Page { #[serde(skip_deserializing)] derived: HashMap<u8, u8>, tags: HashMap<u8, Ban> }
    }
    let tags = HashMap::from_iter((0..50).map(|n| {
        (
            n,
            Ban {
                until: Some(n.into()),
            },
        )
    }));
    let page = Page {
        derived: [(1, 2)].into(),
        tags: tags.clone(),
    };
    assert_eq!(read_as::<Page>(page).unwrap().tags, tags);
}

#[test]
fn an_alias_or_a_skipped_field_is_not_taken_for_a_new_one() {
    let aliased = evolve!(Account { banned_until: Some(9), unused: 1 },
        struct Account { banned_until: Option<u64>, unused: u8 } =>
        struct Account { #[serde(alias = "banned_until")] suspended_until: Option<u64> }
    );
    assert_eq!(aliased.unwrap().suspended_until, Some(9));

    stored! {
        #[serde(tag = "type")]
        struct Feature { #[serde(skip_serializing_if = "Option::is_none")] note: Option<u8>, id: u8 }
        #[serde(tag = "type")]
        enum Buffered { One { id: u8, #[serde(skip_serializing_if = "Option::is_none")] note: Option<u8> } }
    }
    let feature = Feature { note: None, id: 1 };
    assert_eq!(read_as::<Feature>(feature.clone()).unwrap(), feature);
    assert_comes_back(Buffered::One { id: 1, note: None });

    let version_1 = [
        &[0; 16][..],
        b"\x02u8\x07Feature",
        b"\0\0\0\x02\x04\x07",
        b"\x17\x16\x02",
        b"\x11\x04type\x11\x07Feature",
        b"\x11\x02id\x04\x01",
    ];
    let cache = plain::<u8, Feature>();
    cache
        .load_from(&crate::format::framed(1, &version_1.concat())[..])
        .unwrap();
    assert_eq!(cache.peek(&7), Some(feature));
}

#[test]
fn no_error_quotes_a_cached_value() {
    stored! {
        enum Plan { Free }
        #[serde(tag = "type")]
        enum Tagged { One { pin: u64 } }
    }
    #[derive(Clone, Debug, PartialEq, Serialize)]
    struct Picky;
    impl<'de> Deserialize<'de> for Picky {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            Err(serde::de::Error::custom(String::deserialize(from)?))
        }
    }
    let secret = || "7654321".to_owned();
    let errors = [
        evolve!(Account(7_654_321), struct Account(u64); => struct Account(u8);).err(),
        evolve!(Account(secret()), struct Account(String); => struct Account(char);).err(),
        evolve!(Account(secret()), struct Account(String); => struct Account(Plan);).err(),
        read_as::<Picky>(secret()).err(),
        read_as::<Tagged>(json!({"type": "One", "pin": secret()})).err(),
        evolve!(Account([(secret(), 1)].into()),
            struct Account(BTreeMap<String, u8>); =>
            #[serde(deny_unknown_fields)] struct Account { id: u8 }
        )
        .err(),
    ];
    for error in errors.map(Option::unwrap) {
        assert_eq!(error.kind(), SnapshotErrorKind::WrongType);
        assert!(!format!("{error} {error:?}").contains(&secret()), "{error}");
    }
}

#[test]
fn a_type_that_keeps_its_name_is_still_checked() {
    macro_rules! refuse {
        ($value:expr, $old:ty => $new:ty) => {{
            let old = {
                stored! { struct Reading { value: $old } }
                Reading { value: $value }
            };
            stored! { struct Reading { value: $new } }
            assert_is_not::<Reading>(old);
        }};
    }
    refuse!(1, u64 => f64);
    refuse!(0.1, f64 => f32);
    refuse!(256, u32 => u8);
    refuse!(-1, i8 => u64);
    refuse!("text".into(), String => CString);
    refuse!(("ann".into(), 42), (String, u32) => User);
}

#[test]
fn a_type_may_read_in_another_way_than_it_writes() {
    fn bare<S: Serializer>(number: &Option<u64>, to: S) -> Result<S::Ok, S::Error> {
        match number {
            Some(number) => to.serialize_u32(*number as u32),
            None => to.serialize_none(),
        }
    }
    stored! {
        #[serde(tag = "type")]
        struct Lopsided { #[serde(serialize_with = "bare")] number: Option<u64> }
    }
    for value in [None, Some(5)].map(|number| Lopsided { number }) {
        assert_eq!(read_as::<Lopsided>(value.clone()).unwrap(), value);
    }
}

#[test]
fn a_swallowed_error_cannot_shift_what_follows() {
    #[derive(Clone, Debug, PartialEq, Serialize)]
    struct Forgiving(bool);
    impl<'de> Deserialize<'de> for Forgiving {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            Ok(Self(bool::deserialize(from).unwrap_or_default()))
        }
    }
    // The 1 is also the mark of `None`, so the second would read it, and the bytes would add up.
    let shifted = crate::format::holding("", &[20, 2, 4, 1]);
    let error = plain::<u8, (Forgiving, Option<u8>)>()
        .load_from(&shifted[..])
        .unwrap_err();
    assert!(
        error.to_string().contains("left part of it unread"),
        "{error}"
    );
}

#[test]
fn whatever_depth_saves_also_loads() {
    stored! {
        enum Tree { Leaf, One(Box<Tree>), Many(Vec<Tree>), Named { it: Option<Box<Tree>> } }
    }
    type Wrap = fn(Tree) -> Tree;
    let wraps: [(Wrap, usize); 3] = [
        (|it| Tree::One(it.into()), 128),
        (|it| Tree::Many(vec![it]), 64),
        (
            |it| Tree::Named {
                it: Some(it.into()),
            },
            42,
        ),
    ];
    for (wrap, deepest) in wraps {
        let tree = (0..deepest).fold(Tree::Leaf, |tree, _| wrap(tree));
        assert_comes_back(tree.clone());
        let cache = plain();
        cache.insert(1, wrap(tree));
        let error = cache.save_to(Vec::new()).unwrap_err();
        assert!(
            error.to_string().contains("more than 128 levels"),
            "{error}"
        );
    }
}
