//! Reads the W3C extended format of IIS, CloudFront and others:
//!
//! ```text
//! #Fields: date time cs-method cs-uri-stem cs-uri-query sc-bytes
//! 2025-01-01 00:00:00 GET /a b=1 512
//! ```

use foldhash::HashMap;

use super::fields::{fields, first_word};
use crate::trace::text::{split_quoted, trim};

/// The names on a `#Fields:` line, which hold until the next such line.
pub(super) struct Header {
    /// In lower case.
    pub names: Vec<String>,
    indexes: HashMap<String, usize>,
}

impl Header {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let (directive, rest) = line.split_at_checked("#Fields:".len())?;
        directive.eq_ignore_ascii_case(b"#Fields:").then(|| {
            let names = fields(rest).map(|it| String::from_utf8_lossy(it.value).to_lowercase());
            let names: Vec<_> = names.collect();
            let indexes = names.iter().cloned().zip(0..).collect();
            Self { names, indexes }
        })
    }

    /// The index of the field with this name, which is in lower case.
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.indexes.get(name).copied()
    }

    /// Whether it has one of the space-separated `names`.
    pub fn has_any(&self, names: &str) -> bool {
        names.split(' ').any(|name| self.indexes.contains_key(name))
    }

    /// The values of a row, if it has one for each name.
    pub fn split<'a>(&self, line: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        let width = self.names.len();
        let mut values = Vec::with_capacity(width);
        if trim(line).contains(&b'\t') {
            let unquoted = |value| match trim(value) {
                [b'"', inner @ .., b'"'] => inner,
                value => value,
            };
            values.extend(line.split(|&it| it == b'\t').map(unquoted).take(width + 1));
        } else {
            let mut rest = trim(line);
            while !rest.is_empty() && values.len() <= width {
                let (value, after) = split_quoted(rest).unwrap_or_else(|| first_word(rest));
                values.push(value);
                rest = after.trim_ascii_start();
            }
        }
        // A tab at the end of a line adds an empty value, which is harmless.
        let surplus = values.get(width..)?;
        surplus.iter().all(|it| it.is_empty()).then_some(values)
    }
}

/// Whether the line starts as IIS's do: a date, a time, an address, a method, a path, a query and
/// a port.
pub(super) fn is_iis_row(line: &[u8]) -> bool {
    let values = Vec::from_iter(fields(line).take(7).map(|it| it.value));
    matches!(
        values[..],
        [
            _,
            _,
            _,
            _,
            [b'/', ..],
            [b'-' | b'A'..=b'z', ..],
            b"80" | b"443"
        ]
    )
}
