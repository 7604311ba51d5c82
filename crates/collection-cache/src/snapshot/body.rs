//! A snapshot's body: when it was saved and of which types, then the entries from the hottest.

use std::any::type_name;
use std::marker::PhantomData;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use timing_wheel::Clock;

use super::codec::{Fit, decode, encode};
use super::error::Problem;
use super::fault::Fault;
use super::lifetimes::Lifetimes;
use super::wire::{Input, put_number, put_run};

/// Nanoseconds since 1970 by the wall clock, the only one that outlasts a process.
fn date() -> u128 {
    let since = SystemTime::UNIX_EPOCH.elapsed();
    since.unwrap_or(Duration::ZERO).as_nanos()
}

/// A type's name without its modules, which change when it moves: `Option<User>`.
fn short_name<T>() -> String {
    let is_in_word = |it: char| it.is_alphanumeric() || it == '_';
    let mut pieces = type_name::<T>().rsplit("::");
    let last = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(last, |tail, piece| {
        piece.trim_end_matches(is_in_word).to_owned() + &tail
    })
}

/// The start of a body that is saved now.
pub(super) fn preface<K, V>() -> Vec<u8> {
    let mut out = date().to_le_bytes().to_vec();
    put_run(&mut out, short_name::<K>().as_bytes());
    put_run(&mut out, short_name::<V>().as_bytes());
    out
}

pub(super) fn put_entry<K: Serialize, V: Serialize>(
    out: &mut Vec<u8>,
    (key, value, left): (&K, &V, Lifetimes),
) -> Result<(), Problem> {
    for nanos in [left.ttl, left.idle, left.refresh] {
        // Adding one turns "never" into 0, which takes one byte.
        put_number(out, nanos.wrapping_add(1));
    }
    let failed =
        |role, fault| Problem::Unserializable(format!("a {role} cannot be serialized: {fault}"));
    encode(out, key).map_err(|fault| failed("key", fault))?;
    encode(out, value).map_err(|fault| failed("value", fault))
}

/// Reads a body's entries, from the hottest.
pub(super) struct Entries<'a, K, V> {
    input: Input<'a>,
    saved_at: u128,
    keys: Column<'a, K>,
    values: Column<'a, V>,
}

impl<'a, K: DeserializeOwned, V: DeserializeOwned> Entries<'a, K, V> {
    pub(super) fn open(body: &'a [u8]) -> Result<Self, Problem> {
        let mut input = Input(body);
        Ok(Self {
            saved_at: u128::from_le_bytes(input.array().map_err(Problem::damaged)?),
            keys: Column::open("key", &mut input)?,
            values: Column::open("value", &mut input)?,
            input,
        })
    }

    /// The nanoseconds since the save, or zero if the wall clock has gone back.
    pub(super) fn age(&self) -> u64 {
        let age = date().saturating_sub(self.saved_at);
        age.try_into().unwrap_or(Clock::NEVER)
    }

    pub(super) fn next(&mut self) -> Result<Option<(K, V, Lifetimes)>, Problem> {
        if self.input.0.is_empty() {
            return Ok(None);
        }
        let mut nanos = || match self.input.number() {
            Ok(number) => Ok(number.wrapping_sub(1)),
            Err(fault) => Err(Problem::damaged(fault)),
        };
        let left = Lifetimes {
            ttl: nanos()?,
            idle: nanos()?,
            refresh: nanos()?,
        };
        let key = self.keys.read(&mut self.input)?;
        Ok(Some((key, self.values.read(&mut self.input)?, left)))
    }
}

/// Decodes either the keys or the values. The name of the type that they were saved as decides only how
/// closely they must fit the cache's type. A different name is no error.
struct Column<'a, T> {
    role: &'static str,
    saved_as: &'a str,
    fit: Fit,
    read_as: PhantomData<T>,
}

impl<'a, T: DeserializeOwned> Column<'a, T> {
    fn open(role: &'static str, input: &mut Input<'a>) -> Result<Self, Problem> {
        let saved_as = input.text().map_err(Problem::damaged)?;
        let is_namesake = saved_as == short_name::<T>();
        Ok(Self {
            role,
            saved_as,
            fit: if is_namesake {
                Fit::Evolved
            } else {
                Fit::Exact
            },
            read_as: PhantomData,
        })
    }

    fn read(&self, input: &mut Input<'_>) -> Result<T, Problem> {
        let value = input.run().and_then(|bytes| decode(bytes, self.fit));
        value.map_err(|fault| match fault {
            Fault::Malformed(how) => Problem::damaged(how),
            Fault::Refused(why) => Problem::WrongType(format!(
                "a {} saved as `{}` cannot be read as `{}`: {why}",
                self.role,
                self.saved_as.escape_debug(),
                short_name::<T>(),
            )),
        })
    }
}
