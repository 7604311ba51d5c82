//! Reads a JSON object from each line. A field's path has a dot for each level: `request.uri`.
//!
//! Values stay text, so that a long number keeps every digit.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use serde_json::value::RawValue;

use super::collector::{Collector, MALFORMED};
use super::lines::{Lines, MAX_LINE, NumberedLine};
use super::operations::OperationColumn;
use super::options::{ReadOptions, TraceColumn};
use super::selection::Selection;
use super::text::{excerpt, trim};

/// How many fields, and how many levels of them, are listed in errors and searched for operations.
const LISTED_FIELDS: usize = 100;
const LISTED_LEVELS: usize = 6;

type JsonObject<'a> = BTreeMap<String, &'a RawValue>;

/// Whether the line is an object, or the start of one that the sample cut.
pub(super) fn recognises(line: &[u8]) -> bool {
    let is_cut = line.len() > MAX_LINE / 2 && line.starts_with(b"{");
    let text = as_text(line);
    let ends_early = || serde_json::from_str::<&RawValue>(&text).is_err_and(|it| it.is_eof());
    parse(&text).is_some() || (is_cut && ends_early())
}

/// Whether the lines start an array, or an object that is printed over many lines.
pub(super) fn starts_one_document<'a>(mut lines: impl Iterator<Item = &'a [u8]>) -> bool {
    let (first, second) = (lines.next().unwrap_or_default(), lines.next());
    let starts_with = |text: &[u8], start| text.trim_ascii_start().starts_with(start);
    match first {
        b"[" | b"{" => second.is_some_and(|it| starts_with(it, b"\"") || starts_with(it, b"{")),
        [b'[', rest @ ..] => starts_with(rest, b"{") && second.is_none_or(|it| it[0] != b'['),
        _ => false,
    }
}

pub(super) fn read(
    sample: &[NumberedLine],
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let texts: Vec<_> = sample.iter().map(|it| as_text(trim(&it.text))).collect();
    let objects: Vec<_> = texts.iter().filter_map(|text| parse(text)).collect();
    let mut fields = BTreeSet::new();
    for object in &objects {
        list_fields(object, "", LISTED_LEVELS, &mut fields);
    }
    if options.key.is_empty() {
        bail!(
            "these are JSON lines; choose the keys with --column, or pass --input-format lines \
             to take whole lines as keys{}",
            listing(&fields)
        );
    }

    // A field's index is its place among the paths that are looked up in each line.
    let mut paths = Vec::new();
    let mut index_of = |path: String| {
        let known = paths.iter().position(|known| *known == path);
        known.unwrap_or_else(|| {
            paths.push(path);
            paths.len() - 1
        })
    };
    let find = |column: &TraceColumn| Ok(index_of(column.to_string()));
    let mut selection = Selection::new(None, None, options, find)?;
    for path in &fields {
        let values: Vec<_> = objects.iter().filter_map(|it| value(it, path)).collect();
        let values = values.iter().map(|value| value.as_bytes());
        if let Some(mut column) = OperationColumn::suspect(0, path.clone(), values) {
            column.index = index_of(path.clone());
            selection.watch(column);
        }
    }

    let (mut has_objects, mut was_found) = (false, vec![false; paths.len()]);
    let is_unknown = |path, was_found: bool| !was_found && !fields.contains(path);
    let mut line = NumberedLine::default();
    while !collector.is_full() && lines.read(&mut line)? {
        let text = as_text(trim(&line.text));
        let Some(object) = parse(&text) else {
            collector.omit((!text.is_empty()).then_some(MALFORMED), line.number);
            continue;
        };
        let values: Vec<_> = paths.iter().map(|path| value(&object, path)).collect();
        has_objects = true;
        for (was_found, value) in was_found.iter_mut().zip(&values) {
            *was_found |= value.is_some();
        }
        let value_at = |at: usize| values[at].as_deref().unwrap_or_default().as_bytes();
        let omission = match selection.add(line.number, b"", value_at, collector) {
            // The likely cause is a mistyped name.
            Err(error)
                if paths
                    .iter()
                    .zip(&was_found)
                    .any(|it| is_unknown(it.0, *it.1)) =>
            {
                bail!("{error:#}{}", listing(&fields))
            }
            added => added?,
        };
        collector.omit(omission, line.number);
    }

    ensure!(has_objects, "no line is a JSON object");
    for column in options.columns().map(TraceColumn::to_string) {
        let mut found = paths.iter().zip(&was_found);
        ensure!(
            found.any(|(path, &was_found)| was_found && *path == column),
            "no line has the field {column:?}{}",
            listing(&fields)
        );
    }
    let names = options
        .key
        .iter()
        .map(|it| format!("field {:?}", it.to_string()));
    let lookup = format!("the {} of each line", Vec::from_iter(names).join(" and "));
    collector.describe("JSON lines", &lookup);
    selection.finish(collector)
}

/// A line that was cut from an array keeps its comma.
fn parse(text: &str) -> Option<JsonObject<'_>> {
    serde_json::from_str(text.strip_suffix(',').unwrap_or(text)).ok()
}

/// Servers copy a client's bytes into their logs, so each byte that is not UTF-8 is read as Latin-1.
fn as_text(line: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(line) {
        return text.into();
    }
    let characters = line.utf8_chunks().flat_map(|chunk| {
        let invalid = chunk.invalid().iter().map(|&byte| char::from(byte));
        chunk.valid().chars().chain(invalid)
    });
    characters.collect()
}

/// The value at `path`: a string's content, nothing for `null`, and any other as it is written.
fn value<'a>(object: &JsonObject<'a>, path: &str) -> Option<Cow<'a, str>> {
    let raw = find(object, path)?.get();
    Some(match raw.as_bytes() {
        b"null" => "".into(),
        [b'"', content @ .., b'"'] if !content.contains(&b'\\') => raw[1..raw.len() - 1].into(),
        [b'"', ..] => serde_json::from_str(raw).map_or(raw.into(), Cow::Owned),
        _ => raw.into(),
    })
}

/// A dot leads into an object or an array, unless it is part of a field's own name.
fn find<'a>(object: &JsonObject<'a>, path: &str) -> Option<&'a RawValue> {
    object.get(path).copied().or_else(|| {
        path.match_indices('.').find_map(|(at, _)| {
            let inner = object.get(&path[..at])?;
            find_within(inner, &path[at + 1..])
        })
    })
}

fn find_within<'a>(value: &'a RawValue, path: &str) -> Option<&'a RawValue> {
    if let Some(object) = parse(value.get()) {
        return find(&object, path);
    }
    let items: Vec<&RawValue> = serde_json::from_str(value.get()).ok()?;
    let item = |index: &str| items.get(index.parse::<usize>().ok()?).copied();
    match path.split_once('.') {
        Some((index, rest)) => find_within(item(index)?, rest),
        None => item(path),
    }
}

fn list_fields(object: &JsonObject<'_>, prefix: &str, levels: usize, paths: &mut BTreeSet<String>) {
    for (name, value) in object {
        let path = format!("{prefix}{name}");
        match parse(value.get()) {
            _ if paths.len() == LISTED_FIELDS => return,
            Some(inner) if levels > 1 => list_fields(&inner, &(path + "."), levels - 1, paths),
            _ => drop(paths.insert(path)),
        }
    }
}

fn listing(fields: &BTreeSet<String>) -> String {
    let names: Vec<_> = fields.iter().map(|it| excerpt(it.as_bytes())).collect();
    match names.len() {
        0 => String::new(),
        LISTED_FIELDS => format!("; the fields include {}", names.join(", ")),
        _ => format!("; the fields are {}", names.join(", ")),
    }
}
