//! Reads the log of a web server or a proxy.
//!
//! `layout` makes a `Request` of each line, so every log has the same columns. The line's own
//! `fields` can be chosen too.

mod fields;
mod host;
mod layout;
mod request;
mod targets;

use anyhow::{Context, Result};

use self::host::PossibleHosts;
use self::layout::Layout;
use self::request::{
    COLUMNS, HOST, METHOD, METHOD_LABELS, PATH, Request, STATUS, TARGET, TARGET_LABELS, TIME, URI,
    choose_column,
};
use self::targets::TargetForms;
use super::collector::Collector;
use super::events::Operation;
use super::lines::{Line, Text, one_in};
use super::rejection::Rejection::{self, Fatal, LeftOut};
use super::rejection::{MALFORMED, RowResult};
use super::selection::Selection;
use super::text::{ValueCounts, is_among, trim, words};

/// Whether the line is in the common format.
pub(super) fn is_common(line: &[u8]) -> bool {
    Layout::Common.parse(line).is_some()
}

pub(super) fn holds_request(line: &[u8]) -> bool {
    Layout::Free.parse(line).is_some()
}

/// The labels on the first `#Fields:` line.
pub(super) fn first_header(sample: &[Line]) -> Option<Vec<String>> {
    sample.iter().find_map(|it| fields::header(trim(&it.text)))
}

pub(super) fn read(mut text: Text<'_>, collector: &mut Collector) -> Result<()> {
    // Among lines in the common format, others that hold a request are messages about the same
    // requests.
    let mut layout = match first_header(&text.sample) {
        _ if one_in(10, &text.sample, is_common) => Layout::Common,
        Some(labels) => Layout::W3c(labels),
        None => Layout::Free,
    };
    let is_iis = layout == Layout::Free && one_in(2, &text.sample, is_iis_row);
    collector.options.doubt(is_iis.then_some(
        "it looks like a log of IIS, whose queries are left out unless a #Fields: line names their \
         column; put that line back",
    ))?;
    let mut requests = Vec::from_iter(text.sample.iter().filter_map(|it| layout.parse(&it.text)));

    let mut names = Vec::from(COLUMNS.map(str::to_owned));
    let find = |column: &_| choose_column(column, &mut names, &requests);
    let selection = Selection::new(Some("target"), &collector.options, find);
    let mut selection = selection.context("read as an access log")?;
    let [has_target, has_path, has_uri] =
        [TARGET, PATH, URI].map(|it| selection.keys.contains(&it));
    let has_host = has_target || has_path;

    // A `#Fields:` line leaves no doubt about what each field is.
    requests.retain(|_| !matches!(layout, Layout::W3c(_)));
    let host_is_first = host::starts_lines(&requests);
    let mut possible_hosts = PossibleHosts::among(&requests);
    let (mut hosts, mut targets) = (ValueCounts::default(), TargetForms::default());
    let mut has_methods = true;

    collector.read_lines(&mut text.lines, |line, collector| {
        if let Some(labels) = fields::header(trim(line)).filter(|_| layout != Layout::Common) {
            let has = |known| labels.iter().any(|it| is_among(it.as_bytes(), known));
            if has_host && !has(TARGET_LABELS) {
                let cause = "#Fields names no target, such as cs-uri-stem; pass --column";
                return Err(Fatal(cause.to_owned()));
            }
            has_methods = has(METHOD_LABELS);
            layout = Layout::W3c(labels);
        }
        if trim(line).starts_with(b"#") && matches!(layout, Layout::W3c(_)) {
            return Ok(());
        }
        let mut request = layout.parse(line).ok_or_else(|| why_no_request(line))?;
        let operation = operation(&request, &selection, has_methods)?;
        if host_is_first && request.host.is_empty() {
            request.host = host::before_client(&request);
        }
        let host = if has_host { request.column(HOST) } else { b"" };
        let timestamp = (selection.time == Some(TIME)).then(|| request.timestamp());
        let value_at = |at| match &timestamp {
            Some(timestamp) if at == TIME => timestamp,
            _ if at < COLUMNS.len() => request.column(at),
            _ => request.field(&names[at]).unwrap_or_default(),
        };
        selection.add(operation, host, value_at, collector)?;
        targets.watch(&request.target);
        hosts.add(host);
        if host.is_empty() {
            possible_hosts.watch(&request);
        }
        Ok(())
    })?;

    let (options, key) = (&collector.options, selection.key_names(&names));
    options.doubt(targets.doubt_on_hosts().filter(|_| has_host))?;
    options.doubt(targets.doubt_on_queries().filter(|_| has_target || has_uri))?;
    if has_host && selection.keys.len() == 1 && options.format.is_none() {
        options.doubt(possible_hosts.doubt(&key))?;
    }
    collector.note(selection.summary("an access log", &names, "request"));
    if !hosts.is_empty() {
        collector.note(format!(
            "hosts: {hosts}; --column uri leaves them out of the keys"
        ));
    }
    selection.finish(collector)
}

/// What a request does to a cache of the log's resources.
fn operation(
    request: &Request<'_>,
    selection: &Selection,
    has_methods: bool,
) -> RowResult<Operation> {
    let (method, filter) = (request.column(METHOD), selection.filters.get(&METHOD));
    let can_delete = !matches!(request.column(STATUS), [b'4' | b'5', ..])
        && selection
            .keys
            .iter()
            .any(|it| matches!(*it, TARGET | PATH | URI))
        && !filter.is_some_and(|it| it.matches(method));
    match method {
        b"DELETE" | b"PURGE" if can_delete => Ok(Operation::Remove),
        b"GET" | b"HEAD" => Ok(Operation::Take),
        _ if filter.is_some() || !has_methods => Ok(Operation::Take),
        _ => Err(LeftOut("requests other than GET and HEAD")),
    }
}

/// A container's log has the server's messages among its requests, each with a level in brackets.
fn why_no_request(line: &[u8]) -> Rejection {
    const LEVELS: &str = "emerg alert crit error warn notice info debug";
    let mut before_brackets = line.rsplit(|it| *it == b']').skip(1);
    match before_brackets.any(|it| words(it).last().is_some_and(|it| is_among(it, LEVELS))) {
        true => LeftOut("messages of the server"),
        false => LeftOut(MALFORMED),
    }
}

/// IIS starts a line with a date, a time, an address, a method, a path, a query and a port.
fn is_iis_row(line: &[u8]) -> bool {
    let words = Vec::from_iter(line.split(|it| *it == b' ').skip(4).take(3));
    matches!(
        words[..],
        [[b'/', ..], [b'-' | b'A'..=b'z', ..], b"80" | b"443"]
    )
}
