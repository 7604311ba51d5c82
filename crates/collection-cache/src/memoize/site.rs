//! Where a memoized function's cache is kept.
//!
//! No static can be declared beside a function that may be in an `impl`, so a *site* is a static in a function's
//! body. It cannot name `Self`, and so holds its caches as `dyn Any`. After the first call, it takes no lock.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::api::{Builder, Cache};

type Slot = OnceLock<Box<dyn Any + Send + Sync>>;

/// All instances of a generic `impl` share a static, so it has a link to each one's slot.
#[derive(Debug)]
pub struct Site {
    /// The sites of a function and of its accessor have one id, by which they find the same slot.
    id: &'static str,
    link: OnceLock<(TypeId, &'static Slot, Box<Self>)>,
}

impl Site {
    pub const fn new(id: &'static str) -> Self {
        let link = OnceLock::new();
        Self { id, link }
    }

    /// In an `impl` only the accessor has a site, and each instance has its own type for the closure of its options.
    pub fn slot_in_impl<F: 'static>(&self, _options: &F) -> &Slot {
        self.slot_of::<F>()
    }

    /// Two builds of one crate can be in a program, with the same ids and other types.
    pub fn slot<B: 'static>(&self, _options: &impl FnOnce() -> B) -> &Slot {
        self.slot_of::<B>()
    }

    #[inline]
    fn slot_of<T: 'static>(&self) -> &Slot {
        static SLOTS: Mutex<BTreeMap<(&str, TypeId), &Slot>> = Mutex::new(BTreeMap::new());
        let (mut site, instance) = (self, TypeId::of::<T>());
        let leak = || &*Box::leak(Box::default());
        let shared = || *SLOTS.lock().entry((self.id, instance)).or_insert_with(leak);
        loop {
            match (site.link).get_or_init(|| (instance, shared(), Box::new(Self::new(self.id)))) {
                (own, slot, _) if *own == instance => return slot,
                (.., next) => site = next,
            }
        }
    }
}

/// The slot's cache, which is built from `options` if this is its first use.
#[inline]
pub fn cache_in<'a, K, V, S>(
    slot: &'a Slot,
    function: &str,
    options: impl FnOnce() -> Builder<K, V, S>,
) -> &'a Cache<K, V, S>
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Send + Sync + 'static,
{
    let cache = slot.get_or_init(|| match options().build() {
        Ok(cache) => Box::new(cache),
        Err(error) => panic!("cannot memoize `{function}`: {error}"),
    });
    cache.downcast_ref().expect("a slot has one type of cache")
}
