//! A panic at any call of user code, in any write, leaves each entry with a deadline and the totals right, and
//! drops no value under a lock.

use std::cell::{Cell, RefCell};
use std::hash::{Hash, Hasher};
use std::panic::resume_unwind;
use std::thread;
use std::time::Duration;

use collection_cache::{Cache, Op, WeakCache};

use crate::support::*;

thread_local! {
    /// How many more calls of user code go well before one panics.
    static CALLS_LEFT: Cell<Option<u32>> = const { Cell::new(None) };
    static CACHE: RefCell<Option<WeakCache<Touchy, Value>>> = const { RefCell::new(None) };
}

fn user_code<T>(result: T) -> T {
    let left = CALLS_LEFT.get();
    CALLS_LEFT.set(left.and_then(|it| it.checked_sub(1)));
    if left == Some(0) && !thread::panicking() {
        resume_unwind(Box::new(()));
    }
    result
}

#[derive(Debug, Eq)]
struct Touchy(u32);

impl PartialEq for Touchy {
    fn eq(&self, other: &Self) -> bool {
        user_code(self.0 == other.0)
    }
}

impl Hash for Touchy {
    fn hash<H: Hasher>(&self, state: &mut H) {
        user_code(self.0).hash(state);
    }
}

impl Clone for Touchy {
    fn clone(&self) -> Self {
        Self(user_code(self.0))
    }
}

impl Drop for Touchy {
    fn drop(&mut self) {
        user_code(());
    }
}

/// Its `Drop` locks every shard.
#[derive(Clone)]
struct Value(Touchy);

impl Drop for Value {
    fn drop(&mut self) {
        let cache = CACHE.with_borrow(|it| it.as_ref()?.upgrade());
        cache.inspect(|it| _ = it.stats());
    }
}

type Write = fn(&Cache<Touchy, Value>, Touchy);

fn new() -> Value {
    Value(Touchy(user_code(9)))
}

const WRITES: [(&str, Write); 20] = [
    ("insert", |it, key| _ = it.insert(key, new())),
    ("insert_with_ttl", |it, key| {
        _ = it.insert_with_ttl(key, new(), SECOND)
    }),
    ("insert too heavy", |it, key| {
        _ = it.insert(key, Value(Touchy(1_000)))
    }),
    ("add", |it, key| _ = it.add(key, new())),
    ("replace", |it, key| _ = it.replace(key, new())),
    ("update", |it, key| _ = it.update(&key, |_| new())),
    ("upsert", |it, key| _ = it.upsert(key, |_| new())),
    ("compute a value", |it, key| {
        _ = it.compute(key, |_| Op::Insert(new()))
    }),
    ("compute a removal", |it, key| {
        _ = it.compute(key, |_| user_code(Op::Remove))
    }),
    ("compute nothing", |it, key| {
        _ = it.compute(key, |_| user_code(Op::Keep))
    }),
    ("remove", |it, key| _ = it.remove(&key)),
    ("remove_if", |it, key| {
        _ = it.remove_if(&key, |_| user_code(true))
    }),
    ("set_ttl", |it, key| _ = it.set_ttl(&key, SECOND)),
    ("set_ttl to zero", |it, key| {
        _ = it.set_ttl(&key, Duration::ZERO)
    }),
    ("retain", |it, key| it.retain(|other, _| *other != key)),
    ("clear", |it, _| it.clear()),
    ("set_limit", |it, _| it.set_limit(1)),
    ("take", |it, key| _ = it.take(&key, || Ok::<_, ()>(new()))),
    ("take that fails", |it, key| {
        _ = it.take(&key, || user_code(Err(())))
    }),
    ("fetch nothing", |it, key| {
        _ = it.get_or_fetch(&key, || user_code(None::<Value>))
    }),
];

/// Returns whether the write made that many calls.
fn write_with_a_panic(
    setup: &Setup,
    (name, write): (&str, Write),
    key: u32,
    calls_before: u32,
) -> bool {
    let builder = setup
        .builder()
        .limit(3)
        .ttl(3 * SECOND)
        .refresh_after(SECOND);
    let builder = builder.weight_limit(100, |_, it: &Value| user_code(it.0.0.into()));
    let builder = builder
        .ttl_by(|_, _| user_code(None))
        .on_removal(|_, _, _| user_code(()));
    let cache = builder.build().unwrap();
    (0..3).for_each(|key| _ = cache.insert(Touchy(key), Value(Touchy(1))));
    setup.clock.advance(SECOND);
    CACHE.set(Some(cache.downgrade()));

    CALLS_LEFT.set(Some(calls_before));
    panics(|| write(&cache, Touchy(key)));
    let has_panicked = CALLS_LEFT.take().is_none();

    let case = format!("{name} of key {key}, with a panic after {calls_before} calls");
    let weights = Vec::from_iter(cache.iter().map(|(_, value)| u64::from(value.0.0)));
    assert_eq!(
        (cache.len(), cache.weight()),
        (weights.len(), weights.iter().sum()),
        "{case}"
    );
    let expirations = cache.stats().expirations + weights.len() as u64;
    setup.clock.advance(3 * SECOND);
    assert_eq!(cache.stats().expirations, expirations, "{case}");
    assert!(!cache.contains_key(&Touchy(key)), "{case}");
    assert_eq!(
        cache.get_or_fetch(&Touchy(key), || Value(Touchy(7))).0.0,
        7,
        "{case}"
    );
    has_panicked
}

#[test]
fn every_entry_still_expires() {
    each_setup(|setup| {
        for write in WRITES {
            for key in [0, 5] {
                let panics =
                    (0..).take_while(|&calls| write_with_a_panic(setup, write, key, calls));
                assert!(panics.count() > 0, "{}", write.0);
            }
        }
    });
}
