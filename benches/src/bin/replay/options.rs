//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use bench_harness::trace::{Column, Encoding, Format};
use benches::{Candidate, Limit};
use clap::{Parser, ValueEnum};

const EXAMPLES: &str = "\
Examples:
  cargo replay                                  the built-in workloads
  cargo replay keys.txt                         one key a line
  cargo replay access.csv.gz --column user_id --svg hits.svg
  cargo replay access.tsv --column 3 --limits 1k,10k,25% --format csv
  zstd -dc keys.zst | cargo replay --caches adaptive,lru

A line may be up to 64 KiB long. docs/replay.md has the details.";

/// Which policy and limit should I use? Replays a trace of keys through both policies, other
/// caches and the optimum, and shows the hit ratio at each limit.
#[derive(Parser)]
#[command(name = "replay", bin_name = "cargo replay", after_help = EXAMPLES)]
pub struct Options {
    /// Files of keys, plain or gzipped; - is standard input [default: what is piped in, or else
    /// the built-in workloads]
    #[arg(value_name = "TRACE")]
    pub traces: Vec<PathBuf>,

    /// Built-in workloads to replay
    #[arg(short, long, value_name = "NAMES", value_delimiter = ',')]
    pub workload: Vec<Workload>,

    /// Numbers of entries (5000, 5k, 1.5M) or shares of the distinct keys (10%)
    #[arg(
        short,
        long,
        value_delimiter = ',',
        default_value = "1%,2%,5%,10%,20%,30%,50%,75%"
    )]
    pub limits: Vec<Limit>,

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
    pub format: Output,

    /// Also draw hit ratio against limit, in this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,

    #[command(flatten)]
    pub input: Input,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    /// A few keys are popular and most are rare
    Zipf,
    /// The same, broken by runs of keys that are used once
    Scan,
    /// The same keys in the same order, again and again
    Loop,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Output {
    Table,
    Csv,
    Json,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reading a trace")]
pub struct Input {
    /// The column of a CSV or TSV table that holds the keys, by name or by number from 1
    /// [default: each line is a key]
    #[arg(short, long, value_parser = column)]
    column: Option<Column>,

    /// What separates the columns: a character, tab or space [default: detected among , ; | tab]
    #[arg(short, long, value_name = "CHAR", value_parser = delimiter, requires = "column")]
    delimiter: Option<u8>,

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

    /// Count and leave out rows with the wrong number of columns, instead of stopping
    #[arg(long, requires = "column")]
    skip_bad_rows: bool,

    /// The encoding of a file without a byte-order mark, such as utf-16le or windows-1252
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

impl Input {
    pub fn format(&self) -> anyhow::Result<Format> {
        anyhow::ensure!(
            !(self.no_header && matches!(self.column, Some(Column::Name(_)))),
            "a table with no header has no names; give --column a number"
        );
        Ok(Format {
            column: self.column.clone(),
            delimiter: self.delimiter,
            header: (self.header || self.no_header).then_some(self.header),
            no_quoting: self.no_quoting,
            skip_bad_rows: self.skip_bad_rows,
            skip: self.skip,
            encoding: self.encoding,
        })
    }
}

fn column(text: &str) -> Result<Column, &'static str> {
    match text.parse() {
        Ok(number) => NonZeroUsize::new(number)
            .map(Column::Number)
            .ok_or("columns count from 1"),
        Err(_) if text.trim().is_empty() => Err("give a name or a number"),
        Err(_) => Ok(Column::Name(text.to_owned())),
    }
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give tab, space, or one ASCII character that is not a quote or a line end"),
    }
}

fn encoding(text: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(text.as_bytes())
        .ok_or("give a WHATWG name, such as utf-16le, windows-1252 or shift_jis")
}
