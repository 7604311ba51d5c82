//! Guesses a file's format from its start, unless the options give it.

use anyhow::{Result, ensure};

use super::lines::NumberedLine;
use super::options::{ReadOptions, TraceColumn, TraceFormat};
use super::text::trim;
use super::{access_log, json_lines, monitor, oracle_general, table};

pub(super) fn is_oracle_general(name: &str, start: &[u8], options: &ReadOptions) -> bool {
    if let Some(format) = options.format {
        return format == TraceFormat::OracleGeneral;
    }
    // A text export may keep the name of the binary file that it came from.
    let is_named = name.to_ascii_lowercase().contains("oraclegeneral")
        && start.contains(&0)
        && !start.starts_with(b"\xff\xfe")
        && options.encoding.is_none();
    is_named || oracle_general::is_plausible(start)
}

pub(super) fn text_format(sample: &[NumberedLine], options: &ReadOptions) -> Result<TraceFormat> {
    if let Some(format) = options.format {
        return Ok(format);
    }
    if options.delimiter.is_some() || options.no_quoting || has_key_column(sample, options) {
        return Ok(TraceFormat::Table);
    }
    let lines = || {
        let trimmed = sample.iter().map(|line| trim(&line.text));
        trimmed.filter(|text| !text.is_empty())
    };
    ensure!(
        !json_lines::starts_one_document(lines()),
        "it looks like one JSON document, and not an object on each line; convert it with \
         `jq -c '.[]'` (`jq -c .` if it is no array), or pass --input-format lines"
    );
    let one_in = |share: usize, recognises: fn(&[u8]) -> bool| {
        share * lines().filter(|text| recognises(text)).count() >= lines().count()
    };
    // A log is often mixed with other output, and no key looks like one of its lines by chance.
    Ok(if one_in(2, json_lines::recognises) {
        TraceFormat::JsonLines
    } else if one_in(10, monitor::recognises) {
        TraceFormat::Monitor
    } else if one_in(10, access_log::recognises) {
        TraceFormat::AccessLog
    } else if options.column.is_some() {
        TraceFormat::Table
    } else {
        TraceFormat::Lines
    })
}

/// Whether `--column` fits the file as a table, whose other columns may then hold JSON or the
/// lines of a log. A name must be in the header, and a number needs a tab on every line.
fn has_key_column(sample: &[NumberedLine], options: &ReadOptions) -> bool {
    let first = trim(&sample[0].text);
    match &options.column {
        Some(TraceColumn::Name(name)) => {
            let is_data = first.starts_with(b"{")
                || first.starts_with(b"[")
                || access_log::recognises(first)
                || monitor::recognises(first);
            !is_data && table::is_header_with(name, &sample[0], options)
        }
        Some(TraceColumn::Number(_)) => {
            let mut texts = sample.iter().map(|line| trim(&line.text));
            texts.all(|text| text.is_empty() || text.contains(&b'\t'))
        }
        None => false,
    }
}
