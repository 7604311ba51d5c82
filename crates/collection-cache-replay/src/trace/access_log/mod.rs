//! Reads the log of a web server or a proxy.
//!
//! `layout` makes a `Request` of each line, so every log has the same columns. The line's own
//! `fields` can be chosen too.

mod fields;
mod host;
mod layout;
mod request;
mod time;

use anyhow::{Context, Result, ensure};

use self::host::PossibleHosts;
use self::layout::Layout;
use self::request::{
    Columns, HOST, METHOD, METHOD_LABELS, PATH, Request, SIZE, TARGET, TARGET_LABELS,
};
use super::collector::{Collector, MALFORMED};
use super::lines::{Lines, NumberedLine, one_in};
use super::options::ReadOptions;
use super::selection::Selection;
use super::text::{ValueCounts, is_among, trim};

const FORMAT: &str = "an access log";

/// Whether the line is in the common format.
pub(super) fn is_common(line: &[u8]) -> bool {
    Layout::Common.parse(line).is_some()
}

pub(super) fn holds_request(line: &[u8]) -> bool {
    Layout::Free.parse(line).is_some()
}

/// The labels on the first `#Fields:` line.
pub(super) fn first_header(sample: &[NumberedLine]) -> Option<Vec<String>> {
    sample.iter().find_map(|it| fields::header(trim(&it.text)))
}

pub(super) fn read(
    sample: &[NumberedLine],
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let first_layout = choose_layout(sample, collector);
    let requests = sample.iter().filter_map(|it| first_layout.parse(&it.text));
    let requests = Vec::from_iter(requests);

    let mut columns = Columns::new();
    let find = |column: &_| columns.choose(column, &requests);
    let selection = Selection::new(Some(TARGET), Some(SIZE), options, find);
    let mut selection = selection.with_context(|| format!("read as {FORMAT}"))?;
    let note_time = |it: &Request<'_>| columns.time?.note(&it.fields, it.appended);
    collector.notes.extend(requests.iter().find_map(note_time));
    selection.ignore_case(METHOD);
    let user_chose_methods = selection.filters(METHOD);
    let key_is_url = selection.keys.iter().any(|it| matches!(*it, TARGET | PATH));

    // A `#Fields:` line leaves no doubt about what each field is.
    let in_doubt = match first_layout {
        Layout::W3c(_) => &[][..],
        _ => &requests,
    };
    let host_is_first = host::starts_lines(in_doubt);
    let mut possible_hosts = PossibleHosts::among(in_doubt);
    let mut hosts = ValueCounts::default();

    let mut layout = first_layout.clone();
    let mut has_methods = true;
    let mut line = NumberedLine::default();
    while !collector.is_full() && lines.read(&mut line)? {
        let text = trim(&line.text);
        if let Some(labels) = fields::header(text).filter(|_| layout != Layout::Common) {
            let has = |known| labels.iter().any(|it| is_among(it.as_bytes(), known));
            ensure!(
                !key_is_url || has(TARGET_LABELS),
                "line {}: #Fields names no target, such as cs-uri-stem; choose the keys with \
                 --column, among {}",
                line.number,
                labels.join(", ")
            );
            has_methods = has(METHOD_LABELS);
            layout = Layout::W3c(labels);
        }
        if text.is_empty() || text.starts_with(b"#") && matches!(layout, Layout::W3c(_)) {
            continue;
        }
        let Some(mut request) = layout.parse(&line.text) else {
            collector.omit(MALFORMED, line.number);
            continue;
        };
        let is_read = matches!(request.column(METHOD), b"GET" | b"HEAD");
        if has_methods && !is_read && !user_chose_methods {
            collector.omit("requests other than GET and HEAD", line.number);
            continue;
        }
        if host_is_first && request.host.is_empty() {
            request.host = host::before_client(&request);
        }

        let host = if key_is_url {
            request.column(HOST)
        } else {
            b""
        };
        let value_at = |at| columns.value(at, &request);
        match selection.add(line.number, host, value_at, collector)? {
            Some(omission) => collector.omit(omission, line.number),
            None if host.is_empty() => possible_hosts.watch(&request),
            None => hosts.add(host),
        }
    }

    let mut key = selection.key_names(&columns.names);
    if key_is_url && selection.keys.len() == 1 && options.format.is_none() {
        collector.warnings.extend(possible_hosts.warnings(&key));
    }
    let hosts = hosts.summary();
    if !hosts.is_empty() {
        let note = format!("hosts: {hosts}; --column uri leaves them out of the keys");
        collector.notes.push(note);
        key.insert_str(0, "host and ");
    }
    let lookups = match (user_chose_methods, has_methods) {
        (true, _) => "request whose method --where names",
        (false, true) => "GET or HEAD",
        (false, false) => "row",
    };
    collector.describe(FORMAT, &format!("the {key} of each {lookups}"));
    selection.finish(collector)
}

fn choose_layout(sample: &[NumberedLine], collector: &mut Collector<'_>) -> Layout {
    // Among lines in the common format, others that hold a request are messages about the same
    // requests.
    if one_in(10, sample, is_common) {
        return Layout::Common;
    }
    if let Some(labels) = first_header(sample) {
        return Layout::W3c(labels);
    }
    if one_in(2, sample, is_iis_row) {
        let warning = "it looks like a log of IIS, whose queries are left out unless a #Fields: \
                       line names their column; put that line back";
        collector.warnings.push(warning.to_owned());
    }
    Layout::Free
}

/// IIS starts a line with a date, a time, an address, a method, a path, a query and a port.
fn is_iis_row(line: &[u8]) -> bool {
    let words = Vec::from_iter(line.split(|it| *it == b' ').skip(4).take(3));
    matches!(
        words[..],
        [[b'/', ..], [b'-' | b'A'..=b'z', ..], b"80" | b"443"]
    )
}
