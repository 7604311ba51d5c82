//! Reads a web server's log in the common format, or the combined one, which adds two columns:
//!
//! ```text
//! 192.0.2.1 - ann [01/Jan/2025:00:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200 512 "-" "curl/8.0"
//! ```
//!
//! Anything may stand before and after, such as syslog's prefix or a response time.

use anyhow::{Context, Result};

use super::collector::{Collector, MALFORMED};
use super::lines::{Lines, NumberedLine};
use super::options::ReadOptions;
use super::selection::Selection;
use super::text::{is_digits, split_once, split_quoted, trim};

const FORMAT: &str = "an access log";

/// The first eleven have the numbers that awk gives them.
const COLUMNS: [&str; 14] = [
    "client", "ident", "user", "time", "zone", "method", "target", "protocol", "status", "size",
    "referer", "agent", "path", "host",
];
const METHOD: usize = 5;
const TARGET: usize = 6;
const SIZE: usize = 9;
const PATH: usize = 12;
const HOST: usize = 13;

pub(super) fn recognises(line: &[u8]) -> bool {
    parse(line).is_some()
}

pub(super) fn read(
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let selection = Selection::among(&COLUMNS, TARGET, Some(SIZE), options);
    let mut selection = selection.with_context(|| format!("read as {FORMAT}"))?;
    selection.ignore_case(METHOD);
    let user_chose_methods = selection.filters(METHOD);
    let key_is_url = matches!(selection.key, TARGET | PATH);
    let mut has_hosts = false;

    let mut line = NumberedLine::default();
    while !collector.is_full() && lines.read(&mut line)? {
        let text = trim(&line.text);
        let omission = match parse(text) {
            None if text.is_empty() => None,
            None => Some(MALFORMED),
            Some(values) if user_chose_methods || matches!(values[METHOD], b"GET" | b"HEAD") => {
                let host = if key_is_url { values[HOST] } else { b"" };
                has_hosts |= !host.is_empty();
                selection.add(line.number, host, |at| values[at], collector)?
            }
            Some(_) => Some("requests other than GET and HEAD"),
        };
        collector.omit(omission, line.number);
    }

    let host = if has_hosts { "host and " } else { "" };
    let requests = if user_chose_methods {
        "request whose method --where names"
    } else {
        "GET or HEAD"
    };
    let lookup = format!("the {host}{} of each {requests}", COLUMNS[selection.key]);
    collector.describe(FORMAT, &lookup);
    selection.finish(collector)
}

/// The value of each of `COLUMNS`. Those that the line lacks are empty.
fn parse(line: &[u8]) -> Option<[&[u8]; COLUMNS.len()]> {
    let (head, _) = split_once(line, b"] \"")?;
    let bracket = memchr::memrchr(b'[', head)?;
    let (time, zone) = first_word(&head[bracket + 1..]);
    let (request, rest) = split_quoted(&line[head.len() + 2..])?;
    let (status, rest) = first_word(rest);
    let (size, rest) = first_word(rest);
    let is_valid = time.first().is_some_and(u8::is_ascii_digit)
        && (is_digits(status) && status.len() == 3 || status == b"-")
        && (is_digits(size) || size == b"-");
    if !is_valid {
        return None;
    }
    let (referer, rest) = split_quoted(rest).unwrap_or_default();
    let (agent, _) = split_quoted(rest.trim_ascii_start()).unwrap_or_default();

    // A careless client may put spaces in the target, and HTTP/0.9 names no protocol.
    let (method, rest) = first_word(request);
    let (target, protocol) = match last_word(rest) {
        (target, protocol) if protocol.starts_with(b"HTTP/") => (target, protocol),
        _ => (rest, &b""[..]),
    };
    let path = split_once(target, b"?").map_or(target, |(path, _)| path);

    let (rest, user) = last_word(&head[..bracket]);
    let (rest, ident) = last_word(rest);
    let (rest, client) = last_word(rest);
    // Apache's `vhost_combined` puts `host:port` before the client.
    let host = split_once(last_word(rest).1, b":")
        .filter(|(host, port)| is_digits(port) && !is_digits(host))
        .map_or(&b""[..], |(host, _)| host);
    Some([
        client, ident, user, time, zone, method, target, protocol, status, size, referer, agent,
        path, host,
    ])
}

/// The first word, and the text after it.
fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_start();
    let end = text.iter().position(u8::is_ascii_whitespace);
    let (word, rest) = text.split_at(end.unwrap_or(text.len()));
    (word, rest.trim_ascii_start())
}

/// The text before the last word, and that word.
fn last_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_end();
    let space = text.iter().rposition(u8::is_ascii_whitespace);
    let (rest, word) = text.split_at(space.map_or(0, |at| at + 1));
    (rest.trim_ascii_end(), word)
}
