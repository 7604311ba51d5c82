//! Copying a cache's entries out, and encoding them.

use std::cmp::Reverse;
use std::io::{self, Write};
use std::iter;
use std::ops::Range;

use serde::Serialize;

use super::error::Problem;
use super::lifetimes::Lifetimes;
use super::order::{Rank, survey};
use super::{body, frame};
use crate::engine::Engine;

/// A snapshot that is ready to be written.
pub(super) struct Capture {
    preface: Vec<u8>,
    /// The entries as they were encoded, shard after shard.
    encoded: Vec<u8>,
    /// Where each entry is in `encoded`, from the last to be evicted to the first.
    places: Vec<(Rank, Range<usize>)>,
}

impl Capture {
    pub(super) fn of<K, V>(engine: &Engine<K, V>) -> Result<Self, Problem>
    where
        K: Clone + Serialize,
        V: Clone + Serialize,
    {
        // The wall clock is read first, so that a delay between the readings can only shorten a TTL.
        let preface = body::preface::<K, V>();
        let now = engine.cx.clock.now();

        let (mut encoded, mut places) = (Vec::new(), Vec::new());
        let shards = survey(engine, |_, entry, meta| {
            let left = Lifetimes::left_of(meta, now);
            (entry.key.clone(), entry.value.clone(), left)
        });
        for (rank, (key, value, left)) in shards.flatten() {
            let start = encoded.len();
            body::put_entry(&mut encoded, (&key, &value, left))?;
            places.push((rank, start..encoded.len()));
        }
        places.sort_unstable_by_key(|&(rank, _)| Reverse(rank));
        Ok(Self {
            preface,
            encoded,
            places,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.places.len()
    }

    pub(super) fn write(&self, writer: &mut dyn Write) -> io::Result<()> {
        let entries = self.places.iter().map(|(_, at)| &self.encoded[at.clone()]);
        let pieces = iter::once(&self.preface[..]).chain(entries);
        frame::write(writer, self.preface.len() + self.encoded.len(), pieces)
    }
}
