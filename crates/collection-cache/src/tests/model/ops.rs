//! The options and operations that are generated, and how each runs on the real cache.

use std::ops::Range;
use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::tests::Subject;
use crate::{Policy, Stats};

/// Narrow, so that increments overflow. A value decides its own weight and `ttl_by`.
pub(super) type Value = u16;

/// Times are in milliseconds, and this one stands for `Duration::MAX`.
pub(super) const NEVER: u64 = u64::MAX;

pub(super) fn millis(time: u64) -> Duration {
    match time {
        NEVER => Duration::MAX,
        _ => Duration::from_millis(time),
    }
}

pub(super) const HEAVIEST: u64 = 25;

pub(super) fn weight_of(value: Value) -> u64 {
    [0, 1, 1, 1, 2, 3, 7, HEAVIEST][usize::from(value % 8)]
}

pub(super) fn ttl_of(value: Value) -> Option<u64> {
    [0, 500, 4_000, NEVER].get(usize::from(value % 11)).copied()
}

#[derive(Clone, Debug)]
pub(super) struct Options {
    pub(super) policy: Policy,
    pub(super) shards: usize,
    pub(super) limit: Option<usize>,
    pub(super) weight_limit: Option<u64>,
    pub(super) ttl: Option<u64>,
    pub(super) ttl_by: bool,
    pub(super) idle: Option<u64>,
    pub(super) refresh_after: Option<u64>,
}

#[derive(Clone, Debug)]
pub(super) enum Op {
    Get(u8),
    GetWithTtl(u8),
    GetMany(Vec<u8>),
    /// `peek`, `contains_key` and `expires_in`.
    Look(u8),
    Iter,
    Size,
    Stats,
    Insert(u8, Value, Option<u64>),
    /// Each key with itself as its value.
    Extend(Range<u8>),
    Add(u8, Value, Option<u64>),
    Replace(u8, Value, Option<u64>),
    /// These two combine the old value with theirs by exclusive or.
    Update(u8, Value),
    Upsert(u8, Value),
    Increment(u8, Value),
    Decrement(u8, Value),
    SetTtl(u8, u64),
    /// With `None` the fetch fails.
    Take(u8, Option<Value>),
    /// The fetch's rows need not be those asked for.
    TakeMany(Vec<u8>, Option<Vec<(u8, Value)>>),
    Remove(u8),
    /// Keeps the keys that this divides.
    Retain(u8),
    Clear,
    Purge,
    SetLimit(usize),
    SetWeightLimit(u64),
    /// Saves over the run's one snapshot.
    #[cfg(feature = "snapshot")]
    Save,
    /// Loads that snapshot, if there is one, and answers with the entries that it added.
    #[cfg(feature = "snapshot")]
    Load,
}

#[derive(Debug, PartialEq)]
pub(super) enum Answer {
    Done,
    Failed,
    Flag(bool),
    Value(Option<Value>),
    Timed(Option<(Value, Duration)>),
    Entries(Vec<(u8, Value)>),
    Size(usize, u64),
    #[cfg(feature = "snapshot")]
    Count(usize),
    Stats(Stats),
}

impl Answer {
    pub(super) fn entries(entries: impl IntoIterator<Item = (u8, Value)>) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort_unstable();
        Self::Entries(entries)
    }
}

impl From<()> for Answer {
    fn from((): ()) -> Self {
        Self::Done
    }
}

impl Op {
    pub(super) fn run(&self, mut cache: &Subject<Value>) -> Answer {
        use Answer::{Failed, Flag, Timed, Value};
        match self.clone() {
            Op::Get(key) => Value(cache.get(&key)),
            Op::GetWithTtl(key) => Timed(cache.get_with_ttl(&key)),
            Op::GetMany(keys) => Answer::entries(cache.get_many(&keys)),
            Op::Look(key) => {
                let (value, left) = (cache.peek(&key), cache.expires_in(&key));
                assert_eq!(
                    [value.is_some(), left.is_some()],
                    [cache.contains_key(&key); 2]
                );
                Timed(value.zip(left))
            }
            Op::Iter => Answer::entries(cache),
            Op::Size => Answer::Size(cache.len(), cache.weight()),
            Op::Stats => Answer::Stats(cache.stats()),
            Op::Insert(key, value, None) => Value(cache.insert(key, value)),
            Op::Insert(key, value, Some(ttl)) => {
                Value(cache.insert_with_ttl(key, value, millis(ttl)))
            }
            Op::Extend(keys) => cache.extend(keys.map(|key| (key, key.into()))).into(),
            Op::Add(key, value, None) => Flag(cache.add(key, value)),
            Op::Add(key, value, Some(ttl)) => Flag(cache.add_with_ttl(key, value, millis(ttl))),
            Op::Replace(key, value, None) => Value(cache.replace(key, value)),
            Op::Replace(key, value, Some(ttl)) => {
                Value(cache.replace_with_ttl(key, value, millis(ttl)))
            }
            Op::Update(key, bits) => Value(cache.update(&key, |old| old ^ bits)),
            Op::Upsert(key, bits) => Value(Some(cache.upsert(key, |old| old.unwrap_or(&0) ^ bits))),
            Op::Increment(key, by) => cache.increment(&key, by).map_or(Failed, Value),
            Op::Decrement(key, by) => cache.decrement(&key, by).map_or(Failed, Value),
            Op::SetTtl(key, ttl) => Flag(cache.set_ttl(&key, millis(ttl))),
            Op::Take(key, fetched) => Value(cache.take(&key, || fetched.ok_or(())).ok()),
            Op::TakeMany(keys, rows) => {
                let found = cache.take_many(keys, |_| rows.clone().ok_or(()));
                found.map_or(Failed, Answer::entries)
            }
            Op::Remove(key) => Value(cache.remove(&key)),
            Op::Retain(divisor) => cache.retain(|key, _| key % divisor == 0).into(),
            Op::Clear => cache.clear().into(),
            Op::Purge => cache.purge_expired().into(),
            Op::SetLimit(limit) => cache.set_limit(limit).into(),
            Op::SetWeightLimit(limit) => Flag(cache.set_weight_limit(limit).is_ok()),
            #[cfg(feature = "snapshot")]
            Op::Save => super::snapshots::save(cache),
            #[cfg(feature = "snapshot")]
            Op::Load => super::snapshots::load(cache),
        }
    }
}

/// Round numbers, so that operations often fall exactly on a deadline.
fn duration() -> impl Strategy<Value = u64> {
    select(vec![500, 1_000, 1_001, 3_000, 20_000])
}

pub(super) fn options(policy: Policy) -> impl Strategy<Value = Options> {
    let limit = option::of(select(vec![1, 3, 8, 100, 2_000]));
    let weight_limit = option::weighted(0.35, select(vec![10, 40, 500]));
    let times = (
        option::of(duration()),
        prop::bool::weighted(0.3),
        option::weighted(0.3, duration()),
        option::weighted(0.4, select(vec![1, 500, 1_001])),
    );
    (select(vec![1, 2, 5]), limit, weight_limit, times).prop_map(
        move |(shards, limit, weight_limit, (ttl, ttl_by, idle, refresh_after))| Options {
            policy,
            shards,
            limit,
            weight_limit,
            ttl,
            ttl_by,
            idle,
            refresh_after,
        },
    )
}

/// Each is a time to wait, and what to do then.
pub(super) fn steps() -> impl Strategy<Value = Vec<(u64, Op)>> {
    // Often the same few, so that each meets long sequences of operations.
    let key = || prop_oneof![0..2u8, 0..10u8];
    let value = any::<Value>;
    let ttl = || prop_oneof![1 => Just(0), 1 => Just(NEVER), 5 => duration()];
    let write = || (key(), value(), option::of(ttl()));
    let rows = option::weighted(0.8, vec((key(), value()), 0..10));
    let op = prop_oneof![
        8 => key().prop_map(Op::Get),
        3 => key().prop_map(Op::GetWithTtl),
        2 => vec(key(), 0..5).prop_map(Op::GetMany),
        5 => key().prop_map(Op::Look),
        4 => select(vec![Op::Iter, Op::Size, Op::Purge]),
        16 => write().prop_map(|(key, value, ttl)| Op::Insert(key, value, ttl)),
        // Enough to fill a shard to where it gives memory back.
        1 => (0..100u8, 0..150u8).prop_map(|(from, count)| Op::Extend(from..from + count)),
        4 => write().prop_map(|(key, value, ttl)| Op::Add(key, value, ttl)),
        3 => write().prop_map(|(key, value, ttl)| Op::Replace(key, value, ttl)),
        3 => (key(), value()).prop_map(|(key, bits)| Op::Update(key, bits)),
        3 => (key(), value()).prop_map(|(key, bits)| Op::Upsert(key, bits)),
        2 => (key(), value()).prop_map(|(key, by)| Op::Increment(key, by)),
        2 => (key(), value()).prop_map(|(key, by)| Op::Decrement(key, by)),
        4 => (key(), ttl()).prop_map(|(key, ttl)| Op::SetTtl(key, ttl)),
        14 => (key(), option::of(value())).prop_map(|(key, it)| Op::Take(key, it)),
        4 => (vec(key(), 0..6), rows).prop_map(|(keys, rows)| Op::TakeMany(keys, rows)),
        4 => key().prop_map(Op::Remove),
        1 => prop_oneof![1 => Just(Op::Clear), 2 => (2..9u8).prop_map(Op::Retain)],
        1 => select(vec![0, 2, 6, 20, 80, usize::MAX]).prop_map(Op::SetLimit),
        1 => select(vec![0, 9, 30, 400, u64::MAX]).prop_map(Op::SetWeightLimit),
    ];
    #[cfg(feature = "snapshot")]
    let op = prop_oneof![30 => op, 1 => Just(Op::Save), 2 => Just(Op::Load)];
    let wait = prop_oneof![24 => Just(0), 6 => select(vec![1, 499, 500, 1_000]), 1 => duration()];
    vec((wait, op), 0..150)
}
