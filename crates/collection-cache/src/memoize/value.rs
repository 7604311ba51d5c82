//! Finds the type to store in a function's return type, whatever alias that goes by.
//!
//! One trait cannot say "`V` for an `Option<V>`, and otherwise the type itself", as the two overlap.
//! But an inherent constant hides a trait's constant of the same name. So for a concrete `R`,
//! `Layers::<R>::FALLIBLE` and `OPTIONAL` tell its shape, and they select an `impl` of [`Returned`].

use std::marker::PhantomData;

/// Has a constant that is `true` for each layer that `R` has around its value.
#[derive(Debug)]
pub struct Layers<R>(PhantomData<R>);

impl<V, E> Layers<Result<V, E>> {
    pub const FALLIBLE: bool = true;
}

impl<V> Layers<Option<V>> {
    pub const OPTIONAL: bool = true;
}

impl<V, E> Layers<Result<Option<V>, E>> {
    pub const OPTIONAL: bool = true;
}

/// Gives the constants that a [`Layers`] does not have itself.
pub trait NoLayer {
    const FALLIBLE: bool = false;
    const OPTIONAL: bool = false;
}

impl<R> NoLayer for Layers<R> {}

/// A return type with these layers around its `Value`.
pub trait Returned<const FALLIBLE: bool, const OPTIONAL: bool> {
    type Value;
}

impl<V> Returned<false, false> for V {
    type Value = V;
}

impl<V> Returned<false, true> for Option<V> {
    type Value = V;
}

impl<V, E> Returned<true, false> for Result<V, E> {
    type Value = V;
}

impl<V, E> Returned<true, true> for Result<Option<V>, E> {
    type Value = V;
}
