//! Splits lines into fields. A quoted field may span lines.

use std::fmt;

use anyhow::{Result, bail};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder, Terminator};

use crate::trace::lines::{MAX_LINE, NumberedLine};
use crate::trace::options::ReadOptions;
use crate::trace::text::{excerpt, trim};

/// Holds the row that was last completed.
pub(super) struct Splitter {
    parser: Reader,
    merge_spaces: bool,
    text: Vec<u8>,
    text_used: usize,
    ends: Vec<usize>,
    width: usize,
    in_quotes: bool,
    first_line: u64,
}

impl Splitter {
    pub fn new(delimiter: u8, options: &ReadOptions) -> Self {
        let parser = ReaderBuilder::new()
            .delimiter(delimiter)
            .quoting(!options.no_quoting)
            .terminator(Terminator::Any(b'\n'))
            .build();
        Self {
            parser,
            merge_spaces: options.merge_spaces,
            text: vec![0; MAX_LINE + 1],
            text_used: 0,
            ends: vec![0; MAX_LINE + 2],
            width: 0,
            in_quotes: false,
            first_line: 0,
        }
    }

    /// Takes the next line, and returns whether it completed a row that is not blank.
    pub fn feed(&mut self, line: &NumberedLine) -> Result<bool> {
        if !self.in_quotes {
            (self.text_used, self.width, self.first_line) = (0, 0, line.number);
        }
        let merged = self.merge_spaces.then(|| {
            let words = line.text.split(u8::is_ascii_whitespace);
            Vec::from_iter(words.filter(|word| !word.is_empty())).join(&b' ')
        });
        let line_text = merged.as_deref().unwrap_or(&line.text);
        if line_text.is_empty() && !self.in_quotes {
            return Ok(false);
        }
        // The parser takes an empty slice for the end of the file.
        for input in [line_text, b"\n"]
            .into_iter()
            .filter(|input| !input.is_empty())
        {
            let (text, ends) = (
                &mut self.text[self.text_used..],
                &mut self.ends[self.width..],
            );
            let (result, _, bytes, fields) = self.parser.read_record(input, text, ends);
            self.text_used += bytes;
            self.width += fields;
            self.in_quotes = match result {
                ReadRecordResult::InputEmpty => true,
                ReadRecordResult::Record | ReadRecordResult::End => false,
                ReadRecordResult::OutputFull | ReadRecordResult::OutputEndsFull => {
                    return self.unclosed(&format!("within the limit of {} KiB", MAX_LINE / 1024));
                }
            };
        }
        Ok(!self.in_quotes && self.fields().any(|field| !field.is_empty()))
    }

    /// Checks that the input did not end within a row.
    pub fn finish(&self) -> Result<()> {
        if self.in_quotes {
            self.unclosed("by the end of the file")
        } else {
            Ok(())
        }
    }

    fn unclosed<T>(&self, when: &str) -> Result<T> {
        bail!(
            "line {}: a quote is not closed {when}; pass --no-quoting if quotes are plain text",
            self.first_line
        )
    }

    /// The line on which the row starts.
    pub fn line(&self) -> u64 {
        self.first_line
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// The field at `index`, which is empty if the row ends before it.
    pub fn field(&self, index: usize) -> &[u8] {
        if index >= self.width {
            return b"";
        }
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        trim(&self.text[start..self.ends[index]])
    }

    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.width).map(|index| self.field(index))
    }

    pub fn to_row(&self) -> SampledRow {
        SampledRow {
            line: self.first_line,
            fields: self.fields().map(Vec::from).collect(),
        }
    }
}

/// One of the first rows, from which the layout is judged.
#[derive(Clone)]
pub(in crate::trace) struct SampledRow {
    pub line: u64,
    pub fields: Vec<Vec<u8>>,
}

impl SampledRow {
    pub fn width(&self) -> usize {
        self.fields.len()
    }

    pub fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }
}

impl fmt::Display for SampledRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 12;
        write!(f, "line {} has ", self.line)?;
        for (index, field) in self.fields.iter().take(SHOWN).enumerate() {
            write!(
                f,
                "{}{}",
                if index == 0 { "" } else { ", " },
                excerpt(field)
            )?;
        }
        f.write_str(if self.width() > SHOWN { ", ..." } else { "" })
    }
}
