//! A sequence of requests, and how one is read from a file.
//!
//! `source` unpacks and decodes a file, `lines` cuts it into bounded lines, and `detect` guesses
//! its format. Each format has a module that splits it into columns. `selection` applies
//! `--column`, `--size`, `--count`, `--cost` and `--where` to those, and `collector` gathers the
//! requests.
//!
//! Keys are compared as bytes, so a legacy code page gives the same trace without being decoded.

mod access_log;
mod arc;
mod collector;
mod costs;
mod detect;
mod json_lines;
mod lines;
mod monitor;
mod operations;
mod options;
mod oracle_general;
mod read;
mod redis_commands;
mod selection;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod whole_lines;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;

use self::collector::Collected;
pub use self::options::{Condition, ReadOptions, TraceColumn, TraceFormat};
pub(crate) use self::text::byte_size;
use crate::progress::Progress;

/// Requests for keys, which are numbered from 0 in order of first use.
#[derive(Debug)]
pub struct Trace {
    name: String,
    content: Collected,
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
            content: Collected {
                requests,
                distinct: ids.len(),
                ..Collected::default()
            },
        }
    }

    /// Reads a file, plain or compressed. The trace is named after it.
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self> {
        let name = path.file_name().unwrap_or(path.as_os_str());
        let name = name.to_string_lossy();
        let name = [".gz", ".zst", ".xz", ".bz2", ".txt"]
            .iter()
            .fold(&*name, |name, end| name.strip_suffix(end).unwrap_or(name));
        let read = || {
            ensure!(!path.is_dir(), "this is a directory; name the files in it");
            Self::read(name, File::open(path)?, options)
        };
        read().with_context(|| path.display().to_string())
    }

    /// Reads a stream, plain or compressed. An error names its cause and, where it has one, its line.
    pub(crate) fn read(name: &str, input: impl Read, options: &ReadOptions) -> Result<Self> {
        Progress::show("reading", None, |progress| {
            Self::read_with_progress(name, input, options, progress)
        })
    }

    /// Reads a stream, plain or compressed, and counts its requests in `progress`.
    pub fn read_with_progress(
        name: &str,
        mut input: impl Read,
        options: &ReadOptions,
        progress: &Progress,
    ) -> Result<Self> {
        Ok(Self {
            name: name.to_owned(),
            content: read::read(name, &mut input, options, progress)?,
        })
    }

    /// What to call the trace in tables and pictures.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The key of each request.
    pub fn requests(&self) -> &[u32] {
        &self.content.requests
    }

    /// How many different keys there are.
    pub fn distinct(&self) -> usize {
        self.content.distinct
    }

    /// The size of each key's value in bytes, if the file gives sizes. Their sum over all requests
    /// is above 0, and fits in a `u64`.
    pub fn sizes(&self) -> Option<&[u64]> {
        self.content.sizes.as_deref()
    }

    /// The cost of each request, if the trace has costs. Only their proportions are the file's.
    /// Their sum is above 0, and fits in a `u64`.
    pub fn costs(&self) -> Option<&[u64]> {
        self.content.costs.as_deref()
    }

    /// Gives each request a cost that is not negative, from its key.
    pub fn set_costs(&mut self, cost: impl FnMut(u32) -> f64) -> Result<()> {
        let costs = self.requests().iter().copied().map(cost).collect();
        self.content.costs = Some(costs::scale(costs)?);
        Ok(())
    }

    /// What the reader guessed or left out, for the user to check.
    pub(crate) fn notes(&self) -> &[String] {
        &self.content.notes
    }

    /// The reasons to think that the file was misread, each with the flag that would mend it.
    pub(crate) fn warnings(&self) -> &[String] {
        &self.content.warnings
    }
}
