//! Hands a file to the reader of its format.

use std::io::Read;

use anyhow::{Result, ensure};

use super::collector::{Collected, Collector};
use super::lines::{Lines, MAX_LINE, MAX_LOG_LINE};
use super::options::{ReadOptions, TraceFormat};
use super::{
    access_log, arc, detect, json_lines, monitor, oracle_general, source, table, whole_lines,
};
use crate::progress::Progress;

pub(super) fn read(
    name: &str,
    input: &mut dyn Read,
    options: &ReadOptions,
    progress: &Progress,
) -> Result<Collected> {
    let (start, input) = source::unpack(input, options.max_unpacked)?;
    if detect::is_oracle_general(name, &start, options) {
        let mut collector = Collector::new(TraceFormat::OracleGeneral, options, progress);
        oracle_general::read(&start, input, options, &mut collector)?;
        return collector.finish();
    }

    let mut lines = Lines::new(source::decode(&start, input, options.encoding)?);
    let mut sample = lines.sample(options.skip)?;
    ensure!(!sample.is_empty(), "there are no keys in it");
    let format = detect::text_format(name, &sample, options)?;
    let is_log = !matches!(
        format,
        TraceFormat::Lines | TraceFormat::Table | TraceFormat::Arc
    );
    let limit = if is_log { MAX_LOG_LINE } else { MAX_LINE };
    lines.set_limit(limit, &mut sample)?;

    let mut collector = Collector::new(format, options, progress);
    let (lines, into) = (&mut lines, &mut collector);
    match format {
        TraceFormat::Lines => whole_lines::read(name, &sample, lines, options, into),
        TraceFormat::Table => table::read(&sample, lines, options, into),
        TraceFormat::AccessLog => access_log::read(&sample, lines, options, into),
        TraceFormat::Arc => arc::read(lines, options, into),
        TraceFormat::Monitor => monitor::read(lines, options, into),
        TraceFormat::JsonLines => json_lines::read(&sample, lines, options, into),
        TraceFormat::OracleGeneral => unreachable!("a binary file is not cut into lines"),
    }?;
    collector.finish()
}
