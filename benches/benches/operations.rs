//! Every operation of `Cache` and `LoadingCache`, beside the nearest call of moka and of quick_cache.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::ready;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bench_harness::TTL;
use bench_harness::report::{Table, grouped, median};
use clap::value_parser;
use collection_cache::{LoadingCache, Lookup, Op, Policy};
use foldhash::fast::RandomState;
use moka::ops::compute::Op as MokaOp;
use quick_cache::UnitWeighter;
use quick_cache::sync::GuardResult;
use tokio::runtime::Runtime;

/// Keys are made this many at a time, outside the timing. It is also the size of a batch.
const KEYS_AT_ONCE: usize = 100;
const RUN: Duration = Duration::from_millis(20);

type Value = Arc<u64>;
type Ours = collection_cache::Cache<String, Value>;
type Loading = LoadingCache<String, Value, Infallible>;
type Moka = moka::sync::Cache<String, Value, RandomState>;
type MokaAsync = moka::future::Cache<String, Value, RandomState>;
type Quick = quick_cache::sync::Cache<String, Value, UnitWeighter, RandomState>;

/// Nanoseconds for each key, on one thread, with `String` keys and `Arc` values.
#[derive(clap::Parser)]
struct Options {
    #[arg(long, value_delimiter = ',', default_value = "1000,1000000", value_parser = value_parser!(u32).range(1..))]
    entries: Vec<u32>,
    /// Time only the operations whose names contain this
    #[arg(long, default_value = "")]
    only: String,
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
}

/// It is given some keys, and returns how many keys or entries it has dealt with.
type Call<'a> = Box<dyn Fn(&[String]) -> usize + 'a>;

struct Row<'a> {
    name: &'static str,
    /// Adaptive, Lru, moka and quick_cache.
    calls: [Option<Call<'a>>; 4],
}

/// A row, from a call for each kind of cache that has one. Each sees its cache as `$cache`, and `$how` makes a
/// [`Call`] of it.
macro_rules! row {
    ($all:ident, $how:ident, $name:literal, |$cache:ident, $key:ident| $ours:expr
        $(, moka $moka:ident: $theirs:expr)? $(, quick: $quick:expr)?) => {{
        let mut calls = [const { None }; 4];
        for (call, $cache) in calls.iter_mut().zip(&$all.ours) {
            *call = Some($how!($all, |$key| $ours));
        }
        $(let $cache = &$all.$moka; calls[2] = Some($how!($all, |$key| $theirs));)?
        $(let $cache = &$all.quick; calls[3] = Some($how!($all, |$key| $quick));)?
        Row { name: $name, calls }
    }};
}

/// Runs the code for each key.
macro_rules! each {
    ($all:ident, |$key:ident| $code:expr) => {
        once!($all, |keys| {
            keys.iter().for_each(|$key| _ = black_box($code));
            keys.len()
        })
    };
}

/// Awaits the future for each key.
macro_rules! each_async {
    ($all:ident, |$key:ident| $future:expr) => {
        once!($all, |keys| $all.runtime.block_on(async {
            for $key in keys {
                _ = black_box($future.await);
            }
            keys.len()
        }))
    };
}

/// Runs the code once. It gives the count.
macro_rules! once {
    ($all:ident, |$keys:ident| $code:expr) => {
        Box::new(move |$keys: &[String]| $code) as Call<'_>
    };
}

struct Caches {
    ours: [Ours; 2],
    /// These are in front of `ours`.
    loading: [Loading; 2],
    sync: Moka,
    future: MokaAsync,
    quick: Quick,
    runtime: Runtime,
    value: Value,
    entries: usize,
}

impl Caches {
    /// Full caches. quick_cache divides its capacity among its shards, so it needs more to hold every key.
    fn new(entries: usize, quick_capacity: usize) -> Result<Self> {
        let ours = |policy| Ours::builder().policy(policy).limit(entries).ttl(TTL);
        let (limit, hasher) = (entries as u64, RandomState::default);
        let sync = moka::sync::CacheBuilder::new(limit).time_to_live(TTL);
        let future = moka::future::CacheBuilder::new(limit).time_to_live(TTL);
        let weight = quick_capacity as u64;
        let ours = [ours(Policy::Adaptive).build()?, ours(Policy::Lru).build()?];
        let loading = |it| LoadingCache::builder(it).fetch(|_| ready(Ok(Some(Arc::new(0)))));
        let all = Self {
            loading: ours.clone().map(loading),
            ours,
            sync: sync.build_with_hasher(hasher()),
            future: future.build_with_hasher(hasher()),
            quick: Quick::with(entries, weight, UnitWeighter, hasher(), Default::default()),
            runtime: tokio::runtime::Builder::new_current_thread()
                .enable_time()
                .build()?,
            value: Arc::new(0),
            entries,
        };
        let pairs = || (0..limit).map(|number| (key(number), Arc::new(number)));
        all.ours.iter().for_each(|mut it| it.extend(pairs()));
        pairs().for_each(|(key, value)| all.sync.insert(key, value));
        pairs().for_each(|(key, value)| all.runtime.block_on(all.future.insert(key, value)));
        pairs().for_each(|(key, value)| all.quick.insert(key, value));
        Ok(all)
    }

    fn fetch(&self) -> Result<Value, ()> {
        Ok(self.value.clone())
    }

    fn fetch_many(&self, keys: Vec<String>) -> Result<Vec<(String, Value)>, ()> {
        Ok(Vec::from_iter(
            keys.into_iter().map(|key| (key, self.value.clone())),
        ))
    }
}

fn key(number: u64) -> String {
    format!("user:{number:016}")
}

/// What a user would write in place of a batch method.
fn map_of(keys: &[String], get: impl Fn(&str) -> Option<Value>) -> HashMap<String, Value> {
    let mut found = HashMap::with_capacity(keys.len());
    found.extend(keys.iter().filter_map(|key| Some((key.clone(), get(key)?))));
    found
}

fn loading_row<'a>(
    name: &'static str,
    all: &'a Caches,
    call: impl Fn(&'a Loading) -> Call<'a>,
) -> Row<'a> {
    let [adaptive, lru] = all.loading.each_ref().map(call).map(Some);
    let calls = [adaptive, lru, None, None];
    Row { name, calls }
}

/// Calls that fetch if they miss.
#[rustfmt::skip]
fn fetches(all: &Caches) -> Vec<Row<'_>> {
    let (value, fetch) = (move || all.value.clone(), move || all.fetch());
    let counted = |keys: &[String], found| (black_box(found), keys.len()).1;
    vec![
        row!(all, each, "take", |cache, key| cache.take(key, fetch),
            moka sync: cache.try_get_with_by_ref(key, fetch), quick: cache.get_or_insert_with(key, fetch)),
        row!(all, each, "get_or_fetch", |cache, key| cache.get_or_fetch(key, value),
            moka sync: cache.get_with_by_ref(key, value), quick: cache.get_or_insert_with(key, fetch)),
        row!(all, each_async, "take_async", |cache, key| cache.take_async(key, || ready(fetch())),
            moka future: cache.try_get_with_by_ref(key, async { fetch() }), quick: cache.get_or_insert_async(key, async { fetch() })),
        row!(all, each_async, "get_or_fetch_async", |cache, key| cache.get_or_fetch_async(key, || ready(value())),
            moka future: cache.get_with_by_ref(key, async { value() }), quick: cache.get_or_insert_async(key, async { fetch() })),
        row!(all, each_async, "take_detached", |cache, key| cache.take_detached(key, || ready(fetch()))),
        loading_row("LoadingCache::get", all, |cache| each_async!(all, |key| cache.get(key))),
        loading_row("LoadingCache::get_many", all, |cache| once!(all, |keys| all.runtime.block_on(cache.get_many(keys.iter().cloned())).len())),
        row!(all, each, "get_or_reserve", |cache, key| if let Lookup::Miss(it) = cache.get_or_reserve(key, |_| true) { it.insert(value()) },
            quick: if let GuardResult::Guard(it) = cache.get_value_or_guard(key, None) { _ = it.insert(value()) }),
        row!(all, each_async, "get_or_reserve_async", |cache, key| async { if let Lookup::Miss(it) = cache.get_or_reserve_async(key, |_| true).await { it.insert(value()) } },
            quick: async { if let Err(it) = cache.get_value_or_guard_async(key).await { _ = it.insert(value()) } }),
        row!(all, once, "take_many", |cache, keys| counted(keys, cache.take_many(keys.iter().cloned(), |it| all.fetch_many(it)))),
        row!(all, once, "take_many_async", |cache, keys| counted(keys, all.runtime.block_on(cache.take_many_async(keys.iter().cloned(), |it| ready(all.fetch_many(it)))))),
    ]
}

/// Calls that do as much with a key that is present as with one that is not.
#[rustfmt::skip]
fn plain_calls(all: &Caches) -> Vec<Row<'_>> {
    let value = move || all.value.clone();
    let counted = |keys: &[String], found| (black_box(found), keys.len()).1;
    vec![
        row!(all, each, "get", |cache, key| cache.get(key), moka sync: cache.get(key), quick: cache.get(key)),
        row!(all, each_async, "get, in an async block", |cache, key| async { cache.get(key) }),
        row!(all, once, "a loop of get that fills a map", |cache, keys| counted(keys, map_of(keys, |it| cache.get(it))),
            moka sync: counted(keys, map_of(keys, |it| cache.get(it))), quick: counted(keys, map_of(keys, |it| cache.get(it)))),
        row!(all, once, "get_many", |cache, keys| counted(keys, cache.get_many(keys))),
        row!(all, each, "insert", |cache, key| cache.insert(key.clone(), value()),
            moka sync: cache.insert(key.clone(), value()), quick: cache.insert(key.clone(), value())),
        row!(all, each, "insert_with_ttl", |cache, key| cache.insert_with_ttl(key.clone(), value(), TTL)),
        row!(all, each, "add", |cache, key| cache.add(key.clone(), value()),
            moka sync: cache.entry(key.clone()).or_insert(value())),
        row!(all, each, "upsert", |cache, key| cache.upsert(key.clone(), |_| value()),
            moka sync: cache.entry(key.clone()).and_upsert_with(|_| value())),
        row!(all, each, "compute", |cache, key| cache.compute(key.clone(), |_| Op::Insert(value())),
            moka sync: cache.entry(key.clone()).and_compute_with(|_| MokaOp::Put(value()))),
    ]
}

/// Calls that need a key that is present, or none. Each leaves the cache as full as it was.
#[rustfmt::skip]
fn other_calls(all: &Caches) -> Vec<Row<'_>> {
    let (value, entries) = (move || all.value.clone(), all.entries);
    vec![
        row!(all, each, "get_with_ttl", |cache, key| cache.get_with_ttl(key)),
        row!(all, each, "read", |cache, key| cache.read(key, |it| **it)),
        row!(all, each, "peek", |cache, key| cache.peek(key), quick: cache.peek(key)),
        row!(all, each, "contains_key", |cache, key| cache.contains_key(key), moka sync: cache.contains_key(key), quick: cache.contains_key(key)),
        row!(all, each, "expires_in", |cache, key| cache.expires_in(key)),
        row!(all, each, "set_ttl", |cache, key| cache.set_ttl(key, TTL)),
        row!(all, each, "replace", |cache, key| cache.replace(key.clone(), value()), quick: cache.replace(key.clone(), value(), false)),
        row!(all, each, "update, as increment", |cache, key| cache.update(key, |_| value()),
            moka sync: cache.entry_by_ref(key).and_compute_with(|_| MokaOp::Put(value()))),
        row!(all, each, "remove, and insert again", |cache, key| (cache.remove(key), cache.insert(key.clone(), value())),
            moka sync: (cache.remove(key), cache.insert(key.clone(), value())), quick: (cache.remove(key), cache.insert(key.clone(), value()))),
        row!(all, each, "remove_if that declines", |cache, key| cache.remove_if(key, |_| false), quick: cache.remove_if(key, |_| false)),
        row!(all, each, "len", |cache, _key| cache.len(), moka sync: cache.entry_count(), quick: cache.len()),
        row!(all, each, "stats", |cache, _key| cache.stats()),
        row!(all, once, "iter, for each entry", |cache, _keys| cache.iter().map(black_box).count(),
            moka sync: cache.iter().map(black_box).count(), quick: cache.iter().map(black_box).count()),
        row!(all, once, "retain, for each entry", |cache, _keys| (cache.retain(|_, _| black_box(true)), entries).1,
            quick: (cache.retain(|_, _| black_box(true)), entries).1),
        row!(all, once, "clear, and insert all again", |cache, _keys| refill(entries, || cache.clear(), |it| _ = cache.insert(it, value())),
            moka sync: refill(entries, || cache.invalidate_all(), |it| cache.insert(it, value())),
            quick: refill(entries, || cache.clear(), |it| cache.insert(it, value()))),
    ]
}

fn refill(entries: usize, clear: impl Fn(), insert: impl Fn(String)) -> usize {
    clear();
    (0..entries as u64).map(key).for_each(insert);
    entries
}

fn nanos(call: &Call<'_>, number: &impl Fn() -> u64) -> f64 {
    let (mut spent, mut count) = (Duration::ZERO, 0);
    while spent < RUN {
        let keys = Vec::from_iter((0..KEYS_AT_ONCE).map(|_| key(number())));
        let began = Instant::now();
        count += call(&keys);
        spent += began.elapsed();
    }
    spent.as_nanos() as f64 / count as f64
}

/// The rows take turns, so that a slow spell of the machine falls on all of them.
fn print(title: &str, mut rows: Vec<Row<'_>>, number: impl Fn() -> u64, options: &Options) {
    rows.retain(|row| row.name.contains(&options.only));
    let time = |row: &Row<'_>| (row.calls.each_ref()).map(|it| Some(nanos(it.as_ref()?, &number)));
    let round = |_| Vec::from_iter(rows.iter().map(time));
    let rounds = Vec::from_iter((0..options.rounds).map(round));
    let mut table = Table::new(&[title], &["Adaptive", "Lru", "moka", "quick_cache"]);
    for (index, row) in rows.iter().enumerate() {
        let runs =
            |cache: usize| Option::<Vec<_>>::from_iter(rounds.iter().map(|it| it[index][cache]));
        let cell = |cache| runs(cache).map_or(String::new(), |it| format!("{:.1}", median(it)));
        table.row([row.name.to_owned()].into_iter().chain((0..4).map(cell)));
    }
    println!("{table}");
}

fn main() -> Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    for entries in options.entries.iter().map(|&it| it as usize) {
        println!("## {} entries\n", grouped(entries as u64));
        let all = Caches::new(entries, 2 * entries)?;
        let rows = [plain_calls, fetches, other_calls]
            .into_iter()
            .flat_map(|rows| rows(&all));
        let present = || fastrand::u64(..entries as u64);
        print("a key that is present", rows.collect(), present, &options);
        drop(all);

        let all = Caches::new(entries, entries)?;
        let rows = [plain_calls, fetches]
            .into_iter()
            .flat_map(|rows| rows(&all));
        let new = || fastrand::u64(entries as u64..1 << 52);
        print("a new key, in a full cache", rows.collect(), new, &options);
    }
    Ok(())
}
