//! A sequence of requests, and how one is read from a file.
//!
//! `source` turns a file into text, `lines` cuts that into bounded lines, `rows` splits those
//! into fields, `layout` finds the table among the first of them, and `column` takes its keys.
//! Keys are compared as bytes, so a legacy code page gives the same trace without being decoded.

mod column;
mod layout;
mod lines;
mod rows;
mod source;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::Read;
use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
pub use encoding_rs::Encoding;
use foldhash::HashMap;

use self::lines::{Line, Lines, trim};
use crate::progress::Progress;

/// The most bytes in a line, or in a row of a table.
pub const MAX_LINE: usize = 64 * 1024;

/// Requests for keys, which are numbered from 0 in order of first use.
#[derive(Debug)]
pub struct Trace {
    name: String,
    requests: Vec<u32>,
    distinct: usize,
    notes: Vec<String>,
}

/// Where the keys are in a file. The default is one key a line.
#[derive(Debug, Default, Clone)]
pub struct Format {
    /// The column of a table that holds the keys.
    pub column: Option<Column>,
    /// What separates the columns; detected if absent.
    pub delimiter: Option<u8>,
    /// Whether the first row holds names; detected if absent.
    pub header: Option<bool>,
    /// Whether `"` is an ordinary character.
    pub no_quoting: bool,
    /// Whether a row of the wrong width is counted and left out, instead of being an error.
    pub skip_bad_rows: bool,
    /// Lines to ignore at the top.
    pub skip: u64,
    /// The encoding of a file that has no byte-order mark.
    pub encoding: Option<&'static Encoding>,
}

/// A column of a table.
#[derive(Debug, Clone)]
pub enum Column {
    /// The column with this name in the header.
    Name(String),
    /// The column at this position, from 1.
    Number(NonZeroUsize),
}

impl Trace {
    /// Makes a trace of generated keys.
    pub fn from_keys(name: &str, keys: impl IntoIterator<Item = u32>) -> Self {
        let mut ids = HashMap::default();
        let number = |key| {
            let next = ids.len() as u32;
            *ids.entry(key).or_insert(next)
        };
        let requests = keys.into_iter().map(number).collect();
        Self {
            name: name.to_owned(),
            requests,
            distinct: ids.len(),
            notes: Vec::new(),
        }
    }

    /// Reads a file, plain or gzipped. The trace is named after it.
    pub fn open(path: &Path, format: &Format) -> Result<Self> {
        let name = path
            .file_name()
            .unwrap_or(path.as_os_str())
            .to_string_lossy();
        let name = name.strip_suffix(".gz").unwrap_or(&name);
        let read = || {
            ensure!(!path.is_dir(), "this is a directory; name the files in it");
            Self::read(
                name.strip_suffix(".txt").unwrap_or(name),
                File::open(path)?,
                format,
            )
        };
        read().with_context(|| path.display().to_string())
    }

    /// Reads a stream, plain or gzipped. An error names its cause and, where it has one, its line.
    pub fn read(name: &str, mut input: impl Read, format: &Format) -> Result<Self> {
        Progress::show("reading", None, |progress| {
            Self::parse(name, &mut input, format, progress)
        })
    }

    fn parse(
        name: &str,
        input: &mut dyn Read,
        format: &Format,
        progress: &Progress,
    ) -> Result<Self> {
        let mut lines = Lines::new(source::text(input, format.encoding)?, format.skip);
        let sample = lines.sample()?;
        ensure!(!sample.is_empty(), "there are no keys in it");

        let mut keys = Keys {
            ids: HashMap::default(),
            requests: Vec::new(),
            first_not_utf8: None,
            progress,
        };
        let mut notes = Vec::new();
        match &format.column {
            Some(column) => {
                let layout = layout::find(&sample, column, format, &mut notes)?;
                column::read(&mut lines, &layout, format, &mut keys, &mut notes)?;
            }
            None => {
                question_whole_lines(name, &sample, format, &mut notes)?;
                read_whole_lines(&mut lines, format, &mut keys)?;
            }
        }
        ensure!(!keys.requests.is_empty(), "there are no keys in it");
        if let Some(line) = keys.first_not_utf8 {
            notes.push(format!(
                "line {line} has the first key that is not UTF-8; keys are compared as bytes, \
                 which is right unless the file mixes encodings"
            ));
        }
        if keys.ids.len() == keys.requests.len() {
            notes.push("no key comes twice, so no cache can hit".to_owned());
        }
        Ok(Self {
            name: name.to_owned(),
            requests: keys.requests,
            distinct: keys.ids.len(),
            notes,
        })
    }

    /// What to call the trace in tables and pictures.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The key of each request.
    pub fn requests(&self) -> &[u32] {
        &self.requests
    }

    /// How many different keys there are.
    pub fn distinct(&self) -> usize {
        self.distinct
    }

    /// What the reader guessed or left out, for the user to check.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }
}

/// Numbers keys as they come, keeping the text of each only once.
struct Keys<'a> {
    ids: HashMap<Box<[u8]>, u32>,
    requests: Vec<u32>,
    first_not_utf8: Option<u64>,
    progress: &'a Progress,
}

impl Keys<'_> {
    fn push(&mut self, key: &[u8], line: u64) -> Result<()> {
        ensure!(
            self.requests.len() < u32::MAX as usize,
            "it has over {} requests",
            u32::MAX
        );
        let next = self.ids.len() as u32;
        let id = self.ids.get(key).copied().unwrap_or_else(|| {
            self.ids.insert(key.into(), next);
            if str::from_utf8(key).is_err() {
                self.first_not_utf8.get_or_insert(line);
            }
            next
        });
        self.requests.push(id);
        if self.requests.len().is_multiple_of(Progress::STEP) {
            self.progress.add(Progress::STEP);
        }
        Ok(())
    }
}

fn read_whole_lines(lines: &mut Lines<'_>, format: &Format, keys: &mut Keys<'_>) -> Result<()> {
    let mut line = Line::default();
    let mut at_header = format.header == Some(true);
    while lines.read(&mut line)? {
        let key = trim(&line.text);
        if !key.is_empty() && !std::mem::take(&mut at_header) {
            keys.push(key, line.number)?;
        }
    }
    Ok(())
}

/// A table read without a column gives hit ratios that look real and are wrong. A key may hold
/// commas, though, so it is an error only where the file's name says that it is a table.
fn question_whole_lines(
    name: &str,
    sample: &[Line],
    format: &Format,
    notes: &mut Vec<String>,
) -> Result<()> {
    let name = name.to_ascii_lowercase();
    let named_as_table = name.ends_with(".csv") || name.ends_with(".tsv");
    match layout::first_row_of_table(sample, format) {
        Some(row) if named_as_table => bail!(
            "this is a table ({row}); choose the keys with --column, \
             or pass it on standard input to take whole lines as keys"
        ),
        Some(row) => notes.push(format!(
            "whole lines are the keys, but this looks like a table ({row}); see --column"
        )),
        None if named_as_table && format.header.is_none() => notes.push(format!(
            "line {} counts as a key; pass --header if it is a name",
            sample[0].number
        )),
        None => {}
    }
    Ok(())
}
