//! The kinds of keys, values and hashers that a cache accepts.

use std::any::Any;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collection_cache::{Cache, WeakCache};

use crate::support::*;

/// The key's bits under `MASK`: the identity, a constant, or something in between.
#[derive(Default)]
struct Masked<const MASK: u32>(u32);

impl<const MASK: u32> Hasher for Masked<MASK> {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u32::from_ne_bytes(bytes.try_into().unwrap());
    }

    fn finish(&self) -> u64 {
        (self.0 & MASK).into()
    }
}

fn works_with(setup: &Setup, hasher: impl BuildHasher) {
    let builder = setup.builder().limit(40).ttl(2 * SECOND).hasher(hasher);
    let cache = builder.build().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for key in (0..1_000).map(|_| rng.u32(..100)) {
        assert_eq!(cache.take(&key, || ok(key)), Ok(key));
        assert_eq!(cache.peek(&key), Some(key), "a new key is readable");
    }
    let keys = sorted(cache.iter().map(|(key, _)| key));
    assert_eq!(keys.len(), 40);
    assert!(keys[..10].iter().all(|key| cache.set_ttl(key, SECOND)));
    assert!(
        keys[10..20]
            .iter()
            .all(|key| cache.remove(key) == Some(*key))
    );
    setup.clock.advance(SECOND);
    assert_eq!(sorted(cache.iter().map(|(key, _)| key)), keys[20..]);

    let outer = cache.take(&200, || cache.take(&201, || ok(1)).map(|inner| inner + 1));
    assert_eq!(
        (outer, cache.get(&200), cache.get(&201)),
        (Ok(2), Some(2), Some(1))
    );
}

#[test]
fn any_hasher_works_even_the_identity_or_a_constant() {
    each_setup(|setup| {
        works_with(setup, RandomState::new());
        works_with(setup, BuildHasherDefault::<Masked<{ u32::MAX }>>::new());
        works_with(setup, BuildHasherDefault::<Masked<3>>::new());
        works_with(setup, BuildHasherDefault::<Masked<0>>::new());
    });
}

#[test]
fn owned_keys_are_looked_up_and_loaded_by_their_borrowed_form() {
    let shared: Cache<Arc<str>, u32> = Cache::builder().build().unwrap();
    assert_eq!(shared.take("ann", || ok(1)), Ok(1));
    assert_eq!(shared.get_many(["ann"])["ann"], 1);
    assert_eq!(shared.remove("ann"), Some(1));

    let bytes: Cache<Box<[u8]>, u32> = Cache::builder().build().unwrap();
    assert_eq!(bytes.take(&b"ann"[..], || ok(1)), Ok(1));
    assert_eq!(bytes.get(&b"ann"[..]), Some(1));

    let paths: Cache<PathBuf, u32> = Cache::builder().build().unwrap();
    assert_eq!(paths.take(Path::new("a/b"), || ok(1)), Ok(1));
    assert_eq!(paths.get(Path::new("a//b")), Some(1));
}

#[test]
fn one_cache_holds_values_of_several_types() {
    let cache: Cache<&str, Arc<dyn Any + Send + Sync>> = Cache::builder().build().unwrap();
    cache.insert("age", Arc::new(42u8));
    cache.insert("name", Arc::new("ann"));
    assert_eq!(cache.get("age").unwrap().downcast_ref(), Some(&42u8));
    assert_eq!(cache.get("name").unwrap().downcast_ref(), Some(&"ann"));
}

#[test]
fn handles_and_futures_cross_threads_and_a_fetch_may_borrow() {
    fn shareable<T: Clone + Send + Sync>(handle: T) -> T {
        handle
    }
    let cache: Cache<String, u32> = shareable(Cache::builder().build().unwrap());
    let weak: WeakCache<String, u32> = shareable(cache.downgrade());
    let runtime = runtime();
    let task = runtime.spawn(async move {
        let (cache, source) = (weak.upgrade().unwrap(), String::from("four"));
        let fetch = || async { ok(source.len() as u32) };
        let borrowed = cache.take_async(source.as_str(), fetch).await.unwrap();
        let detached = cache
            .take_detached("two", || async { ok(2) })
            .await
            .unwrap();
        let fetch = |_| async { Ok::<_, ()>(vec![(source.clone(), 0)]) };
        let batch = cache
            .take_many_async([source.clone()], fetch)
            .await
            .unwrap();
        borrowed + detached + batch["four"]
    });
    assert_eq!(runtime.block_on(task).unwrap(), 10);
}
