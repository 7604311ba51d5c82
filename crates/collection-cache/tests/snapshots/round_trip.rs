//! Any cache, loaded into any other, gives its hottest entries as they were.

use std::collections::BTreeMap;
use std::time::Duration;

use collection_cache::{Cache, Policy};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Deserialize, Serialize};

use crate::format::frozen;
use crate::{builder, eviction_order, saved};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Value {
    Empty,
    Scalars(bool, char, i16, u64, i128, f64),
    Text(String),
    Bytes(Vec<u8>),
    Maybe(Option<Option<Box<Value>>>),
    List(Vec<Value>),
    Table { rows: BTreeMap<i32, Value> },
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Empty),
        any::<(bool, char, i16, u64, i128, f64)>()
            .prop_map(|(a, b, c, d, e, f)| Value::Scalars(a, b, c, d, e, f)),
        vec(any::<char>(), 0..80).prop_map(|it| Value::Text(it.into_iter().collect())),
        vec(any::<u8>(), 0..200).prop_map(Value::Bytes),
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        let maybe = prop::option::of(prop::option::of(inner.clone().prop_map(Box::new)));
        prop_oneof![
            maybe.prop_map(Value::Maybe),
            vec(inner.clone(), 0..3).prop_map(Value::List),
            btree_map(any::<i32>(), inner, 0..3).prop_map(|rows| Value::Table { rows }),
        ]
    })
}

fn ttl() -> impl Strategy<Value = Duration> {
    let finite = (1..u64::MAX, 0..64_u32).prop_map(|(nanos, shift)| (nanos >> shift).max(1));
    prop_oneof![Just(Duration::MAX), finite.prop_map(Duration::from_nanos)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn values_lifetimes_and_order_survive(
        writes in vec((0..30_u32, value(), ttl()), 0..40),
        (from, to, limit) in (1..6_usize, 1..6_usize, 1..30_usize),
        policy in prop_oneof![Just(Policy::Lru), Just(Policy::Adaptive)],
    ) {
        let old = builder().limit(30).shards(from).build().unwrap();
        for (key, value, ttl) in writes {
            old.insert_with_ttl(key, value, ttl);
        }
        let new = builder().limit(limit).shards(to).policy(policy);
        let new: Cache<u32, Value> = new.build().unwrap();
        prop_assert_eq!(new.load_from(&frozen(&saved(&old))[..])?, old.len().min(limit));

        for (key, value) in new.iter() {
            prop_assert_eq!(Some(value), old.peek(&key));
            prop_assert_eq!(new.expires_in(&key), old.expires_in(&key));
        }
        old.set_limit(limit);
        let (mut expected, mut found) = (eviction_order(&old), eviction_order(&new));
        // The adaptive policy keeps no order among shards.
        if policy == Policy::Adaptive && to > 1 {
            expected.sort_unstable();
            found.sort_unstable();
        }
        prop_assert_eq!(found, expected);
    }
}
