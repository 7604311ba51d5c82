//! Makes a request of fields that have names, from a `#Fields:` line or from `name=value`.

use super::request::{Request, split_url};
use crate::trace::text::{is_among, is_digits, parse_whole, split_once};

// Of the names for one column, the earliest that has a value is taken.
pub(super) const METHOD_NAMES: &str = "cs-method method request_method";
pub(super) const TARGET_NAMES: &str = "cs-uri request_uri uri url";
pub(super) const PATH_NAMES: &str = "cs-uri-stem cs-uri-path path";
const QUERY_NAMES: &str = "cs-uri-query query query_string args";
/// CloudFront's `cs(Host)` is its own domain, and `x-host-header` the one that was asked for.
const HOST_NAMES: &str =
    "x-host-header cs-host cs(host) host http_host vhost authority server_name s-sitename";

pub(super) fn is_host_name(name: &[u8]) -> bool {
    is_among(name, HOST_NAMES)
}

/// `field` gives the value of the field with a name, which is in lower case.
pub(super) fn request<'a>(field: impl Fn(&str) -> Option<&'a [u8]>) -> Request<'a> {
    let first = |names: &str| {
        let mut values = names.split(' ').filter_map(&field);
        values.find(|it| !matches!(*it, b"" | b"-"))
    };
    let value = |names| first(names).unwrap_or_default();
    let target = first(TARGET_NAMES).unwrap_or_else(|| value(PATH_NAMES));
    let query = first(QUERY_NAMES).filter(|_| !target.contains(&b'?'));
    let host = split_url(target).map_or_else(|| value(HOST_NAMES), |(host, _)| host);
    let size = first("sc-bytes bytes body_bytes_sent size").filter(|it| parse_whole(it).is_ok());
    Request {
        client: value("c-ip"),
        user: value("cs-username"),
        time: value("time"),
        method: value(METHOD_NAMES),
        target: match query.map(|it| it.strip_prefix(b"?").unwrap_or(it)) {
            Some(query) => [target, query].join(&b'?').into(),
            None => target.into(),
        },
        protocol: value("cs-version cs-protocol-version"),
        status: value("sc-status status"),
        size: size.unwrap_or_default(),
        referer: value("cs(referer)"),
        agent: value("cs(user-agent)"),
        host: without_port(host),
        ..Request::default()
    }
}

pub(super) fn without_port(authority: &[u8]) -> &[u8] {
    let split = split_once(authority, b":").filter(|(_, port)| is_digits(port));
    split.map_or(authority, |(host, _)| host)
}
