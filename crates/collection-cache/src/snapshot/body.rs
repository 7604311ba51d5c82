//! A snapshot's body: when it was saved, of which types and under which TTL, then the entries from the hottest.

use std::any::type_name;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use timing_wheel::Clock;

use super::codec::{decode, encode};
use super::error::{Fault, Result, SnapshotErrorKind};
use super::lifetimes::{Lifetimes, TtlOptions};
use super::wire::{Input, put_number, put_run};

/// By how many nanoseconds the saver's wall clock may be ahead of the loader's.
const CLOCK_SKEW: u128 = Duration::from_secs(60).as_nanos();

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

/// Adding one turns "never" into 0, which takes one byte.
fn put_nanos(out: &mut Vec<u8>, nanos: u64) {
    put_number(out, nanos.wrapping_add(1));
}

fn read_nanos(input: &mut Input<'_>) -> Result<u64> {
    Ok(input.number()?.wrapping_sub(1))
}

/// The start of a body that is saved now.
pub(super) fn preface<K, V>((ttl, has_ttl_by): TtlOptions) -> Vec<u8> {
    let mut out = date().to_le_bytes().to_vec();
    put_run(&mut out, short_name::<K>().as_bytes());
    put_run(&mut out, short_name::<V>().as_bytes());
    put_nanos(&mut out, ttl);
    put_number(&mut out, has_ttl_by.into());
    out
}

pub(super) fn put_entry<K: Serialize, V: Serialize>(
    out: &mut Vec<u8>,
    (key, value, left): (&K, &V, Lifetimes),
) -> Result {
    for nanos in [left.ttl, left.idle, left.refresh] {
        put_nanos(out, nanos);
    }
    let failed = |role, why| Fault::refused(format_args!("a {role} cannot be serialized: {why}"));
    encode(out, key).map_err(|why| failed("key", why))?;
    encode(out, value).map_err(|why| failed("value", why))
}

/// Reads a body's entries, from the hottest.
pub(super) struct Entries<'a> {
    input: Input<'a>,
    /// The nanoseconds since the save. If the wall clock is too far behind to tell, they are [`Clock::NEVER`].
    pub(super) age: u64,
    /// The saver's options, which version 1 does not record.
    pub(super) saved_under: Option<TtlOptions>,
    /// The names of the types that the keys and the values were saved as, and whether each is that of the cache's. A
    /// different name is no error, but the data must then fit exactly.
    types: [(&'a str, bool); 2],
}

impl<'a> Entries<'a> {
    pub(super) fn open<K, V>(version: u32, body: &'a [u8]) -> Result<Self> {
        let mut input = Input(body);
        let (now, saved_at) = (date(), u128::from_le_bytes(input.array()?));
        let mut age = u64::try_from(now.saturating_sub(saved_at)).unwrap_or(Clock::NEVER);
        let mut saved_as = |ours| input.text().map(|name| (name, name == ours));
        let types = [saved_as(short_name::<K>())?, saved_as(short_name::<V>())?];
        let mut saved_under = None;
        if version > 1 {
            saved_under = Some((read_nanos(&mut input)?, input.number()? != 0));
            if saved_at > now + CLOCK_SKEW {
                age = Clock::NEVER;
            }
        }
        Ok(Self {
            input,
            age,
            saved_under,
            types,
        })
    }

    pub(super) fn next<K, V>(&mut self) -> Result<Option<(K, V, Lifetimes)>>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        let input = &mut self.input;
        if input.0.is_empty() {
            return Ok(None);
        }
        let left = Lifetimes {
            ttl: read_nanos(input)?,
            idle: read_nanos(input)?,
            refresh: read_nanos(input)?,
        };
        let key = self.read("key", self.types[0])?;
        Ok(Some((key, self.read("value", self.types[1])?, left)))
    }

    fn read<T>(&mut self, role: &str, (saved_as, is_same): (&str, bool)) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
    {
        // The version that records the saver's options also records skipped fields.
        let decoded = decode(self.input.run()?, is_same, self.saved_under.is_some());
        decoded.map_err(|why| match why.0 {
            SnapshotErrorKind::WrongType => Fault::refused(format_args!(
                "it holds the wrong type: a {role} saved as `{}` cannot be read as `{}`: {why}",
                saved_as.escape_debug(),
                short_name::<T>(),
            )),
            _ => why,
        })
    }
}
