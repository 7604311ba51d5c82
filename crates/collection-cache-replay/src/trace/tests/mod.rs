mod compression;
mod logs;
mod misreading;
mod selection;
mod text;

use std::io::Write;
use std::num::NonZeroUsize;

use flate2::{Compression, write::GzEncoder};

use super::*;

fn named(name: &str) -> ReadOptions {
    ReadOptions {
        key: vec![TraceColumn::Name(name.to_owned())],
        ..ReadOptions::default()
    }
}

fn numbered(number: usize) -> ReadOptions {
    ReadOptions {
        key: vec![TraceColumn::Number(NonZeroUsize::new(number).unwrap())],
        ..ReadOptions::default()
    }
}

fn read(input: impl AsRef<[u8]>, options: &ReadOptions) -> Trace {
    Trace::read("test", input.as_ref(), options).unwrap()
}

#[track_caller]
fn assert_refused(input: impl Read, options: &ReadOptions, expected: &str) {
    let message = format!("{:#}", Trace::read("test", input, options).unwrap_err());
    assert!(message.contains(expected), "{message}");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Adds a `--where` for each `COLUMN=VALUE`.
fn filtered(mut options: ReadOptions, conditions: &[&str]) -> ReadOptions {
    for condition in conditions {
        let (column, value) = condition.split_once('=').unwrap();
        let name = TraceColumn::Name(column.to_owned());
        options.conditions.push(Condition {
            column: column.parse().map_or(name, TraceColumn::Number),
            value: value.to_owned(),
        });
    }
    options
}

fn as_format(format: TraceFormat) -> ReadOptions {
    ReadOptions {
        format: Some(format),
        ..ReadOptions::default()
    }
}
