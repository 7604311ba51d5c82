//! Finds the host on a line whose fields have no names.
//!
//! Servers put it anywhere, so it is known by its form. The places where a name of that form is
//! something else are passed over: the client, the user, syslog's prefix, the referer and the agent.

use super::fields::{Field, fields, first_word, last_word};
use super::named::{is_host_name, without_port};
use super::request::{Request, split_url};
use crate::trace::text::is_digits;

/// The text around a request, less the fields that are known to be something else.
pub(super) struct Surroundings<'a> {
    /// What stands before the client, with the space after it, if a client and a bracketed time follow.
    pub prefix: &'a [u8],
    /// What stands between that time, or else the start of the line, and the request.
    pub before: &'a [u8],
    pub after: &'a [u8],
}

/// The host without its port, or nothing. The surest places come first.
pub(super) fn find<'a>(
    target: &'a [u8],
    request: &Request<'a>,
    around: &Surroundings<'a>,
) -> &'a [u8] {
    let (before, after) = (around.before, around.after);
    let vhost = last_word(around.prefix).1;
    // Apache's `vhost_combined` puts `host:port` before the client.
    let has_port = without_port(vhost) != vhost && !is_digits(without_port(vhost));
    let host = has_port
        .then_some(vhost)
        .or_else(|| Some(split_url(target)?.0))
        .or_else(|| {
            let mut all = [around.prefix, before, after].into_iter().flat_map(fields);
            Some(all.find(|it| is_host_name(it.name))?.value).filter(|it| *it != b"-")
        })
        .or_else(|| near_client(around.prefix, request))
        .or_else(|| fields(after).find_map(domain_in))
        .or_else(|| {
            // A word that ends in a colon ends syslog's prefix, which names the machine.
            let last = |found, it: Field<'a>| {
                if it.value.ends_with(b":") {
                    None
                } else {
                    domain_in(it).or(found)
                }
            };
            // S3 logs an object's name, such as `logo.png`, in a field of its own.
            let path = target.split(|&it| it == b'?').next()?;
            fields(before)
                .fold(None, last)
                .filter(|it| !path.ends_with(it))
        });
    without_port(host.unwrap_or_default())
}

fn near_client<'a>(prefix: &'a [u8], request: &Request<'a>) -> Option<&'a [u8]> {
    // With a space in the user's name, the client stands where the host would.
    let prefix = if request.client == b"-" { b"" } else { prefix };
    // One word needs no dot, unless a tab makes it a column of its own.
    let word = prefix.strip_suffix(b" ").filter(|it| is_machine(it));
    // An address in the ident's place is the client, and the host is before it.
    let is_shifted = request.ident.first().is_some_and(u8::is_ascii_digit);
    let shifted = if is_shifted { request.client } else { b"" };
    // lighttpd puts the host in the ident's place.
    let places = [
        last_word(prefix).1,
        first_word(prefix).0,
        shifted,
        request.ident,
    ];
    let domain = places.into_iter().find(|it| is_domain(without_port(it)));
    domain.or(word)
}

/// The domain in `a.example`, in HAProxy's `{a.example|...}`, or in Envoy's `"service:80"`.
fn domain_in(field: Field<'_>) -> Option<&[u8]> {
    let (value, host) = (field.value, without_port(field.value));
    if !field.name.is_empty() || value.contains(&b' ') {
        return None;
    }
    if field.is_quoted && host != value && is_machine(host) {
        return Some(host);
    }
    let parts = value.split(|it| b"{}[]|,\"".contains(it));
    parts.map(without_port).find(|it| is_domain(it))
}

fn is_name(text: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_".contains(byte);
    !text.is_empty() && text.iter().all(is_allowed)
}

/// Whether it may be a host's name without a domain, such as `localhost`.
fn is_machine(text: &[u8]) -> bool {
    is_name(text) && text[0].is_ascii_lowercase()
}

/// The last label sets a domain apart from an address, from `TLSv1.3` and from `REST.GET.OBJECT`.
fn is_domain(text: &[u8]) -> bool {
    let last_label = memchr::memrchr(b'.', text).map(|dot| &text[dot + 1..]);
    matches!(last_label, Some([b'a'..=b'z', _, ..])) && is_name(text)
}
