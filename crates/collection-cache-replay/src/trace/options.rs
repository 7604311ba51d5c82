//! What the user says about a file.

use std::fmt;
use std::num::NonZeroUsize;

use encoding_rs::Encoding;

/// How to read a file. By default its format is detected.
#[derive(Debug, Clone)]
pub struct ReadOptions {
    /// The file's format; detected if absent.
    pub format: Option<TraceFormat>,
    /// The columns that together make a key.
    pub key: Vec<TraceColumn>,
    /// The column that holds the size of each key's value, in bytes.
    pub size: Option<TraceColumn>,
    /// The column that says how many requests a row stands for.
    pub count: Option<TraceColumn>,
    /// The column that holds what each request costs if it misses.
    pub cost: Option<TraceColumn>,
    /// A row is kept if, for each column that these name, it meets one of that column's conditions.
    pub conditions: Vec<Condition>,
    /// What separates a table's columns; detected if absent.
    pub delimiter: Option<u8>,
    /// Whether each run of white space in a table counts as one space, and none at a line's ends.
    pub merge_spaces: bool,
    /// Whether the first row holds names; detected if absent.
    pub header: Option<bool>,
    /// Whether `"` is an ordinary character in a table.
    pub no_quoting: bool,
    /// Whether a malformed row is counted and left out, instead of being an error or a warning.
    pub skip_bad_rows: bool,
    /// Lines to ignore at the top.
    pub skip: u64,
    /// Reading stops after this many requests.
    pub first: Option<NonZeroUsize>,
    /// The encoding of a file that has no byte-order mark.
    pub encoding: Option<&'static Encoding>,
    /// The most bytes of memory that the requests and their keys may take.
    pub max_memory: u64,
    /// The most bytes that a compressed file may unpack to.
    pub max_unpacked: u64,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            format: None,
            key: Vec::new(),
            size: None,
            count: None,
            cost: None,
            conditions: Vec::new(),
            delimiter: None,
            merge_spaces: false,
            header: None,
            no_quoting: false,
            skip_bad_rows: false,
            skip: 0,
            first: None,
            encoding: None,
            max_memory: 4 << 30,
            max_unpacked: 16 << 30,
        }
    }
}

impl ReadOptions {
    /// Every column that the options name.
    pub(crate) fn columns(&self) -> impl Iterator<Item = &TraceColumn> {
        let filtered = self.conditions.iter().map(|condition| &condition.column);
        self.key
            .iter()
            .chain(&self.size)
            .chain(&self.count)
            .chain(&self.cost)
            .chain(filtered)
    }
}

/// A kind of file that holds a trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TraceFormat {
    /// Each line is a key.
    Lines,
    /// CSV, TSV and the like.
    Table,
    /// The log of a web server or a proxy.
    AccessLog,
    /// The output of `redis-cli MONITOR`.
    Monitor,
    /// Each line is a JSON object.
    JsonLines,
    /// libCacheSim's binary records.
    OracleGeneral,
    /// Each line is a run of blocks, as in the traces of the ARC paper.
    Arc,
}

/// A column of a table or a log, or a field of a JSON object.
#[derive(Debug, Clone)]
pub enum TraceColumn {
    /// The column with this name.
    Name(String),
    /// The column at this position, from 1.
    Number(NonZeroUsize),
}

impl fmt::Display for TraceColumn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Number(number) => number.fmt(f),
        }
    }
}

/// One `--where COLUMN=VALUE`.
#[derive(Debug, Clone)]
pub struct Condition {
    /// The column to look at.
    pub column: TraceColumn,
    /// What the column must hold.
    pub value: String,
}
