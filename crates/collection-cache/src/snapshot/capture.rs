//! Copying a cache's entries out, and writing them as a snapshot.

use std::cmp::Reverse;
use std::io::Write;
use std::iter;

use serde::Serialize;

use super::error::Result;
use super::lifetimes::{Lifetimes, ttl_options};
use super::order::survey;
use super::{body, frame};
use crate::cache::Core;

/// Encodes every entry before it writes any. Returns how many there were.
pub(super) fn capture<K, V>(core: &Core<K, V>, writer: &mut dyn Write) -> Result<usize>
where
    K: Clone + Serialize,
    V: Clone + Serialize,
{
    // The wall clock is read first, so that a delay between the readings can only shorten a TTL.
    let mut encoded = body::preface::<K, V>(ttl_options(&core.rules));
    let (now, preface) = (core.clock.now(), ..encoded.len());

    let mut places = Vec::new();
    let shards = survey(core, |_, entry, meta| {
        let left = Lifetimes::left_of(meta, now);
        (entry.key.clone(), entry.value.clone(), left)
    });
    for (rank, (key, value, left)) in shards.flatten() {
        let start = encoded.len();
        body::put_entry(&mut encoded, (&key, &value, left))?;
        places.push((rank, start..encoded.len()));
    }
    places.sort_unstable_by_key(|&(rank, _)| Reverse(rank));

    let hottest_first = places.iter().map(|(_, at)| &encoded[at.clone()]);
    let pieces = iter::once(&encoded[preface]).chain(hottest_first);
    frame::write(writer, encoded.len(), pieces)?;
    Ok(places.len())
}
