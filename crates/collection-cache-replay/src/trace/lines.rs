//! Numbered lines of bounded length, ended by LF, CRLF or CR.

use std::collections::VecDeque;
use std::io::BufRead;

use anyhow::{Context, Result, anyhow, ensure};

use super::text::{byte_size, trim};
use crate::report::grouped;

/// The most bytes in a line of keys, or in a row of a table.
pub(super) const MAX_LINE: usize = 64 << 10;

/// The most bytes in a line of a log, which may hold a whole value beside its key.
pub(super) const MAX_LOG_LINE: usize = 64 << 20;

/// The most blank lines in a row. They take no memory, so no other limit would stop them soon.
const MAX_BLANK_LINES: u64 = 1_000_000;

/// How many lines a file's format and layout are judged from.
const SAMPLE: usize = 500;

#[derive(Default, Clone)]
pub(super) struct NumberedLine {
    pub number: u64,
    pub text: Vec<u8>,
}

/// Whether at least one in `share` of the lines that are not blank passes the test.
pub(super) fn one_in(share: usize, sample: &[NumberedLine], test: fn(&[u8]) -> bool) -> bool {
    let texts = sample.iter().map(|line| trim(&line.text));
    let texts = texts.filter(|text| !text.is_empty());
    share * texts.clone().filter(|text| test(text)).count() >= texts.count()
}

/// Why the reading of a line stopped.
#[derive(PartialEq)]
enum LineEnd {
    Break,
    EndOfInput,
    OverLimit,
}

pub(super) struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    sampled: VecDeque<NumberedLine>,
    limit: usize,
    count: u64,
    last_filled: u64,
    after_cr: bool,
    /// Whether the sample's last line was cut at the limit, so that its rest is still unread.
    sample_is_cut: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: Box<dyn BufRead + 'a>) -> Self {
        Self {
            input,
            sampled: VecDeque::new(),
            limit: MAX_LOG_LINE,
            count: 0,
            last_filled: 0,
            after_cr: false,
            sample_is_cut: false,
        }
    }

    /// The first lines after `skip`, from the first that is not blank. `read` gives them again.
    ///
    /// The format decides how long a line may be, and is not known yet. So the sample ends with the
    /// start of the first long line, and `set_limit` must be called next.
    pub fn sample(&mut self, skip: u64) -> Result<Vec<NumberedLine>> {
        let mut line = NumberedLine::default();
        while self.count < skip && self.read(&mut line)? {}
        self.limit = MAX_LINE;
        let mut sample = Vec::new();
        while sample.len() < SAMPLE && !self.sample_is_cut {
            let end = self.start_line(&mut line)?;
            if end == LineEnd::EndOfInput && line.text.is_empty() {
                break;
            }
            self.sample_is_cut = end == LineEnd::OverLimit;
            if !(sample.is_empty() && trim(&line.text).is_empty()) {
                sample.push(line.clone());
            } else if self.sample_is_cut {
                return Err(self.too_long());
            }
        }
        Ok(sample)
    }

    /// Sets the most bytes in a line, and completes the last line of `sample` if it was cut.
    pub fn set_limit(&mut self, limit: usize, sample: &mut [NumberedLine]) -> Result<()> {
        self.limit = limit;
        if std::mem::take(&mut self.sample_is_cut)
            && let Some(line) = sample.last_mut()
        {
            let end = self.read_to_line_end(&mut line.text);
            let end = end.with_context(|| format!("line {}", line.number))?;
            if end == LineEnd::OverLimit {
                return Err(self.too_long());
            }
        }
        self.sampled = sample.to_vec().into();
        Ok(())
    }

    /// Puts the next line in `line`, or returns false at the end.
    pub fn read(&mut self, line: &mut NumberedLine) -> Result<bool> {
        if let Some(sampled) = self.sampled.pop_front() {
            *line = sampled;
            return Ok(true);
        }
        match self.start_line(line)? {
            LineEnd::Break => Ok(true),
            LineEnd::EndOfInput => Ok(!line.text.is_empty()),
            LineEnd::OverLimit => Err(self.too_long()),
        }
    }

    fn too_long(&self) -> anyhow::Error {
        let (line, limit) = (self.count, byte_size(self.limit as u64));
        anyhow!("line {line}: it is longer than the limit of {limit}")
    }

    fn start_line(&mut self, line: &mut NumberedLine) -> Result<LineEnd> {
        self.count += 1;
        line.number = self.count;
        line.text.clear();
        let end = self.read_to_line_end(&mut line.text);
        let end = end.with_context(|| format!("line {}", line.number))?;
        // Joining files leaves byte-order marks within, and DOS ends a file with Ctrl-Z.
        if line.text.starts_with("\u{feff}".as_bytes()) {
            line.text.drain(..3);
        }
        if end == LineEnd::EndOfInput {
            line.text.pop_if(|last| *last == 0x1a);
        }
        if !line.text.trim_ascii().is_empty() {
            self.last_filled = line.number;
        }
        ensure!(
            line.number - self.last_filled <= MAX_BLANK_LINES,
            "line {}: it starts a run of blank lines that is over the limit of {}",
            self.last_filled + 1,
            grouped(MAX_BLANK_LINES)
        );
        Ok(end)
    }

    fn read_to_line_end(&mut self, text: &mut Vec<u8>) -> Result<LineEnd> {
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                return Ok(LineEnd::EndOfInput);
            }
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let length = memchr::memchr3(b'\n', b'\r', 0, buffer).unwrap_or(buffer.len());
            let room = self.limit - text.len();
            text.extend_from_slice(&buffer[..length.min(room)]);
            if length > room {
                self.input.consume(room);
                return Ok(LineEnd::OverLimit);
            }
            let Some(&end) = buffer.get(length) else {
                self.input.consume(length);
                continue;
            };
            ensure!(
                end != 0,
                "it holds a NUL byte, so the file is binary, or UTF-16 with no byte-order mark \
                 (for that, pass --encoding utf-16le or utf-16be; for libCacheSim's records, \
                 --input-format oracle-general)"
            );
            self.after_cr = end == b'\r';
            self.input.consume(length + 1);
            return Ok(LineEnd::Break);
        }
    }
}
