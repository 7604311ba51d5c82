//! Chooses the key of an argument that is a pattern, as in `Path(id): Path<u64>`.
//!
//! If the argument's type can be a key, it is. Otherwise the names that the pattern binds are. Only
//! the compiler can tell which, so the macro writes code for both, and [`Whole`] selects an `impl` of
//! [`Pattern`] in the way that `value.rs` describes. Each `impl` asks only for the bounds of its own
//! case.

use std::hash::Hash;
use std::marker::PhantomData;

use super::opaque::OpaqueKey;

/// Has a constant `IS_KEY` that is `true` if `T` can be a key.
#[derive(Debug)]
pub struct Whole<T>(PhantomData<T>);

impl<T: Clone + Hash + Eq> Whole<T> {
    pub const IS_KEY: bool = true;
}

/// Gives the constant that a [`Whole`] does not have itself.
pub trait NoKey {
    const IS_KEY: bool = false;
}

impl<T> NoKey for Whole<T> {}

/// Says that the signature shows the type of the names, which is `N`.
#[derive(Debug)]
pub struct Written<N: ?Sized>(PhantomData<N>);

/// Says that the signature does not show the type of the names.
#[derive(Debug)]
pub struct Unwritten;

/// A pattern for a `T`. `Names` is [`Written`] or [`Unwritten`].
#[derive(Debug)]
pub struct Pattern<const IS_WHOLE: bool, T, Names>(PhantomData<(T, Names)>);

/// Gives the type that the cache stores for a [`Pattern`].
pub trait PatternKey {
    type Key;
}

impl<T, Names> PatternKey for Pattern<true, T, Names> {
    type Key = T;
}

impl<T, N> PatternKey for Pattern<false, T, Written<N>> {
    type Key = N;
}

impl<T> PatternKey for Pattern<false, T, Unwritten> {
    type Key = OpaqueKey;
}

impl<const IS_WHOLE: bool, T, Names> Pattern<IS_WHOLE, T, Names> {
    /// The macro's code calls `key_of_whole` if this is true, and `key_of_names` if not.
    pub const IS_WHOLE: bool = IS_WHOLE;
}

impl<T, Names> Pattern<true, T, Names> {
    #[inline]
    pub fn key_of_whole(argument: T) -> T {
        argument
    }

    pub fn key_of_names<N>(_: N) -> T {
        unreachable!("the whole argument is the key")
    }

    /// Copies of the names, for the function's body.
    pub fn names<N>(key: &T, destructure: fn(T) -> N) -> N
    where
        T: Clone,
    {
        destructure(key.clone())
    }
}

impl<T, N> Pattern<false, T, Written<N>> {
    pub fn key_of_whole(_: T) -> N {
        unreachable!("the names are the key")
    }

    #[inline]
    pub fn key_of_names(names: N) -> N {
        names
    }

    pub fn names(key: &N, _: fn(T) -> N) -> N
    where
        N: Clone,
    {
        key.clone()
    }
}

impl<T> Pattern<false, T, Unwritten> {
    pub fn key_of_whole(_: T) -> OpaqueKey {
        unreachable!("the names are the key")
    }

    pub fn key_of_names<N: Hash + Eq + Send + Sync + 'static>(names: N) -> OpaqueKey {
        OpaqueKey::new(names)
    }

    pub fn names<N: Clone + 'static>(key: &OpaqueKey, _: fn(T) -> N) -> N {
        let names = key.downcast::<N>();
        names.expect("the key was made of these names").clone()
    }
}
