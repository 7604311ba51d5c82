//! Splits a line of a log into fields. A field gets a label from `label=value`, from LTSV's
//! `label:value`, or from the `#Fields:` line of the W3C extended format.

use crate::trace::text::{split_quoted, trim};

/// The most fields that are looked at. It bounds the work on a line of many megabytes.
const MAX_FIELDS: usize = 256;

pub(super) struct Field<'a> {
    /// Empty if it has none.
    pub label: &'a [u8],
    pub value: &'a [u8],
}

impl Field<'_> {
    pub fn has_label(&self, label: &str) -> bool {
        self.label.eq_ignore_ascii_case(label.as_bytes())
    }
}

/// A field ends at white space, or at the punctuation of HAProxy's `{header|header}`.
pub(super) fn split(mut text: &[u8]) -> Vec<Field<'_>> {
    let is_separator = |byte: &u8| byte.is_ascii_whitespace() || b"{|}".contains(byte);
    let mut fields = Vec::new();
    while fields.len() < MAX_FIELDS && !text.is_empty() {
        let (label, rest) = split_where(text, |it| !it.is_ascii_alphabetic() && *it != b'_');
        let (label, (value, rest)) = match rest.strip_prefix(b"=") {
            Some(rest) => (label, split_value(rest, u8::is_ascii_whitespace)),
            None => (&b""[..], split_value(text, is_separator)),
        };
        fields.push(Field { label, value });
        text = rest.get(1..).unwrap_or_default().trim_ascii_start();
    }
    fields
}

/// The fields of a line of LTSV, which has tabs between several of `label:value`.
pub(super) fn split_ltsv(line: &[u8]) -> Option<Vec<Field<'_>>> {
    let ends_label = |byte: &u8| !byte.is_ascii_alphanumeric() && !b"_.-".contains(byte);
    let fields = line.split(|it| *it == b'\t').take(MAX_FIELDS).map(|text| {
        let (label, rest) = split_where(text, ends_label);
        let value = rest.strip_prefix(b":")?;
        Some(Field { label, value })
    });
    let fields: Vec<_> = fields.collect::<Option<_>>()?;
    (fields.len() > 1).then_some(fields)
}

/// The labels on a `#Fields:` line.
pub(super) fn header(line: &[u8]) -> Option<Vec<String>> {
    let labels = String::from_utf8_lossy(line.strip_prefix(b"#Fields:")?);
    let labels = labels.split_whitespace().take(MAX_FIELDS);
    Some(labels.map(str::to_owned).collect())
}

/// The fields of a row under a `#Fields:` line, if it has one for each label.
pub(super) fn split_row<'a>(line: &'a [u8], labels: &'a [String]) -> Option<Vec<Field<'a>>> {
    let has_tabs = trim(line).contains(&b'\t');
    let separator = if has_tabs { b'\t' } else { b' ' };
    let mut rest = Some(line);
    let mut fields = Vec::new();
    for label in labels.iter().map(String::as_bytes) {
        // Spaces may pad a value, but two tabs have an empty one between them.
        let text = split_where(rest?, |it| *it != b' ').1;
        let (value, after) = split_value(text, |it| *it == separator);
        let value = trim(value);
        fields.push(Field { label, value });
        rest = after.get(1..);
    }
    trim(rest.unwrap_or_default()).is_empty().then_some(fields)
}

/// The value of the earliest of the space-separated `labels` that has one.
pub(super) fn labelled<'a>(fields: &[Field<'a>], labels: &str) -> Option<&'a [u8]> {
    let find = |label: &str| fields.iter().find(|it| it.has_label(label));
    let mut values = labels
        .split_terminator(' ')
        .filter_map(find)
        .map(|it| it.value);
    values.find(|it| !matches!(*it, b"" | b"-"))
}

/// The text in quotes or else up to a separator, and what follows it.
fn split_value(text: &[u8], is_separator: impl Fn(&u8) -> bool) -> (&[u8], &[u8]) {
    split_quoted(text).unwrap_or_else(|| split_where(text, is_separator))
}

/// Cuts the text before the first byte that passes the test, or else at its end.
pub(super) fn split_where(text: &[u8], test: impl Fn(&u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(test).unwrap_or(text.len()))
}

/// The first word, and the text after it.
pub(super) fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let (word, rest) = split_where(text.trim_ascii_start(), u8::is_ascii_whitespace);
    (word, rest.trim_ascii_start())
}

/// The text before the last word, and that word.
pub(super) fn last_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_end();
    let space = text.iter().rposition(u8::is_ascii_whitespace);
    let (rest, word) = text.split_at(space.map_or(0, |at| at + 1));
    (rest.trim_ascii_end(), word)
}
