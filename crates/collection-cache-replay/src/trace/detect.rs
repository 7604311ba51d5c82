//! Guesses a file's format from its start, unless the options give it.

use anyhow::{Result, ensure};

use super::lines::{NumberedLine, one_in};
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

pub(super) fn text_format(
    name: &str,
    sample: &[NumberedLine],
    options: &ReadOptions,
) -> Result<TraceFormat> {
    if let Some(format) = options.format {
        return Ok(format);
    }
    if options.delimiter.is_some() || options.no_quoting || has_key_column(sample, options) {
        return Ok(TraceFormat::Table);
    }
    let lines = sample.iter().map(|line| trim(&line.text));
    ensure!(
        !json_lines::starts_one_document(lines.filter(|text| !text.is_empty())),
        "it looks like one JSON document, and not an object on each line; convert it with \
         `jq -c '.[]'` (`jq -c .` if it is no array), or pass --input-format lines"
    );
    // A log is often mixed with other output, and no key looks like one of its lines by chance.
    Ok(if one_in(2, sample, json_lines::recognises) {
        TraceFormat::JsonLines
    } else if one_in(10, sample, monitor::recognises) {
        TraceFormat::Monitor
    } else if one_in(10, sample, access_log::is_common)
        || is_other_access_log(name, sample, options)
    {
        TraceFormat::AccessLog
    } else if !options.key.is_empty() {
        TraceFormat::Table
    } else {
        TraceFormat::Lines
    })
}

/// Whether the file is an access log outside the common format. Keys and a table's fields may hold
/// a request too, so this is so only where nothing speaks for those.
fn is_other_access_log(name: &str, sample: &[NumberedLine], options: &ReadOptions) -> bool {
    let has_header = access_log::first_header(sample).is_some();
    let has_column = |name| table::is_header_with(name, sample, options);
    let is_table = match options.key.first() {
        None => !has_header && (table::is_named_so(name) || has_column("method")),
        Some(TraceColumn::Number(_)) => true,
        Some(TraceColumn::Name(name)) => has_column(name),
    };
    let has_words = table::space_warning(sample).is_some();
    !is_table && (has_header || has_words && one_in(10, sample, access_log::holds_request))
}

/// Whether `--column` fits the file as a table, whose other columns may then hold JSON or the
/// lines of a log. A name must be in the header, and a number needs a tab on every line.
fn has_key_column(sample: &[NumberedLine], options: &ReadOptions) -> bool {
    let first = trim(&sample[0].text);
    match options.key.first() {
        Some(TraceColumn::Name(name)) => {
            let is_data = first.starts_with(b"{")
                || first.starts_with(b"[")
                || access_log::is_common(first)
                || monitor::recognises(first);
            !is_data && table::is_header_with(name, &sample[..1], options)
        }
        Some(TraceColumn::Number(_)) => {
            let mut texts = sample.iter().map(|line| trim(&line.text));
            texts.all(|text| text.is_empty() || text.contains(&b'\t'))
        }
        None => false,
    }
}
