//! A part of a key whose type the macro cannot write, as it sees only the function's signature.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::key::{BorrowedKey, CompositeKey};

/// A value of any type that can be a key. It hashes and compares as that value does.
#[derive(Clone)]
pub struct OpaqueKey(Arc<dyn AnyKey>);

trait AnyKey: Any + Send + Sync {
    fn hash_any(&self, state: &mut dyn Hasher);

    fn equals(&self, other: &OpaqueKey) -> bool;
}

impl<T: Hash + Eq + Send + Sync + 'static> AnyKey for T {
    fn hash_any(&self, mut state: &mut dyn Hasher) {
        self.hash(&mut state);
    }

    fn equals(&self, other: &OpaqueKey) -> bool {
        <dyn Any>::downcast_ref(&*other.0) == Some(self)
    }
}

impl Hash for OpaqueKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (*self.0).hash_any(state);
    }
}

impl PartialEq for OpaqueKey {
    fn eq(&self, other: &Self) -> bool {
        (*self.0).equals(other)
    }
}

impl Eq for OpaqueKey {}

impl fmt::Debug for OpaqueKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OpaqueKey").finish_non_exhaustive()
    }
}

/// A reference with which to look up an [`OpaqueKey`].
#[derive(Clone, Debug)]
pub struct OpaqueRef<'a, T>(&'a T);

impl<'a, T: Clone + Hash + Eq + Send + Sync + 'static> OpaqueRef<'a, T> {
    pub fn new(value: &'a T) -> Self {
        Self(value)
    }
}

impl<T: Clone + Hash + Eq + Send + Sync + 'static> BorrowedKey for OpaqueRef<'_, T> {
    type Owned = OpaqueKey;

    fn hash_key(&self, state: &mut impl Hasher) {
        T::hash_any(self.0, state);
    }

    fn matches(&self, key: &OpaqueKey) -> bool {
        T::equals(self.0, key)
    }

    fn owned(&self) -> OpaqueKey {
        OpaqueKey(Arc::new(self.0.clone()))
    }
}

impl<B: BorrowedKey<Owned = Self>> From<CompositeKey<B, Self>> for OpaqueKey {
    fn from(key: CompositeKey<B, Self>) -> Self {
        key.0.owned()
    }
}
