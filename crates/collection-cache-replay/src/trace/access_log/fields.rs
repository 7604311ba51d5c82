//! Splits a line of a log at white space. Text in quotes is one field, and so are a `[time]`
//! and HAProxy's `{headers}`.

use crate::trace::text::{split_once, split_quoted};

/// The most fields that are looked at. It bounds the work on a line of many megabytes.
const MAX_FIELDS: usize = 256;

/// The most bytes in a bracketed time.
const MAX_TIME: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    /// The name in `name=value` or `"name": value`, or else empty.
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub is_quoted: bool,
}

pub(super) fn fields(mut text: &[u8]) -> impl Iterator<Item = Field<'_>> {
    let next = move || {
        text = text.trim_ascii_start();
        if text.is_empty() {
            return None;
        }
        let member = split_member(text);
        let (name, rest) = member.or_else(|| split_pair(text)).unwrap_or((b"", text));
        let quoted = split_quoted(rest);
        let ends =
            |byte: &u8| byte.is_ascii_whitespace() || member.is_some() && b",{}".contains(byte);
        let word = || rest.split_at(rest.iter().position(ends).unwrap_or(rest.len()));
        let braced = || split_once(rest.strip_prefix(b"{").filter(|_| name.is_empty())?, b"}");
        let enclosed = quoted.or_else(|| split_time(rest)).or_else(braced);
        let (value, rest) = enclosed.unwrap_or_else(word);
        text = rest;
        Some(Field {
            name,
            value,
            is_quoted: quoted.is_some(),
        })
    };
    std::iter::from_fn(next).take(MAX_FIELDS)
}

/// The name in logfmt's `name=value`, and the text from the value on.
fn split_pair(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let is_name = |byte: &u8| byte.is_ascii_alphabetic() || b"_.-".contains(byte);
    let (name, rest) = text.split_at(text.iter().position(|it| !is_name(it))?);
    Some((name, rest.strip_prefix(b"=")?))
}

/// The name in JSON's `"name": value`, and the text from the value on.
fn split_member(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let start = text.iter().position(|it| !b"{}, ".contains(it))?;
    let (name, rest) = split_quoted(&text[start..])?;
    Some((name, rest.strip_prefix(b":")?.trim_ascii_start()))
}

/// The text in the brackets that `text` starts with, if it starts with a digit, and what follows.
pub(super) fn split_time(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let [b'[', b'0'..=b'9', ..] = text else {
        return None;
    };
    let end = text.iter().take(MAX_TIME).position(|&it| it == b']')?;
    Some((&text[1..end], &text[end + 1..]))
}

/// The first word, and the text after it.
pub(super) fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_start();
    let end = text.iter().position(u8::is_ascii_whitespace);
    let (word, rest) = text.split_at(end.unwrap_or(text.len()));
    (word, rest.trim_ascii_start())
}

/// The text before the last word, and that word.
pub(super) fn last_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_end();
    let space = text.iter().rposition(u8::is_ascii_whitespace);
    let (rest, word) = text.split_at(space.map_or(0, |at| at + 1));
    (rest.trim_ascii_end(), word)
}
