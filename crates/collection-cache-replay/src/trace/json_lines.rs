//! Reads a JSON object from each line. A field's path has a dot for each level: `request.uri`.
//!
//! Values stay text, so that a long number keeps every digit.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use serde_json::value::RawValue;

use super::collector::Collector;
use super::lines::{Text, one_in};
use super::options::{ReadOptions, TraceColumn, TraceFormat};
use super::rejection::MALFORMED;
use super::rejection::Rejection::{BadRow, LeftOut};
use super::selection::{Selection, find_column};
use super::text::{excerpts, trim};

/// How many fields, and how many levels of them, are listed in errors and searched for operations.
const LISTED_FIELDS: usize = 100;
const LISTED_LEVELS: usize = 6;

/// The fields in which Docker and journald keep a line that a program wrote.
const MESSAGE_FIELDS: [&str; 2] = ["log", "MESSAGE"];

type JsonObject<'a> = BTreeMap<String, &'a RawValue>;

pub(super) fn recognises(line: &[u8]) -> bool {
    parse_line(&String::from_utf8_lossy(line)).is_some()
}

/// Whether the lines start an array, or an object that is printed over many lines.
pub(super) fn starts_one_document<'a>(mut lines: impl Iterator<Item = &'a [u8]>) -> bool {
    match (lines.next().unwrap_or_default(), lines.next()) {
        (b"[" | b"{", second) => matches!(second, Some([b'"' | b'{', ..])),
        ([b'[', b'{', ..], second) => !matches!(second, Some([b'[', ..])),
        _ => false,
    }
}

/// Replaces each line with its message if Docker or journald has wrapped them, unless the options
/// ask for the wrapper itself.
pub(super) fn unwrap_messages(text: &mut Text<'_>, options: &ReadOptions) {
    let is_wrapper = |line: &[u8]| {
        let object = str::from_utf8(line).ok().and_then(parse);
        let has_key = |it| {
            options
                .key
                .iter()
                .any(|key| find(it, &key.to_string()).is_some())
        };
        message(line).is_some() && !object.as_ref().is_some_and(has_key)
    };
    if options.format != Some(TraceFormat::Lines) && one_in(2, &text.sample, is_wrapper) {
        text.lines.rewrite = |line| *line = message(line).unwrap_or_else(|| line.clone());
        for line in &mut text.sample {
            (text.lines.rewrite)(&mut line.text);
        }
    }
}

/// A line of a log has several words, or is JSON itself. Other programs have a field `log` too.
fn message(line: &[u8]) -> Option<Vec<u8>> {
    let object = parse(str::from_utf8(line).ok()?)?;
    let message = MESSAGE_FIELDS.iter().find_map(|it| find(&object, it))?;
    let text = serde_json::from_str::<String>(message.get()).ok();
    text.filter(|it| it.contains([' ', '\t', '{']))
        .map(String::into_bytes)
}

pub(super) fn read(mut text: Text<'_>, collector: &mut Collector) -> Result<()> {
    let options = &collector.options;
    let texts = Vec::from_iter(
        text.sample
            .iter()
            .map(|it| String::from_utf8_lossy(&it.text)),
    );
    let objects = Vec::from_iter(texts.iter().filter_map(|text| parse_line(text)));
    let sampled = |path: &str| Vec::from_iter(objects.iter().filter_map(|it| find(it, path)));

    // A field's index is its place among the paths: those in the sample, and items of its arrays.
    let mut paths = BTreeSet::from_iter(options.columns().map(|(_, it)| it.to_string()));
    paths.retain(|path| !sampled(path).is_empty());
    for object in &objects {
        list_fields(object, "", LISTED_LEVELS, &mut paths);
    }
    let paths = Vec::from_iter(paths);
    ensure!(
        !options.key.is_empty(),
        "these are JSON lines; choose the keys with --column, among {}, or pass --input-format \
         lines to take whole lines as keys",
        excerpts(paths.iter().map(String::as_bytes))
    );
    let by_name = |it: &TraceColumn| find_column(&paths, &it.to_string().as_str().into());
    let mut selection = Selection::new(None, options, by_name)?;
    for (index, path) in paths.iter().enumerate() {
        let values = Vec::from_iter(sampled(path).into_iter().map(content));
        selection.watch(index, path, values.iter().map(|it| it.as_bytes()));
    }
    collector.note(selection.summary("JSON lines", &paths, "line"));

    collector.read_lines(&mut text.lines, |line, collector| {
        let not_utf8 = |_| BadRow("it is not UTF-8; name its encoding with --encoding".to_owned());
        let line = str::from_utf8(trim(line)).map_err(not_utf8)?;
        let object = parse_line(line).ok_or(LeftOut(MALFORMED))?;
        let values = vec![OnceCell::new(); paths.len()];
        let value = |at: usize| find(&object, &paths[at]).map_or("".into(), content);
        let value_at = |at: usize| values[at].get_or_init(|| value(at)).as_bytes();
        selection.add(selection.operation(value_at), b"", value_at, collector)
    })?;
    selection.finish(collector)
}

/// The object that ends a line. `docker compose logs`, kubectl and syslog put words before it, and
/// a line that was cut from an array keeps its comma.
fn parse_line(line: &str) -> Option<JsonObject<'_>> {
    let (prefix, object) = line.split_at(line.find('{')?);
    let is_apart = prefix.is_empty() || prefix.ends_with(char::is_whitespace);
    parse(object.trim_end().trim_end_matches(',')).filter(|_| is_apart)
}

fn parse(text: &str) -> Option<JsonObject<'_>> {
    serde_json::from_str(text).ok()
}

/// A string's content, nothing for `null`, and any other value as it is written.
fn content(value: &RawValue) -> Cow<'_, str> {
    let raw = value.get();
    match raw.as_bytes() {
        b"null" => "".into(),
        [b'"', ..] => serde_json::from_str(raw).map_or(raw.into(), Cow::Owned),
        _ => raw.into(),
    }
}

/// A dot leads into an object or an array, unless it is part of a field's own name.
fn find<'a>(object: &JsonObject<'a>, path: &str) -> Option<&'a RawValue> {
    object.get(path).copied().or_else(|| {
        path.match_indices('.').find_map(|(at, _)| {
            let inner = object.get(&path[..at])?.get();
            find(&parse(inner).or_else(|| items(inner))?, &path[at + 1..])
        })
    })
}

/// An array as an object whose fields are named by their indexes.
fn items(array: &str) -> Option<JsonObject<'_>> {
    let items: Vec<&RawValue> = serde_json::from_str(array).ok()?;
    Some((0..).map(|at: u64| at.to_string()).zip(items).collect())
}

fn list_fields(object: &JsonObject<'_>, prefix: &str, levels: usize, paths: &mut BTreeSet<String>) {
    for (name, value) in object {
        let path = format!("{prefix}{name}");
        match parse(value.get()) {
            _ if paths.len() >= LISTED_FIELDS => return,
            Some(inner) if levels > 1 => list_fields(&inner, &(path + "."), levels - 1, paths),
            _ => drop(paths.insert(path)),
        }
    }
}
