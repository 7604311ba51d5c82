//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use encoding_rs::Encoding;

use super::limits::LimitArgument;
use crate::candidate::Candidate;
use crate::limit::{parse_bytes, parse_count};
use crate::trace::{Condition, ReadOptions, TraceColumn, TraceFormat};

const EXAMPLES: &str = "\
Examples (in a checkout, `cargo replay` is the same command):
  collection-cache-replay                     the built-in workloads
  collection-cache-replay keys.txt            one key a line
  collection-cache-replay access.log.gz --limits 16MiB,64MiB,256MiB
  collection-cache-replay access.log --cost request_time
  collection-cache-replay monitor.txt --where db=0 --svg hits.svg
  collection-cache-replay events.jsonl --column request.key --where op=get
  collection-cache-replay trace.csv.zst --column 2 --size 4 --where 6=get --format csv

docs/replay.md has the details.";

/// Which policy and limit should I use? Replays a trace of keys through the policies, other
/// caches and the optimum, and shows the hit ratio at each limit.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
pub struct ReplayArguments {
    /// Logs, tables or files of keys, plain or compressed; - is standard input [default: what is
    /// piped in, or else the built-in workloads]
    #[arg(value_name = "TRACE")]
    pub traces: Vec<PathBuf>,

    /// Built-in workloads to replay
    #[arg(short, long, value_name = "NAMES", value_delimiter = ',')]
    pub workload: Vec<BuiltInWorkload>,

    /// Numbers of entries (5000, 5k, 1.5M), shares of the distinct keys (10%), or sizes (64MiB)
    #[arg(
        short,
        long,
        value_delimiter = ',',
        default_value = "1%,2%,5%,10%,20%,30%,50%,75%"
    )]
    pub limits: Vec<LimitArgument>,

    /// What to replay through; moka takes most of the time
    #[arg(
        long,
        value_name = "NAMES",
        value_delimiter = ',',
        default_value = "adaptive,lru,quick-cache,moka,optimum"
    )]
    pub caches: Vec<Candidate>,

    /// How to print the result
    #[arg(short, long, default_value = "table")]
    pub format: OutputFormat,

    /// Also draw hit ratio against limit, in this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,

    #[command(flatten)]
    pub input: InputArguments,
}

impl ReplayArguments {
    /// Those of `--caches`, and those that `--cost` adds.
    pub fn candidates(&self) -> Vec<Candidate> {
        let by_cost = [Candidate::CostAware, Candidate::Gdsf].into_iter();
        let added = by_cost.filter(|it| self.input.cost.is_some() && !self.caches.contains(it));
        added.chain(self.caches.iter().copied()).collect()
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum BuiltInWorkload {
    /// A few keys are popular and most are rare
    Zipf,
    /// The same, broken by runs of keys that are used once
    Scan,
    /// The same keys in the same order, again and again
    Loop,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum OutputFormat {
    Table,
    Csv,
    Json,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reading a trace")]
pub struct InputArguments {
    /// What kind of file it is [default: detected]
    #[arg(long, value_name = "FORMAT")]
    input_format: Option<InputFormat>,

    /// The column that holds the keys, by name or by number from 1; in JSON, a field such as
    /// request.key. If repeated, the columns together are the key
    #[arg(short, long, value_parser = column)]
    column: Vec<TraceColumn>,

    /// The column that holds each value's size in bytes; access logs and oracleGeneral have one
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    size: Option<TraceColumn>,

    /// The column that says how many requests each row stands for
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    count: Option<TraceColumn>,

    /// The column that holds what each request costs if it misses, such as request_time in an
    /// access log. It adds cost-aware and gdsf to --caches, and the advice goes by the cost saved
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    pub cost: Option<TraceColumn>,

    /// Keep only such rows. If repeated, a row needs one of the values given for each column
    #[arg(long = "where", value_name = "COLUMN=VALUE", value_parser = condition)]
    conditions: Vec<Condition>,

    /// Read only this many requests (5000, 5k, 1.5M)
    #[arg(long, value_name = "REQUESTS", value_parser = count)]
    first: Option<NonZeroUsize>,

    /// What separates the columns: a character, tab, space, or spaces for any run of white space
    /// [default: detected among , ; | tab]
    #[arg(short, long, value_name = "CHAR", value_parser = delimiter, requires = "column")]
    delimiter: Option<Delimiter>,

    /// The first row holds names
    #[arg(long)]
    header: bool,

    /// The first row holds data
    #[arg(long, conflicts_with = "header")]
    no_header: bool,

    /// Ignore this many lines at the top
    #[arg(long, value_name = "LINES", default_value_t = 0)]
    skip: u64,

    /// Take quotes as plain text
    #[arg(long, requires = "column")]
    no_quoting: bool,

    /// Count and leave out malformed rows, instead of stopping or warning
    #[arg(long)]
    skip_bad_rows: bool,

    /// The encoding of a file without a byte-order mark, such as utf-16le or windows-1252
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,

    /// Refuse a trace that takes more memory than this as it is read [default: 4GiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_memory: Option<u64>,

    /// Refuse a compressed file that unpacks to more than this [default: 16GiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_unpacked: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Delimiter {
    Byte(u8),
    Spaces,
}

#[derive(Clone, Copy, ValueEnum)]
enum InputFormat {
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
}

impl From<InputFormat> for TraceFormat {
    fn from(format: InputFormat) -> Self {
        match format {
            InputFormat::Lines => Self::Lines,
            InputFormat::Table => Self::Table,
            InputFormat::AccessLog => Self::AccessLog,
            InputFormat::Monitor => Self::Monitor,
            InputFormat::JsonLines => Self::JsonLines,
            InputFormat::OracleGeneral => Self::OracleGeneral,
            InputFormat::Arc => Self::Arc,
        }
    }
}

impl InputArguments {
    pub fn read_options(&self) -> anyhow::Result<ReadOptions> {
        let defaults = ReadOptions::default();
        let options = ReadOptions {
            format: self.input_format.map(TraceFormat::from),
            key: self.column.clone(),
            count: self.count.clone(),
            size: self.size.clone(),
            cost: self.cost.clone(),
            conditions: self.conditions.clone(),
            delimiter: self.delimiter.map(|delimiter| match delimiter {
                Delimiter::Byte(byte) => byte,
                Delimiter::Spaces => b' ',
            }),
            merge_spaces: self.delimiter == Some(Delimiter::Spaces),
            header: (self.header || self.no_header).then_some(self.header),
            no_quoting: self.no_quoting,
            skip_bad_rows: self.skip_bad_rows,
            skip: self.skip,
            first: self.first,
            encoding: self.encoding,
            max_memory: self.max_memory.unwrap_or(defaults.max_memory),
            max_unpacked: self.max_unpacked.unwrap_or(defaults.max_unpacked),
        };
        anyhow::ensure!(
            !(self.no_header && matches!(self.cost, Some(TraceColumn::Name(_)))),
            "a table with no header has no names; give --cost a number"
        );
        anyhow::ensure!(
            !(self.no_header
                && options
                    .columns()
                    .any(|it| matches!(it, TraceColumn::Name(_)))),
            "a table with no header has no names; give --column a number, and --size, --count and --where too"
        );
        Ok(options)
    }

    /// The first flag that was given and that means nothing without a file.
    pub fn flag_that_needs_a_trace(&self) -> Option<&'static str> {
        let flags = [
            ("--column", !self.column.is_empty()),
            ("--count", self.count.is_some()),
            ("--size", self.size.is_some()),
            ("--cost", self.cost.is_some()),
            ("--where", !self.conditions.is_empty()),
            ("--input-format", self.input_format.is_some()),
            ("--first", self.first.is_some()),
        ];
        flags
            .into_iter()
            .find_map(|(flag, given)| given.then_some(flag))
    }
}

fn condition(text: &str) -> Result<Condition, &'static str> {
    let (name, value) = text
        .split_once('=')
        .ok_or("give COLUMN=VALUE, such as op=get or 6=get")?;
    if name.ends_with(['!', '<', '>']) {
        return Err("only = is known; repeat --where for each value to keep");
    }
    Ok(Condition {
        column: column(name.trim())?,
        value: value.trim().to_owned(),
    })
}

fn count(text: &str) -> Result<NonZeroUsize, &'static str> {
    parse_count(text).ok_or("give a number above 0, such as 5000, 5k or 1.5M")
}

fn size(text: &str) -> Result<u64, &'static str> {
    let bytes = parse_bytes(text).ok_or("give a size with its unit, such as 512MiB or 8GiB")?;
    Ok(bytes.get() as u64)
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
