//! Typed keys, and how a column's value is written in one.
//!
//! A key is `cache:<table>:<columns>:<values>`, all joined by colons. A key with a NULL in it is
//! the empty text: NULLs are not unique, so nothing is ever cached under one.
//!
//! goctl's keys escape nothing, so `("a:b", "c")` and `("a", "b:c")` have the same text. Such a key
//! also remembers where its values start, so that a lookup can tell the two rows apart.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;

use super::Row;
use super::go_format::format_as_go;

/// The key of a row, from the `by_...` function that [`#[derive(Row)]`](macro@Row) generates for
/// the primary key. `as_ref` gives its text.
pub struct PrimaryKey<R> {
    key: KeyText,
    row: PhantomData<fn() -> R>,
}

/// The key of an index entry, from the `by_...` function that [`#[derive(Row)]`](macro@Row)
/// generates for a unique index. `as_ref` gives its text.
pub struct UniqueKey<R> {
    key: KeyText,
    /// The key that a row has in the same index.
    of_row: fn(&R) -> KeyText,
}

impl<R: Row> PrimaryKey<R> {
    pub(super) fn of(row: &R) -> Self {
        R::key_for(&row.primary_key())
    }

    /// Whether `row` has exactly the values that this key was made of.
    pub(super) fn matches(&self, row: &R) -> bool {
        Self::of(row).key == self.key
    }

    /// The key without its row type. It is equal only for equal values, which its text may not be.
    pub(super) fn untyped(&self) -> &KeyText {
        &self.key
    }
}

impl<R> UniqueKey<R> {
    /// Whether `row` has exactly the values that this key was made of.
    pub(super) fn matches(&self, row: &R) -> bool {
        (self.of_row)(row) == self.key
    }
}

/// Implements the standard traits, without the bounds on `R` that deriving them would add.
macro_rules! text_like {
    ($key:ident) => {
        impl<R> AsRef<str> for $key<R> {
            fn as_ref(&self) -> &str {
                &self.key.text
            }
        }

        impl<R> Clone for $key<R> {
            fn clone(&self) -> Self {
                Self {
                    key: self.key.clone(),
                    ..*self
                }
            }
        }

        impl<R> PartialEq for $key<R> {
            fn eq(&self, other: &Self) -> bool {
                self.key.text == other.key.text
            }
        }

        impl<R> Eq for $key<R> {}

        impl<R> fmt::Debug for $key<R> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.key.text.fmt(f)
            }
        }

        impl<R> fmt::Display for $key<R> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.key.text)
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
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct KeyText {
    text: String,
    /// Where in `text` each of goctl's values ends, if another follows it.
    value_ends: Vec<usize>,
}

impl KeyText {
    /// Starts with the table and the columns.
    pub fn new(prefix: &str) -> Self {
        Self {
            text: prefix.to_owned(),
            value_ends: Vec::new(),
        }
    }

    /// Adds a value that nothing can follow.
    pub fn verbatim(self, value: &impl Serialize) -> Self {
        self.add(text_of(value), String::push_str)
    }

    /// Adds a value whose colons could be taken for separators.
    pub fn escaped(self, value: &impl Serialize) -> Self {
        self.add(text_of(value), push_escaped)
    }

    /// Adds a value as goctl's models write it.
    pub fn goctl(self, value: &impl Serialize) -> Self {
        self.add(format_as_go(value), String::push_str)
    }

    /// Notes that a value of goctl's ends here, and another follows.
    pub fn end_value(mut self) -> Self {
        self.value_ends.push(self.text.len());
        self
    }

    fn add(mut self, value: Option<String>, push: fn(&mut String, &str)) -> Self {
        match value {
            Some(value) if !self.text.is_empty() => {
                self.text.push(':');
                push(&mut self.text, &value);
            }
            _ => self.text.clear(),
        }
        self
    }
}

/// Writes the value as JSON, but a string without quotes or escapes. The result is `None` for a
/// NULL, and for what JSON cannot hold.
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
        key,
        row: PhantomData,
    }
}

/// Completes the key of an index entry.
pub fn unique<R>(key: KeyText, of_row: fn(&R) -> KeyText) -> UniqueKey<R> {
    UniqueKey { key, of_row }
}

/// Completes the keys that have no NULL.
pub fn all(keys: impl IntoIterator<Item = KeyText>) -> Vec<String> {
    let texts = keys.into_iter().map(|key| key.text);
    texts.filter(|text| !text.is_empty()).collect()
}
