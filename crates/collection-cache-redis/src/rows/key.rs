//! Typed keys, and how a column's value is written in one.
//!
//! A key is `cache:<table>:<columns>:<values>`, all joined by colons. A key with a NULL in it is
//! the empty text: NULLs are not unique, so nothing is ever cached under one.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;

use super::Row;

/// The key of a row, from the `by_...` function that [`#[derive(Row)]`](macro@Row) generates for
/// the primary key. `as_ref` gives its text.
pub struct PrimaryKey<R> {
    text: String,
    row: PhantomData<fn() -> R>,
}

/// The key of an index entry, from the `by_...` function that [`#[derive(Row)]`](macro@Row)
/// generates for a unique index. `as_ref` gives its text.
pub struct UniqueKey<R> {
    text: String,
    /// The key that a row has in the same index.
    of_row: fn(&R) -> KeyText,
}

impl<R: Row> PrimaryKey<R> {
    pub(super) fn of(row: &R) -> Self {
        R::key_for(&row.primary_key())
    }

    pub(super) fn fits(&self, row: &R) -> bool {
        Self::of(row).text == self.text
    }
}

impl<R> UniqueKey<R> {
    pub(super) fn fits(&self, row: &R) -> bool {
        (self.of_row)(row).0 == self.text
    }
}

/// The standard traits, without the bounds on `R` that deriving them would add.
macro_rules! text_like {
    ($key:ident) => {
        impl<R> AsRef<str> for $key<R> {
            fn as_ref(&self) -> &str {
                &self.text
            }
        }

        impl<R> Clone for $key<R> {
            fn clone(&self) -> Self {
                Self {
                    text: self.text.clone(),
                    ..*self
                }
            }
        }

        impl<R> PartialEq for $key<R> {
            fn eq(&self, other: &Self) -> bool {
                self.text == other.text
            }
        }

        impl<R> Eq for $key<R> {}

        impl<R> fmt::Debug for $key<R> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.text.fmt(f)
            }
        }

        impl<R> fmt::Display for $key<R> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.text)
            }
        }
    };
}

text_like!(PrimaryKey);
text_like!(UniqueKey);

/// What a column of type `T` can be looked up by: a `T`, a `&T`, or a borrowed form such as `&str`.
///
/// Implement it for a borrowed form of your own type. The two must serialize alike.
#[diagnostic::on_unimplemented(
    message = "a column of type `{T}` cannot be looked up by `{Self}`",
    label = "expected `{T}`, or a reference to one"
)]
pub trait ColumnValue<T>: Serialize {}

impl<T: Serialize> ColumnValue<T> for T {}
impl<T: Serialize> ColumnValue<T> for &T {}
impl ColumnValue<String> for &str {}
impl ColumnValue<Box<str>> for &str {}
impl ColumnValue<Arc<str>> for &str {}
impl<T: Serialize> ColumnValue<Vec<T>> for &[T] {}

/// A key, as its values are added.
#[derive(Debug)]
pub struct KeyText(String);

impl KeyText {
    /// Starts with the table and the columns.
    pub fn new(prefix: &str) -> Self {
        Self(prefix.to_owned())
    }

    /// Adds a value that nothing can follow.
    pub fn verbatim(self, value: &impl Serialize) -> Self {
        self.add(value, String::push_str)
    }

    /// Adds a value whose colons could be taken for separators.
    pub fn escaped(self, value: &impl Serialize) -> Self {
        self.add(value, push_escaped)
    }

    fn add(mut self, value: &impl Serialize, push: fn(&mut String, &str)) -> Self {
        match text_of(value) {
            Some(text) if !self.0.is_empty() => {
                self.0.push(':');
                push(&mut self.0, &text);
            }
            _ => self.0.clear(),
        }
        self
    }
}

/// The value as JSON, but a string bare; for strings, integers and booleans that is what Go prints.
/// `None` for a NULL, and for what JSON cannot hold.
fn text_of(value: &impl Serialize) -> Option<String> {
    let json = serde_json::to_string(value).ok()?;
    match json.starts_with('"') {
        true => serde_json::from_str(&json).ok(),
        false => (json != "null").then_some(json),
    }
}

/// A colon becomes `%3A`. A percent sign becomes `%25`, but only where it would read as one of
/// these two escapes, so that `50%` keeps go-zero's key.
fn push_escaped(key: &mut String, text: &str) {
    for (at, character) in text.char_indices() {
        match character {
            ':' => key.push_str("%3A"),
            '%' if matches!(text.get(at + 1..at + 3), Some("3A" | "25")) => key.push_str("%25"),
            _ => key.push(character),
        }
    }
}

/// Completes the key of a row.
pub fn primary<R>(key: KeyText) -> PrimaryKey<R> {
    PrimaryKey {
        text: key.0,
        row: PhantomData,
    }
}

/// Completes the key of an index entry.
pub fn unique<R>(key: KeyText, of_row: fn(&R) -> KeyText) -> UniqueKey<R> {
    UniqueKey {
        text: key.0,
        of_row,
    }
}

/// Completes the keys that have no NULL.
pub fn all(keys: impl IntoIterator<Item = KeyText>) -> Vec<String> {
    let texts = keys.into_iter().map(|key| key.0);
    texts.filter(|text| !text.is_empty()).collect()
}
