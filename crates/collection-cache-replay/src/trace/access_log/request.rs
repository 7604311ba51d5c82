//! The columns that every access log has, whatever its layout.

use std::borrow::Cow;

use crate::trace::text::split_once;

/// The first eleven have the numbers that awk gives them in the combined format.
pub(super) const COLUMNS: [&str; 15] = [
    "client", "ident", "user", "time", "zone", "method", "target", "protocol", "status", "size",
    "referer", "agent", "path", "host", "uri",
];
pub(super) const METHOD: usize = 5;
pub(super) const TARGET: usize = 6;
pub(super) const SIZE: usize = 9;
pub(super) const PATH: usize = 12;
pub(super) const HOST: usize = 13;

/// One request. What its line does not give is empty.
#[derive(Default)]
pub(super) struct Request<'a> {
    pub client: &'a [u8],
    pub ident: &'a [u8],
    pub user: &'a [u8],
    pub time: &'a [u8],
    pub zone: &'a [u8],
    pub method: &'a [u8],
    pub target: Cow<'a, [u8]>,
    pub protocol: &'a [u8],
    pub status: &'a [u8],
    pub size: &'a [u8],
    pub referer: &'a [u8],
    pub agent: &'a [u8],
    pub host: &'a [u8],
    /// The text before the client, if the line has a client and a bracketed time.
    pub prefix: &'a [u8],
    /// The text from that time, or else from the line's start, to the request.
    pub before: &'a [u8],
    /// The text after the request.
    pub after: &'a [u8],
}

impl Request<'_> {
    pub fn path(&self) -> &[u8] {
        split_once(&self.target, b"?").map_or(&self.target, |(path, _)| path)
    }

    /// The value of each of `COLUMNS`.
    pub fn values(&self) -> [&[u8]; COLUMNS.len()] {
        let target = &*self.target;
        let uri = split_url(target).map_or(target, |(_, uri)| uri);
        [
            self.client,
            self.ident,
            self.user,
            self.time,
            self.zone,
            self.method,
            target,
            self.protocol,
            self.status,
            self.size,
            self.referer,
            self.agent,
            self.path(),
            self.host,
            uri,
        ]
    }
}

/// The authority of an absolute URL, and the rest from its path on.
pub(super) fn split_url(target: &[u8]) -> Option<(&[u8], &[u8])> {
    let scheme = target.iter().position(|it| !it.is_ascii_alphabetic())?;
    let rest = target[scheme..].strip_prefix(b"://")?;
    let end = memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len());
    Some((
        &rest[..end],
        if end < rest.len() { &rest[end..] } else { b"/" },
    ))
}
