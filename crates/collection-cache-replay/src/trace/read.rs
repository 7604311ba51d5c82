//! Hands a file to the reader of its format.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::collector::Collector;
use super::events::Trace;
use super::lines::Text;
use super::options::{ReadOptions, TraceFormat};
use super::{
    access_log, arc, detect, json_lines, monitor, oracle_general, recording, source, table,
    whole_lines,
};
use crate::progress::Progress;
use crate::report::grouped;

impl Trace {
    /// Reads a file, plain or compressed. The trace is named after it.
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self> {
        let name = path.file_name().unwrap_or(path.as_os_str());
        let name = name.to_string_lossy();
        let name = [".gz", ".zst", ".xz", ".bz2", ".txt"]
            .iter()
            .fold(&*name, |name, end| name.strip_suffix(end).unwrap_or(name));
        let read = || Self::read(name, File::open(path)?, options);
        read().with_context(|| path.display().to_string())
    }

    /// Reads a stream, plain or compressed. An error names its cause and, where it has one, its line.
    pub fn read(name: &str, mut input: impl Read, options: &ReadOptions) -> Result<Self> {
        let mut collector = Collector::default();
        collector.trace.name = name.to_owned();
        collector.options = options.clone();
        collector.progress = Progress::new("reading", None);
        let format = collect(name, &mut input, &mut collector)?;
        let mut trace = collector.finish()?;
        if format == TraceFormat::Recording {
            recording::complete(&mut trace);
        }
        options.doubt(reuse_doubt(&trace, format))?;
        Ok(trace)
    }
}

fn collect(name: &str, input: &mut dyn Read, collector: &mut Collector) -> Result<TraceFormat> {
    let options = &collector.options;
    let (start, input) = source::unpack(input, options.max_unpacked)?;
    let binary = oracle_general::is_plausible(&start).then_some(TraceFormat::OracleGeneral);
    if options.format.or(binary) == Some(TraceFormat::OracleGeneral) {
        oracle_general::read(&start, input, collector)?;
        return Ok(TraceFormat::OracleGeneral);
    }

    let mut text = Text::new(name, source::decode(input, options.encoding), options.skip)?;
    ensure!(!text.sample.is_empty(), "there are no keys in it");
    json_lines::unwrap_messages(&mut text, options);
    let format = (options.format).map_or_else(|| detect::format(&text, options), Ok)?;
    match format {
        TraceFormat::Lines => whole_lines::read(text, collector),
        TraceFormat::Table => table::read(text, collector),
        TraceFormat::Recording => recording::read(text, collector),
        TraceFormat::AccessLog => access_log::read(text, collector),
        TraceFormat::Arc => arc::read(text, collector),
        TraceFormat::Monitor => monitor::read(text, collector),
        TraceFormat::JsonLines => json_lines::read(text, collector),
        TraceFormat::OracleGeneral => unreachable!("a binary file is not cut into lines"),
    }?;
    Ok(format)
}

/// Questions keys that are used again too seldom, or only at once, to be a cache's keys.
fn reuse_doubt(trace: &Trace, format: TraceFormat) -> Option<String> {
    let mend = match format {
        TraceFormat::Lines => "if a line holds more than its key, pass --column and --delimiter",
        TraceFormat::Table | TraceFormat::JsonLines => "check that --column names the keys",
        TraceFormat::AccessLog => "if query strings set the targets apart, pass --column path",
        // The other formats leave no doubt about what the key is.
        _ => return None,
    };
    let (requests, distinct) = (trace.totals.requests, trace.distinct() as u64);
    let symptom = match requests {
        1 => return Some("it has only a header or one row, so no requests to replay".to_owned()),
        _ if 10 * (requests - distinct) < requests => "next to no key comes twice",
        100.. if trace.keys.is_sorted() => "the keys look sorted, or like times",
        _ => return None,
    };
    let (requests, distinct) = (grouped(requests), grouped(distinct));
    Some(format!(
        "{symptom} ({distinct} keys in {requests} requests); {mend}"
    ))
}
