//! Looks up a key by references to a function's arguments, so that a hit copies none of them.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use equivalent::Equivalent;

/// What an argument must be, behind any references, to be part of a key.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a memoized function's key",
    label = "this must be `Clone`, `Hash` and `Eq`",
    note = "derive those, or take a wrapper apart in the signature, as in `Path(id): Path<u64>`",
    note = "name the argument in `skip(..)` only if all of its values may share one result"
)]
pub trait Argument {}

#[diagnostic::do_not_recommend]
impl<T: Hash + Eq + ToOwned + ?Sized> Argument for T {}

/// Does nothing but bring up `Argument`'s message, at the argument that cannot be part of a key.
pub fn argument<T: Argument + ?Sized>(value: &T) -> &T {
    value
}

/// Checks that the name in `W(name): W<T>` is a `T`.
#[diagnostic::on_unimplemented(
    message = "this pattern binds `{Self}`, but its type's argument is `{T}`",
    note = "to have what it binds in the key, write the type as an alias without arguments",
    note = "to have the whole argument there, give it a plain name and take it apart in the body"
)]
pub trait Held<T> {
    fn held(self) -> T;
}

impl<T> Held<T> for T {
    fn held(self) -> T {
        self
    }
}

/// References to arguments, in the shape of the key that they stand for.
pub trait BorrowedKey {
    type Owned: Hash;

    /// Hashes as the owned key does.
    fn hash_key(&self, state: &mut impl Hasher);

    fn matches(&self, key: &Self::Owned) -> bool;

    fn owned(&self) -> Self::Owned;
}

impl<T: Hash + Eq + ToOwned<Owned: Hash> + ?Sized> BorrowedKey for &T {
    type Owned = T::Owned;

    fn hash_key(&self, state: &mut impl Hasher) {
        T::hash(self, state);
    }

    fn matches(&self, key: &T::Owned) -> bool {
        **self == *key.borrow()
    }

    fn owned(&self) -> T::Owned {
        T::to_owned(self)
    }
}

impl<B: BorrowedKey> BorrowedKey for Option<B> {
    type Owned = Option<B::Owned>;

    fn hash_key(&self, state: &mut impl Hasher) {
        self.as_ref().map(HashAsOwned).hash(state);
    }

    #[inline]
    fn matches(&self, key: &Self::Owned) -> bool {
        match (self, key) {
            (Some(borrowed), Some(key)) => borrowed.matches(key),
            _ => self.is_none() && key.is_none(),
        }
    }

    fn owned(&self) -> Self::Owned {
        self.as_ref().map(B::owned)
    }
}

impl<B: BorrowedKey> BorrowedKey for Vec<B> {
    type Owned = Vec<B::Owned>;

    /// A slice of integers is hashed as one run of bytes, which hashing each in turn would not match.
    fn hash_key(&self, state: &mut impl Hasher) {
        self.owned().hash(state);
    }

    fn matches(&self, key: &Self::Owned) -> bool {
        self.len() == key.len() && self.iter().zip(key).all(|(it, key)| it.matches(key))
    }

    fn owned(&self) -> Self::Owned {
        self.iter().map(B::owned).collect()
    }
}

struct HashAsOwned<'a, B>(&'a B);

impl<B: BorrowedKey> Hash for HashAsOwned<'_, B> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash_key(state);
    }
}

/// A `BorrowedKey` for `K`, as `get_or_fetch` takes it.
#[derive(Debug)]
pub struct CompositeKey<B, K>(pub(super) B, PhantomData<fn() -> K>);

impl<B: BorrowedKey<Owned = K>, K> CompositeKey<B, K> {
    pub fn new(borrowed: B) -> Self {
        Self(borrowed, PhantomData)
    }
}

impl<B: Clone, K> Clone for CompositeKey<B, K> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<B: BorrowedKey, K> Hash for CompositeKey<B, K> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash_key(state);
    }
}

impl<B: BorrowedKey<Owned = K>, K> Equivalent<K> for CompositeKey<B, K> {
    fn equivalent(&self, key: &K) -> bool {
        self.0.matches(key)
    }
}

/// The orphan rule forbids one `impl From<CompositeKey<B, K>> for K`, so each shape has its own.
macro_rules! convert_to {
    ($key:ty, $($part:ident),+) => {
        impl<B: BorrowedKey<Owned = $key>, $($part),+> From<CompositeKey<B, $key>> for $key {
            fn from(key: CompositeKey<B, $key>) -> Self {
                key.0.owned()
            }
        }
    };
}

convert_to!(Option<T>, T);
convert_to!(Vec<T>, T);

/// Covers each tuple that has the parts in brackets and one or more of those that follow.
macro_rules! tuples {
    ([$($done:tt)*]) => {};
    ([$($done:tt)*] $next:ident $place:tt $($rest:tt)*) => {
        tuples!(@one $($done)* $next $place);
        tuples!([$($done)* $next $place] $($rest)*);
    };
    (@one $($part:ident $place:tt)+) => {
        impl<$($part: BorrowedKey),+> BorrowedKey for ($($part,)+) {
            type Owned = ($($part::Owned,)+);

            fn hash_key(&self, state: &mut impl Hasher) {
                ($(HashAsOwned(&self.$place),)+).hash(state);
            }

            fn matches(&self, key: &Self::Owned) -> bool {
                $(self.$place.matches(&key.$place))&&+
            }

            fn owned(&self) -> Self::Owned {
                ($(self.$place.owned(),)+)
            }
        }

        convert_to!(($($part,)+), $($part),+);
    };
}

tuples!([] T0 0 T1 1 T2 2 T3 3 T4 4 T5 5 T6 6 T7 7 T8 8 T9 9 T10 10 T11 11);
