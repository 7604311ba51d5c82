//! What the user says about a file.

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::ensure;
use clap::Parser;
use encoding_rs::Encoding;

use super::time;
use crate::limit::{parse_bytes, parse_count};

/// How to read a file. By default its format is detected.
#[derive(Debug, Clone, Parser)]
#[command(next_help_heading = "Reading a trace")]
pub struct ReadOptions {
    /// What kind of file it is [default: detected]
    #[arg(long = "input-format", id = "input_format", value_name = "FORMAT")]
    pub format: Option<TraceFormat>,

    /// The column that holds the keys, by name or by number from 1; in JSON, a field such as
    /// request.key. If repeated, the columns together are the key
    #[arg(short = 'c', long = "column", value_name = "COLUMN", value_parser = column)]
    pub key: Vec<TraceColumn>,

    /// The column that holds each value's size in bytes; access logs and oracleGeneral have one
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    pub size: Option<TraceColumn>,

    /// The column that says how many requests each row stands for
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    pub count: Option<TraceColumn>,

    /// The column that holds what each request costs if it misses, such as its duration. It adds
    /// cost-aware and gdsf to --caches, and the advice goes by the cost saved
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    pub cost: Option<TraceColumn>,

    /// The column that says when each request came; logs and oracleGeneral have one
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    pub time: Option<TraceColumn>,

    /// What a time that is a number counts, such as ms or 100ns [default: seconds, or the unit of
    /// a Unix time]
    #[arg(long, value_name = "UNIT", value_parser = time::parse_unit)]
    pub time_unit: Option<Duration>,

    /// Whether the trace must have times, as it is to be replayed with a TTL
    #[arg(skip)]
    pub needs_times: bool,

    /// Keep only such rows. If repeated, a row needs one of the values given for each column
    #[arg(long = "where", value_name = "COLUMN=VALUE", value_parser = condition)]
    pub conditions: Vec<(TraceColumn, String)>,

    /// Read only this many requests (5000, 5k, 1.5M)
    #[arg(long, value_name = "REQUESTS", value_parser = parse_count)]
    pub first: Option<u64>,

    /// What separates the columns: a character, tab, space, or spaces for any run of white space
    /// [default: detected among , ; | tab]
    #[arg(short, long, value_name = "CHAR", value_parser = delimiter, requires = "key")]
    pub delimiter: Option<Delimiter>,

    /// The first row holds names
    #[arg(long)]
    pub header: bool,

    /// The first row holds data
    #[arg(long, conflicts_with = "header")]
    pub no_header: bool,

    /// Ignore this many lines at the top
    #[arg(long, value_name = "LINES", default_value_t = 0)]
    pub skip: u64,

    /// Take quotes as plain text
    #[arg(long, requires = "key")]
    pub no_quoting: bool,

    /// Count and leave out malformed rows, instead of stopping
    #[arg(long)]
    pub skip_bad_rows: bool,

    /// Replay a trace that looks misread, instead of stopping
    #[arg(long)]
    pub as_is: bool,

    /// The encoding of a file without a byte-order mark, such as utf-16le or windows-1252
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,

    /// Refuse a trace that takes more memory than this as it is read
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes, default_value = "4GiB")]
    pub max_memory: u64,

    /// Refuse a compressed file that unpacks to more than this
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes, default_value = "16GiB")]
    pub max_unpacked: u64,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self::parse_from(["replay"])
    }
}

impl ReadOptions {
    /// Every column that the options name, each after its flag.
    pub(crate) fn columns(&self) -> impl Iterator<Item = (&'static str, &TraceColumn)> {
        let keys = self.key.iter().map(|it| ("--column", it));
        keys.chain(self.size.iter().map(|it| ("--size", it)))
            .chain(self.count.iter().map(|it| ("--count", it)))
            .chain(self.cost.iter().map(|it| ("--cost", it)))
            .chain(self.time.iter().map(|it| ("--time", it)))
            .chain(self.conditions.iter().map(|it| ("--where", &it.0)))
    }

    /// The first column that is given by name, after its flag.
    pub(crate) fn named_column(&self) -> Option<(&'static str, &TraceColumn)> {
        (self.columns()).find(|(_, it)| matches!(it, TraceColumn::Name(_)))
    }

    /// The first flag that was given and that a plain list of keys cannot serve.
    pub(crate) fn flag_that_needs_columns(&self) -> Option<&'static str> {
        let first = self.columns().next().map(|(flag, _)| flag);
        first.or(self.needs_times.then_some("--ttl"))
    }

    /// Whether the first row holds names, if the user has said.
    pub(super) fn has_header(&self) -> Option<bool> {
        (self.header || self.no_header).then_some(self.header)
    }

    /// Stops at a sign that the file is misread. The `doubt` names the flag that would mend it.
    pub(super) fn doubt(&self, doubt: Option<impl fmt::Display>) -> anyhow::Result<()> {
        if let Some(doubt) = doubt {
            ensure!(self.as_is, "{doubt}; --as-is replays it as it was read");
        }
        Ok(())
    }
}

/// A kind of file that holds a trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum TraceFormat {
    /// Each line is a key, whatever it looks like
    Lines,
    /// CSV or TSV
    #[value(aliases = ["csv", "tsv"])]
    Table,
    /// The log of a web server or a proxy
    AccessLog,
    /// The output of redis-cli MONITOR
    Monitor,
    /// A JSON object on each line
    #[value(aliases = ["jsonl", "ndjson"])]
    JsonLines,
    /// libCacheSim's binary records
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
    /// A run of blocks on each line, as in the traces of the ARC paper
    Arc,
    /// A recording of a running cache, which its header identifies
    #[value(skip)]
    Recording,
}

/// What separates a table's columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delimiter {
    /// One ASCII character.
    Byte(u8),
    /// Any run of white space, but for one at either end of a line.
    Spaces,
}

impl Delimiter {
    pub(super) fn byte(self) -> u8 {
        match self {
            Self::Byte(byte) => byte,
            Self::Spaces => b' ',
        }
    }
}

/// A column of a table or a log, or a field of a JSON object.
#[derive(Debug, Clone)]
pub enum TraceColumn {
    /// The column with this name.
    Name(String),
    /// The column at this position, from 1.
    Number(NonZeroUsize),
}

impl From<&str> for TraceColumn {
    fn from(name: &str) -> Self {
        Self::Name(name.to_owned())
    }
}

impl fmt::Display for TraceColumn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Number(number) => number.fmt(f),
        }
    }
}

fn condition(text: &str) -> Result<(TraceColumn, String), &'static str> {
    let (name, value) = text
        .split_once('=')
        .ok_or("give COLUMN=VALUE, such as op=get or 6=get")?;
    if name.ends_with(['!', '<', '>']) {
        return Err("only = is known; repeat --where for each value to keep");
    }
    Ok((column(name.trim())?, value.trim().to_owned()))
}

fn column(text: &str) -> Result<TraceColumn, &'static str> {
    match text.parse() {
        Ok(number) => NonZeroUsize::new(number)
            .map(TraceColumn::Number)
            .ok_or("columns count from 1"),
        Err(_) if text.trim().is_empty() => Err("give a name or a number"),
        Err(_) => Ok(TraceColumn::Name(text.to_owned())),
    }
}

fn delimiter(text: &str) -> Result<Delimiter, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(Delimiter::Byte(b'\t')),
        b"space" => Ok(Delimiter::Byte(b' ')),
        b"spaces" => Ok(Delimiter::Spaces),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(Delimiter::Byte(byte)),
        _ => {
            Err("give tab, space, spaces, or one ASCII character that is not a quote or a line end")
        }
    }
}

fn encoding(text: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(text.as_bytes())
        .ok_or("give a WHATWG name, such as utf-16le, windows-1252 or shift_jis")
}
