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

use super::fields::{fields, first_word, last_word, split_time};
use super::host::{self, Surroundings};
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
        let mut named = fields.iter();
        Some(
            named
                .find(|it| it.name.eq_ignore_ascii_case(name.as_bytes()))?
                .value,
        )
    });
    (METHODS.contains(&request.method) && is_target(request.method, &request.target))
        .then_some(request)
}

fn find_request(line: &[u8]) -> Option<Parts<'_>> {
    /// It bounds the work on a line of many megabytes.
    const MAX_TRIES: usize = 16;
    let starts = (0..line.len()).filter(|&at| line[at].is_ascii_uppercase());
    let methods = starts.filter_map(|at| {
        let (before, opener) = line[..at]
            .split_last()
            .map_or((&b""[..], b' '), |(last, rest)| (rest, *last));
        let closer = match opener {
            b' ' | b'\t' | b'=' => None,
            b'"' | b'\'' | b'|' | b',' => Some(opener),
            b'[' => Some(b']'),
            _ => return None,
        };
        let method = METHODS.into_iter().find(|it| line[at..].starts_with(it))?;
        let rest = &line[at + method.len()..];
        rest.first()?
            .is_ascii_whitespace()
            .then_some((before, method, rest, closer))
    });
    methods
        .take(MAX_TRIES)
        .find_map(|(before, method, rest, closer)| {
            let enclosed = closer.and_then(|closer| split_once(rest, &[closer]));
            let (target, protocol, after) = match enclosed {
                Some((request, after)) => {
                    let first = (first_word(request).0, &b""[..]);
                    let (target, protocol) = split_protocol(request.trim_ascii()).unwrap_or(first);
                    (target, protocol, after)
                }
                None => {
                    let rest = rest.trim_ascii_start();
                    let (target, rest) = split_quoted(rest).unwrap_or_else(|| first_word(rest));
                    match first_word(rest) {
                        (protocol, after) if protocol.starts_with(b"HTTP/") => {
                            (target, protocol, after)
                        }
                        _ => (target, &b""[..], rest),
                    }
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
    let mut request = Request {
        method: parts.method,
        target: parts.target.into(),
        protocol: parts.protocol,
        ..Request::default()
    };
    let mut around = Surroundings {
        prefix: b"",
        before: parts.before,
        after: parts.after,
    };

    let mut brackets = memchr::memrchr_iter(b'[', parts.before);
    // Syslog's `nginx[123]:` is too short for a time.
    let time_at = |at| {
        Some((
            at,
            split_time(&parts.before[at..]).filter(|it| it.0.len() >= 8)?,
        ))
    };
    if let Some((bracket, (time, between))) = brackets.find_map(time_at) {
        (request.time, request.zone) = first_word(time);
        let mut rest = &parts.before[..bracket];
        for field in [&mut request.user, &mut request.ident, &mut request.client] {
            (rest, *field) = last_word(rest);
        }
        // With fewer than three words before the time, any of them may be the host.
        if !request.client.is_empty() {
            around.prefix = &parts.before[..rest.len() + usize::from(!rest.is_empty())];
            around.before = between;
        }
    }

    let (status, rest) = first_word(parts.after);
    if is_size(status) && status.len() <= 3 {
        request.status = status;
        // After a bare request, the next number is as often a duration.
        let (size, rest) = first_word(rest);
        if parts.is_quoted && is_size(size) {
            request.size = size;
            if let Some((referer, rest)) = split_quoted(rest) {
                request.referer = referer;
                if let Some((agent, rest)) = split_quoted(rest.trim_ascii_start()) {
                    (request.agent, around.after) = (agent, rest);
                }
            }
        }
    }
    request.host = host::find(parts.target, &request, &around);
    request
}
