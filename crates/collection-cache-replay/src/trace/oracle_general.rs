//! Reads libCacheSim's oracleGeneral format. A record is a `u32` time, a `u64` key, a `u32` size and
//! the `i64` position of the key's next request, all little-endian.

use std::io::{BufReader, Read};

use anyhow::{Context, Result, ensure};

use super::collector::Collector;
use super::options::ReadOptions;
use super::selection::Selection;
use super::source::ByteStream;

const FORMAT: &str = "libCacheSim's oracleGeneral";
const RECORD: usize = 24;
const COLUMNS: [&str; 3] = ["time", "key", "size"];
const KEY: usize = 1;
const SIZE: usize = 2;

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

pub(super) fn read(
    start: &[u8],
    input: ByteStream<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let selection = Selection::among(&COLUMNS, KEY, Some(SIZE), options);
    let mut selection = selection.with_context(|| format!("read as {FORMAT}"))?;
    let lookup = format!("the {} of each record", selection.key_names(&COLUMNS));
    collector.describe(FORMAT, &lookup);
    if options.format.is_none() && !is_plausible(start) {
        collector.warnings.push(format!(
            "it is named as {FORMAT}, but its records do not end with the position of the next \
             request; if the format is right, pass --input-format oracle-general"
        ));
    }
    ensure!(
        start.len() < RECORD || start.contains(&0),
        "it is text, and not {FORMAT}; check --input-format"
    );

    let mut input = BufReader::with_capacity(1 << 16, input);
    let mut bytes = Vec::with_capacity(RECORD);
    let mut digits = [itoa::Buffer::new(); 3];
    for number in 1.. {
        bytes.clear();
        let mut next_record = input.by_ref().take(RECORD as u64);
        if collector.is_full() || next_record.read_to_end(&mut bytes)? == 0 {
            break;
        }
        let Some(record) = bytes.as_array() else {
            ensure!(
                options.skip_bad_rows,
                "read as {FORMAT}: record {number} is cut short, at {} of {RECORD} bytes; \
                 pass --skip-bad-rows to leave it out",
                bytes.len()
            );
            collector.omit("records that are cut short", number);
            break;
        };
        if number > options.skip {
            let [time, key, size] = &mut digits;
            let values = [
                time.format(u32::from_le_bytes(bytes_at(record, 0))),
                key.format(u64::from_le_bytes(bytes_at(record, 4))),
                size.format(u32::from_le_bytes(bytes_at(record, 12))),
            ];
            let omission = selection.add(number, b"", |at| values[at].as_bytes(), collector)?;
            collector.omit(omission, number);
        }
    }
    selection.finish(collector)
}

fn bytes_at<const N: usize>(record: &[u8; RECORD], offset: usize) -> [u8; N] {
    std::array::from_fn(|at| record[offset + at])
}
