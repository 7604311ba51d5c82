//! Gives a memoized function and its accessor the same cache.
//!
//! An attribute cannot tell whether its function is in an `impl`. So the function cannot call the
//! accessor, which may or may not need `Self::`, and no static can be declared beside the two. Each has
//! a static [`Site`] in its own body instead. The first of them to run leaves a slot for the cache in a
//! list, where the second finds it. After that neither takes a lock.
//!
//! A static cannot name `Self`, and all instances of a generic `impl` share it. So a site holds its
//! caches as `dyn Any`, one for each type of the closure that has the options. The instances of a
//! generic function have a type each too, but share the one cache that its accessor has.

use std::any::{Any, TypeId, type_name};
use std::sync::OnceLock;
use std::{iter, ptr};

use parking_lot::Mutex;

use crate::builder::Builder;
use crate::cache::Cache;

type CacheSlot = OnceLock<Box<dyn Any + Send + Sync>>;

/// The place in a function's body, or in its accessor's, that needs the cache.
#[derive(Debug)]
pub struct Site {
    function: &'static str,
    /// This is the same for a function and its accessor, and differs for all others.
    id: &'static str,
    /// Whether the function has type or const parameters of its own. An accessor never has.
    is_generic: bool,
    first: OnceLock<Instance>,
}

/// A site's cache for one instance of the function and `impl` around it. Most sites have just one.
#[derive(Debug)]
struct Instance {
    closure: TypeId,
    scope: &'static str,
    slot: &'static CacheSlot,
    next: Box<OnceLock<Instance>>,
}

/// A slot that one site has, and that its partner has yet to ask for.
struct UnpairedSlot {
    site: &'static Site,
    scope: &'static str,
    slot: &'static CacheSlot,
}

impl Site {
    pub const fn new(function: &'static str, id: &'static str, is_generic: bool) -> Self {
        Self {
            function,
            id,
            is_generic,
            first: OnceLock::new(),
        }
    }

    /// The cache, which is built from `options` if this is its first use.
    #[inline]
    pub fn cache<K, V, S, F>(&'static self, options: F) -> &'static Cache<K, V, S>
    where
        K: Send + 'static,
        V: Send + 'static,
        S: Send + Sync + 'static,
        F: FnOnce() -> Builder<K, V, S> + 'static,
    {
        let cache = self.slot::<F>().get_or_init(|| match options().build() {
            Ok(cache) => Box::new(cache),
            Err(error) => panic!("cannot memoize `{}`: {error}", self.function),
        });
        let cache = cache.downcast_ref();
        cache.expect("a function and its accessor have the same options")
    }

    #[inline]
    fn slot<F: 'static>(&'static self) -> &'static CacheSlot {
        let mut link = &self.first;
        loop {
            let instance = link.get_or_init(|| self.instance(TypeId::of::<F>(), type_name::<F>()));
            if instance.closure == TypeId::of::<F>() {
                return instance.slot;
            }
            link = &instance.next;
        }
    }

    /// Makes the instance that is to follow those that the site has.
    fn instance(&'static self, closure: TypeId, closure_name: &'static str) -> Instance {
        let scope = scope(closure_name);
        let mut earlier = iter::successors(self.first.get(), |it| it.next.get());
        // All closures of one function have the same name, so an `impl` for one could be another's.
        let is_distinct = !scope.contains("{{closure}}>") && !scope.contains("{{closure}},");
        let shared = earlier.find(|it| self.is_generic && is_distinct && it.scope == scope);
        Instance {
            closure,
            scope,
            slot: shared.map_or_else(|| self.pair(scope), |it| it.slot),
            next: Box::default(),
        }
    }

    /// Takes the slot that the partner has left, or leaves a new one for it.
    fn pair(&'static self, scope: &'static str) -> &'static CacheSlot {
        static UNPAIRED: Mutex<Vec<UnpairedSlot>> = Mutex::new(Vec::new());

        let mut unpaired = UNPAIRED.lock();
        let is_partners = |it: &UnpairedSlot| {
            it.site.id == self.id && it.scope == scope && !ptr::eq(it.site, self)
        };
        if let Some(place) = unpaired.iter().position(is_partners) {
            return unpaired.remove(place).slot;
        }
        let (site, slot) = (self, &*Box::leak(Box::default()));
        unpaired.push(UnpairedSlot { site, scope, slot });
        slot
    }
}

/// What a closure's function is declared in: `app::Shop<u32>` for `app::Shop<u32>::price::{{closure}}`.
fn scope(closure: &'static str) -> &'static str {
    let function = without_generics(closure.trim_end_matches("::{{closure}}"));
    function.rsplit_once("::").map_or("", |(scope, _)| scope)
}

/// `app::user` for `app::user<app::Db<fn() -> u8>, '<'>`.
fn without_generics(function: &str) -> &str {
    let mut depth = 0;
    for (place, character) in function.char_indices().rev() {
        let (before, after) = (&function[..place], &function[place..]);
        match character {
            '<' | '>' if before.ends_with('\'') && after[1..].starts_with('\'') => {}
            '>' if !before.ends_with('-') => depth += 1,
            _ if depth == 0 => break,
            '<' if depth == 1 => return before,
            '<' => depth -= 1,
            _ => {}
        }
    }
    function
}
