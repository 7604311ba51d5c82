//! Reads the log of a web server or a proxy.
//!
//! `w3c` splits the rows under a `#Fields:` line, and `line` finds the request on any other. Both
//! give a `Request`, so every log has the same columns. A log's own fields can be chosen too.

mod columns;
mod fields;
mod host;
mod line;
mod named;
mod request;
mod w3c;

use anyhow::{Context, Result, ensure};

use self::columns::OwnColumns;
use self::fields::fields;
use self::host::Place;
use self::named::{METHOD_NAMES, PATH_NAMES, TARGET_NAMES};
use self::request::{HOST, METHOD, PATH, SIZE, TARGET};
use self::w3c::Header;
use super::collector::{Collector, MALFORMED};
use super::lines::{Lines, NumberedLine, one_in};
use super::options::ReadOptions;
use super::selection::Selection;
use super::text::{ValueCounts, trim};

const FORMAT: &str = "an access log";

/// Whether the line is in the common format.
pub(super) fn is_common(line: &[u8]) -> bool {
    line::parse_common(line).is_some()
}

pub(super) fn holds_request(line: &[u8]) -> bool {
    line::parse(line).is_some()
}

pub(super) fn is_fields_line(line: &[u8]) -> bool {
    Header::parse(line).is_some()
}

pub(super) fn read(
    sample: &[NumberedLine],
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let first_header = sample.iter().find_map(|it| Header::parse(trim(&it.text)));
    let mut own = OwnColumns::default();
    let selection = Selection::new(Some(TARGET), Some(SIZE), options, |column| {
        own.index_of(column, first_header.as_ref())
    });
    let mut selection = selection.with_context(|| format!("read as {FORMAT}"))?;
    selection.ignore_case(METHOD);
    let user_chose_methods = selection.filters(METHOD);
    let key_is_url = selection.keys.iter().any(|it| matches!(*it, TARGET | PATH));

    // Among lines in the common format, others that hold a request are messages about the same
    // requests. Rows above the first `#Fields:` line would lose their queries.
    let only_common = first_header.is_some() || one_in(10, sample, is_common);
    if !only_common && one_in(2, sample, w3c::is_iis_row) {
        collector.warnings.push(
            "it looks like a log of IIS, whose queries are left out unless a #Fields: line names \
             their column; put that line back"
                .to_owned(),
        );
    }

    let parse = if only_common {
        line::parse_common
    } else {
        line::parse
    };
    let requests = sample.iter().filter_map(|it| parse(trim(&it.text)));
    let host_place = Place::choose(&Vec::from_iter(requests));

    let (mut header, mut hosts) = (None, ValueCounts::default());
    let mut line = NumberedLine::default();
    while !collector.is_full() && lines.read(&mut line)? {
        let text = trim(&line.text);
        if let Some(next) = Header::parse(text) {
            ensure!(
                !key_is_url || next.has_any(TARGET_NAMES) || next.has_any(PATH_NAMES),
                "line {}: #Fields names no target, such as cs-uri-stem; choose the keys with \
                 --column, among {}",
                line.number,
                next.names.join(", ")
            );
            header = Some(next);
            continue;
        }
        if text.is_empty() || first_header.is_some() && text.starts_with(b"#") {
            continue;
        }
        let row = header.as_ref().and_then(|it| it.split(&line.text));
        let by_name = |name: &str| Some(row.as_ref()?[header.as_ref()?.index_of(name)?]);
        let request = match &header {
            Some(_) => row.is_some().then(|| named::request(by_name)),
            None => parse(text),
        };
        let Some(mut request) = request else {
            collector.omit(MALFORMED, line.number);
            continue;
        };
        let has_no_method = header.as_ref().is_some_and(|it| !it.has_any(METHOD_NAMES));
        if !(user_chose_methods || has_no_method || matches!(request.method, b"GET" | b"HEAD")) {
            collector.omit("requests other than GET and HEAD", line.number);
            continue;
        }

        if let Some(place) = host_place.filter(|_| request.host.is_empty()) {
            request.host = place.host(&request);
        }
        let values = request.values();
        let own_values = own.values(|column| match (column.position, &row) {
            (Some(position), Some(row)) => row.get(position).copied(),
            (Some(position), None) => Some(fields(text).nth(position)?.value),
            (None, _) => by_name(&column.name),
        });
        let value_at = |at: usize| match at.checked_sub(values.len()) {
            Some(at) => own_values[at],
            None => values[at],
        };
        let host = if key_is_url { values[HOST] } else { b"" };
        let omission = selection.add(line.number, host, value_at, collector)?;
        if omission.is_none() && !host.is_empty() {
            hosts.add(host);
        }
        collector.omit(omission, line.number);
    }

    let key = selection.key_names(&own.finish()?);
    let requests = if user_chose_methods {
        "request whose method --where names"
    } else {
        "GET or HEAD"
    };
    let hosts = hosts.summary();
    let host = if hosts.is_empty() { "" } else { "host and " };
    collector.describe(FORMAT, &format!("the {host}{key} of each {requests}"));
    if !hosts.is_empty() {
        collector.notes.push(format!(
            "hosts: {hosts}; --column uri leaves them out of the keys"
        ));
    }
    selection.finish(collector)
}
