//! Finds the request on a line of a log. It knows three forms:
//!
//! ```text
//! 192.0.2.1 - ann [01/Jan/2025:00:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200 512 "-" "curl/8.0"
//! 1735689600.123 32 192.0.2.1 TCP_MISS/200 512 GET http://a.example/a?b=1 - HIER_NONE/-
//! at=info method=GET path="/a?b=1" host=a.example status=200 bytes=512
//! ```
//!
//! The first is the common format, which may have anything before and after it. The second is a
//! method and a target anywhere, and in the third they have names.

use super::fields::{Field, fields, first_word, last_word, split_time};
use super::host;
use super::named;
use super::request::{Request, split_url};
use crate::trace::text::{is_digits, split_once, split_quoted};

const METHODS: [&[u8]; 11] = [
    b"GET",
    b"HEAD",
    b"POST",
    b"PUT",
    b"DELETE",
    b"PATCH",
    b"OPTIONS",
    b"CONNECT",
    b"TRACE",
    b"PURGE",
    b"PROPFIND",
];

/// How many methods on a line are tried. It bounds the work on a line of many megabytes.
const MAX_METHODS: usize = 16;

/// A line, cut at its request.
struct Parts<'a> {
    before: &'a [u8],
    method: &'a [u8],
    target: &'a [u8],
    protocol: &'a [u8],
    after: &'a [u8],
    is_quoted: bool,
}

/// The request of a line in the common format.
pub(super) fn parse_common(line: &[u8]) -> Option<Request<'_>> {
    let (head, _) = split_once(line, b"] \"")?;
    let (time, _) = first_word(&head[memchr::memrchr(b'[', head)? + 1..]);
    let (request, after) = split_quoted(&line[head.len() + 2..])?;
    let (status, rest) = first_word(after);
    let (size, _) = first_word(rest);
    // Envoy writes an ISO time, and has its flags in the size's place.
    let is_envoy = time.contains(&b'T') && is_digits(status) && !size.is_empty();
    let has_result = (is_digits(status) && status.len() == 3 || status == b"-") && is_size(size);
    if !(time.first()?.is_ascii_digit() && (has_result || is_envoy)) {
        return None;
    }
    let (method, rest) = first_word(request);
    // HTTP/0.9 names no protocol.
    let (target, protocol) = split_protocol(rest).unwrap_or((rest, b""));
    let before = &line[..=head.len()];
    Some(assemble(Parts {
        before,
        method,
        target,
        protocol,
        after,
        is_quoted: true,
    }))
}

/// The request of a line in any form.
pub(super) fn parse(line: &[u8]) -> Option<Request<'_>> {
    parse_common(line)
        .or_else(|| find_request(line).map(assemble))
        .or_else(|| parse_named(line))
}

fn parse_named(line: &[u8]) -> Option<Request<'_>> {
    let fields: Vec<_> = fields(line).filter(|it| !it.name.is_empty()).collect();
    let request = named::request(|name| {
        let is_named = |it: &&Field<'_>| it.name.eq_ignore_ascii_case(name.as_bytes());
        Some(fields.iter().find(is_named)?.value)
    });
    let is_valid = METHODS.contains(&request.method) && is_target(request.method, &request.target);
    is_valid.then_some(request)
}

fn find_request(line: &[u8]) -> Option<Parts<'_>> {
    let starts = (0..line.len()).filter(|&at| line[at].is_ascii_uppercase());
    let methods = starts.filter_map(|at| {
        let method = METHODS.into_iter().find(|it| line[at..].starts_with(it))?;
        Some((&line[..at], method, &line[at + method.len()..]))
    });
    let mut methods = methods.take(MAX_METHODS);
    methods.find_map(|(before, method, rest)| split_at_method(before, method, rest))
}

fn split_at_method<'a>(before: &'a [u8], method: &'a [u8], rest: &'a [u8]) -> Option<Parts<'a>> {
    let (before, closer, rest) = match (before, rest) {
        // A table's rows need `--column`, as its other columns may be part of the key.
        ([.., b',' | b';', b'"'], _) => return None,
        ([before @ .., b'"'], [b'"', rest @ ..]) => (before, None, rest),
        ([before @ .., opener @ (b'"' | b'\'' | b'|')], _) => (before, Some(*opener), rest),
        ([before @ .., b'['], _) => (before, Some(b']'), rest),
        ([] | [.., b' ' | b'\t' | b'='], _) => (before, None, rest),
        _ => return None,
    };
    let rest = rest
        .strip_prefix(b" ")
        .or(rest.strip_prefix(b"\t"))?
        .trim_ascii_start();
    let (target, protocol, after) = match closer.and_then(|it| split_once(rest, &[it])) {
        Some((request, after)) => {
            let (target, protocol) =
                split_protocol(request).unwrap_or((first_word(request).0, b""));
            (target, protocol, after)
        }
        None => {
            let (target, rest) = split_quoted(rest).unwrap_or_else(|| first_word(rest));
            let protocol = Some(first_word(rest)).filter(|it| it.0.starts_with(b"HTTP/"));
            let (protocol, after) = protocol.unwrap_or((b"", rest));
            (target, protocol, after)
        }
    };
    let is_quoted = closer == Some(b'"');
    is_target(method, target).then_some(Parts {
        before,
        method,
        target,
        protocol,
        after,
        is_quoted,
    })
}

/// A careless client may put spaces in the target, so the protocol is sought from the end.
fn split_protocol(text: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(last_word(text)).filter(|(_, protocol)| protocol.starts_with(b"HTTP/"))
}

fn is_target(method: &[u8], target: &[u8]) -> bool {
    match method {
        b"CONNECT" => target.contains(&b':'),
        _ => {
            target.starts_with(b"/")
                || split_url(target).is_some()
                || (method, target) == (b"OPTIONS", b"*")
        }
    }
}

fn is_size(text: &[u8]) -> bool {
    is_digits(text) || text == b"-"
}

/// Takes from around the request those fields that stand where the combined format has them.
fn assemble(parts: Parts<'_>) -> Request<'_> {
    let Parts { before, after, .. } = parts;
    let mut request = Request {
        method: parts.method,
        target: parts.target.into(),
        protocol: parts.protocol,
        before,
        after,
        ..Request::default()
    };

    let mut times =
        memchr::memrchr_iter(b'[', before).filter_map(|at| Some((at, split_time(&before[at..])?)));
    // Syslog's `nginx[123]:` is too short for a time.
    if let Some((bracket, (time, between))) = times.find(|(_, (time, _))| time.len() >= 8) {
        (request.time, request.zone) = first_word(time);
        let mut rest = &before[..bracket];
        for field in [&mut request.user, &mut request.ident, &mut request.client] {
            (rest, *field) = last_word(rest);
        }
        // With fewer than three words before the time, any of them may be the host.
        if !request.client.is_empty() {
            request.prefix = &before[..rest.len() + usize::from(!rest.is_empty())];
            request.before = between;
        }
    }

    let (status, rest) = first_word(after);
    let (size, rest) = first_word(rest);
    if is_size(status) && status.len() <= 3 {
        request.status = status;
        // After a bare request, the next number is as often a duration.
        if parts.is_quoted && is_size(size) {
            let (referer, rest) = split_quoted(rest).unwrap_or_default();
            let (agent, _) = split_quoted(rest.trim_ascii_start()).unwrap_or_default();
            (request.size, request.referer, request.agent) = (size, referer, agent);
        }
    }
    request.host = host::stated(parts.target, &request);
    request
}
