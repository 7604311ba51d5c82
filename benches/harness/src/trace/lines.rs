//! Numbered lines of bounded length, ended by LF, CRLF or CR.

use std::collections::VecDeque;
use std::io::BufRead;

use anyhow::{Context, Result, ensure};

use super::MAX_LINE;

/// How many lines the layout of a table is judged from.
const SAMPLE: usize = 500;

#[derive(Default, Clone)]
pub(super) struct Line {
    pub number: u64,
    pub text: Vec<u8>,
}

pub(super) struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    sampled: VecDeque<Line>,
    skip: u64,
    count: u64,
    after_cr: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: Box<dyn BufRead + 'a>, skip: u64) -> Self {
        Self {
            input,
            sampled: VecDeque::new(),
            skip,
            count: 0,
            after_cr: false,
        }
    }

    /// The first lines, from the first that is not blank. `read` gives them again.
    pub fn sample(&mut self) -> Result<Vec<Line>> {
        let mut sample = Vec::new();
        let mut line = Line::default();
        while sample.len() < SAMPLE && self.read(&mut line)? {
            if line.number > self.skip && !(sample.is_empty() && trim(&line.text).is_empty()) {
                sample.push(line.clone());
            }
        }
        self.sampled = sample.clone().into();
        Ok(sample)
    }

    /// Puts the next line in `line`, or returns false at the end.
    pub fn read(&mut self, line: &mut Line) -> Result<bool> {
        if let Some(sampled) = self.sampled.pop_front() {
            *line = sampled;
            return Ok(true);
        }
        let number = self.count + 1;
        line.number = number;
        line.text.clear();
        let ended = self
            .read_to_line_end(&mut line.text)
            .with_context(|| format!("line {number}"))?;
        // Joining files leaves byte-order marks within, and DOS ends a file with Ctrl-Z.
        if line.text.starts_with("\u{feff}".as_bytes()) {
            line.text.drain(..3);
        }
        if !ended {
            line.text.pop_if(|last| *last == 0x1a);
        }
        self.count = number;
        Ok(ended || !line.text.is_empty())
    }

    /// Returns whether it found a line end before the input ran out.
    fn read_to_line_end(&mut self, text: &mut Vec<u8>) -> Result<bool> {
        loop {
            let buffer = self
                .input
                .fill_buf()
                .context("the input is cut short or damaged")?;
            if buffer.is_empty() {
                return Ok(false);
            }
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let length = buffer
                .iter()
                .take_while(|byte| !matches!(byte, b'\n' | b'\r' | 0))
                .count();
            ensure!(
                text.len() + length <= MAX_LINE,
                "it is longer than the limit of {} KiB",
                MAX_LINE / 1024
            );
            text.extend_from_slice(&buffer[..length]);
            let Some(&end) = buffer.get(length) else {
                self.input.consume(length);
                continue;
            };
            ensure!(
                end != 0,
                "it holds a NUL byte, so the file is binary, or UTF-16 with no byte-order mark \
                 (for that, pass --encoding utf-16le or utf-16be)"
            );
            self.after_cr = end == b'\r';
            self.input.consume(length + 1);
            return Ok(true);
        }
    }
}

/// Drops the white space around a key or a name.
pub(super) fn trim(text: &[u8]) -> &[u8] {
    str::from_utf8(text).map_or(text.trim_ascii(), |text| text.trim().as_bytes())
}
