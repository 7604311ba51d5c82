//! Finds the host on lines whose fields have no names.
//!
//! Servers put it anywhere, so it is known by its form. One line does not tell a host from an agent
//! such as `node.js`, so the first lines choose a place, which then holds for the whole log.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::fields::{Field, fields, first_word, last_word};
use super::named::{is_host_name, without_port};
use super::request::{Request, split_url};
use crate::trace::text::is_digits;

/// The host of a line that leaves no doubt: Apache's `host:port` before the client, the host of an
/// absolute target, or `host=`.
pub(super) fn stated<'a>(target: &'a [u8], request: &Request<'a>) -> &'a [u8] {
    let vhost = last_word(request.prefix).1;
    let has_port = without_port(vhost) != vhost && !is_digits(without_port(vhost));
    let named = || {
        let texts = [request.prefix, request.before, request.after].into_iter();
        let mut fields = texts
            .filter(|it| memchr::memchr2(b'=', b'{', it).is_some())
            .flat_map(fields);
        Some(fields.find(|it| is_host_name(it.name))?.value).filter(|it| *it != b"-")
    };
    let host = has_port
        .then_some(vhost)
        .or_else(|| Some(split_url(target)?.0));
    without_port(host.or_else(named).unwrap_or_default())
}

/// Where a line may have its host. Of two that fit equally well, the earlier is taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    BeforeClient,
    LineStart,
    Client,
    /// lighttpd has it here.
    Ident,
    AfterRequest(usize),
    BeforeLineEnd(usize),
    BeforeRequest(usize),
    AfterTime(usize),
}

impl Place {
    /// The place that has a name or an address in most requests, and a domain in a tenth of them.
    /// One that never varies comes last, as it would keep no hosts apart.
    pub fn choose(requests: &[Request<'_>]) -> Option<Self> {
        let mut places = BTreeMap::<Self, Vec<Candidate<'_>>>::new();
        for candidate in requests.iter().flat_map(candidates) {
            places.entry(candidate.place).or_default().push(candidate);
        }
        let scores = places.into_iter().filter_map(|(place, found)| {
            let domains = found.iter().filter(|it| it.is_likely).count();
            let varies = found.iter().any(|it| it.host != found[0].host);
            let fits = 2 * found.len() > requests.len() && 10 * domains >= requests.len();
            fits.then_some((varies, domains, Reverse(place)))
        });
        scores.max().map(|(.., Reverse(place))| place)
    }

    pub fn host<'a>(self, request: &Request<'a>) -> &'a [u8] {
        let found = candidates(request).into_iter().find(|it| it.place == self);
        found.map_or(b"", |it| it.host)
    }
}

/// A name or an address, without its port.
struct Candidate<'a> {
    place: Place,
    host: &'a [u8],
    is_likely: bool,
}

/// The client, the user and the machine in syslog's prefix have names too, and are passed over.
fn candidates<'a>(request: &Request<'a>) -> Vec<Candidate<'a>> {
    let mut found = Vec::new();
    let mut add = |place, value: &'a [u8], needs_no_dot: bool| {
        let host = without_port(value);
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_".contains(byte);
        // S3 logs an object's name, such as `logo.png`, in a field of its own.
        let is_object = || {
            request
                .path()
                .strip_suffix(host)
                .is_some_and(|it| it.ends_with(b"/"))
        };
        if !matches!(host, b"" | b"-") && host.iter().all(is_allowed) && !is_object() {
            let is_likely = is_domain(host) || needs_no_dot && host[0].is_ascii_lowercase();
            found.push(Candidate {
                place,
                host,
                is_likely,
            });
        }
    };

    // With a space in the user's name, the client stands where the host would.
    if request.client != b"-" || request.user == b"-" {
        let (first, rest) = first_word(request.prefix);
        add(Place::BeforeClient, last_word(request.prefix).1, false);
        // A tab would make the word a table's column.
        add(
            Place::LineStart,
            first,
            rest.is_empty() && request.prefix.ends_with(b" "),
        );
    }
    // An address in the ident's place is the client, and the host is before it.
    if request.ident.first().is_some_and(u8::is_ascii_digit) {
        add(Place::Client, request.client, false);
    }
    add(Place::Ident, request.ident, false);

    let (after, mut before) = (values(request.after), values(request.before));
    // A word that ends in a colon ends syslog's prefix.
    let tag = before.iter().rposition(|it| it.value.ends_with(b":"));
    before.drain(..tag.map_or(0, |at| at + 1));
    for (fields, is_after) in [(after, true), (before, false)] {
        for (at, field) in fields.iter().enumerate() {
            let back = fields.len() - 1 - at;
            let places = match is_after {
                true => [Place::AfterRequest(at), Place::BeforeLineEnd(back)],
                false => [Place::AfterTime(at), Place::BeforeRequest(back)],
            };
            // Envoy quotes an authority such as `"reviews:9080"`.
            let is_authority = field.is_quoted && without_port(field.value) != field.value;
            places
                .into_iter()
                .for_each(|place| add(place, field.value, is_authority));
        }
    }
    found
}

/// The fields that have no name, with each of HAProxy's `{a.example|curl/8.0}` as one.
fn values(text: &[u8]) -> Vec<Field<'_>> {
    let unnamed = fields(text).filter(|it| it.name.is_empty());
    let parts = unnamed.flat_map(|field| {
        let parts = field.value.splitn(16, |&it| it == b'|');
        parts.map(move |value| Field { value, ..field })
    });
    parts.collect()
}

/// The last label sets a domain apart from an address, from `TLSv1.3` and from `REST.GET.OBJECT`.
fn is_domain(name: &[u8]) -> bool {
    let last_label = memchr::memrchr(b'.', name).map(|dot| &name[dot + 1..]);
    matches!(last_label, Some([b'a'..=b'z', _, ..]))
}
