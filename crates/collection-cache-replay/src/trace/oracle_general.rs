//! Reads libCacheSim's oracleGeneral format. A record is a `u32` time, a `u64` key, a `u32` size and
//! the `i64` position of the key's next request, all little-endian.

use std::io::Read;

use anyhow::{Result, ensure};

use super::collector::{Collector, Event, Key};
use super::rejection::{Rejection::BadRow, RowResult};
use super::selection::{Selection, find_column};
use super::source::ByteStream;

const RECORD: usize = 24;
const COLUMNS: [&str; 3] = ["time", "key", "size"];

/// How many bytes are read at once.
const BLOCK: u64 = 1024 * RECORD as u64;

/// The format has no magic number. What sets it apart from text and from other binary files is that
/// each record ends with a position, or with one of the two marks for "never again".
pub(super) fn is_plausible(start: &[u8]) -> bool {
    let (records, rest) = start.as_chunks::<RECORD>();
    let ends_well = |record: &[u8; RECORD]| {
        let next = i64::from_le_bytes(bytes_at(record, 16));
        matches!(next, -1 | i64::MAX) || (1..1 << 36).contains(&next)
    };
    let is_enough = records.len() > 1 || (records.len() == 1 && rest.is_empty());
    is_enough && records.iter().all(ends_well)
}

pub(super) fn read(start: &[u8], mut input: ByteStream<'_>, into: &mut Collector) -> Result<()> {
    ensure!(
        start.len() < RECORD || start.contains(&0),
        "it is text, and not oracleGeneral; check --input-format"
    );
    let mut selection = Selection::new(Some("key"), &into.options, |it| find_column(&COLUMNS, it))?;
    into.note(selection.summary("oracleGeneral", &COLUMNS, "record"));
    // The options that name columns work on text, which takes longer to make than all the rest.
    let needs_text = into.options.columns().next().is_some() || into.options.time_unit.is_some();

    let (mut block, mut number) = (Vec::new(), 0);
    while into.wanted() > 0 && input.by_ref().take(BLOCK).read_to_end(&mut block)? > 0 {
        into.prefetch(block.as_chunks().0.iter().map(key_of));
        for record in block.chunks(RECORD) {
            number += 1;
            if number > into.options.skip && into.wanted() > 0 {
                let result = add(record, needs_text.then_some(&mut selection), into);
                result.or_else(|rejection| into.reject(rejection, number))?;
            }
        }
        block.clear();
    }
    selection.finish(into)
}

#[inline]
fn add(record: &[u8], selection: Option<&mut Selection>, collector: &mut Collector) -> RowResult {
    let cut_short = || BadRow(format!("its record has {} of {RECORD} bytes", record.len()));
    let record = record.as_array().ok_or_else(cut_short)?;
    let time = u64::from(u32::from_le_bytes(bytes_at(record, 0)));
    let key = key_of(record);
    let size = u64::from(u32::from_le_bytes(bytes_at(record, 12)));
    let mut event = Event::default();
    if let Some(selection) = selection {
        let values = [time, key, size].map(|it| it.to_string());
        return selection.add(event.operation, b"", |at| values[at].as_bytes(), collector);
    }
    event.size = Some(size);
    event.time = collector.options.needs_times.then_some(time * 1_000_000);
    collector.push(Key::Number(key), event)
}

fn key_of(record: &[u8; RECORD]) -> u64 {
    u64::from_le_bytes(bytes_at(record, 4))
}

fn bytes_at<const N: usize>(record: &[u8; RECORD], offset: usize) -> [u8; N] {
    std::array::from_fn(|at| record[offset + at])
}
