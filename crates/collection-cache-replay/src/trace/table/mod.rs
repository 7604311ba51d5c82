//! Reads a CSV or TSV table. `rows` splits lines into fields, and `layout` finds the table among
//! the first of them.

mod layout;
mod rows;

use anyhow::{Result, bail, ensure};

use self::layout::TableLayout;
pub(super) use self::layout::{first_row, is_header_with, refuse_lone_header};
use self::rows::Splitter;
use super::collector::Collector;
use super::lines::{Lines, NumberedLine};
use super::operations::OperationColumn;
use super::options::ReadOptions;
use super::selection::Selection;
use super::text::{excerpt, trim};
use crate::report::grouped;

pub(super) fn read(
    sample: &[NumberedLine],
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let Some(key) = options.key.first() else {
        let row = first_row(sample, options).map(|row| format!(" ({row})"));
        let row = row.unwrap_or_default();
        bail!("choose the table's keys with --column{row}");
    };
    refuse_lone_header(sample, false, options)?;
    let layout = layout::find(sample, key, options, &mut collector.notes)?;
    let first = &layout.first;
    if first.width() == 1 && options.format.is_none() && options.delimiter.is_none() {
        collector.warnings.extend(space_warning(sample));
    }

    let mut selection = Selection::new(None, None, options, |it| layout.index_of(it))?;
    // A delimiter at the end of a line adds an empty field, which is harmless.
    let last_filled = first.fields.iter().rposition(|field| !field.is_empty());
    let needed = selection
        .keys
        .iter()
        .copied()
        .chain(last_filled)
        .max()
        .unwrap_or(0)
        + 1;
    for column in operation_columns(&layout) {
        selection.watch(column);
    }
    let (mut multiline_rows, mut first_multiline) = (0, None);
    let mut has_rows = false;

    let mut row = Splitter::new(layout.delimiter, options);
    let mut line = NumberedLine::default();
    while !collector.is_full() && lines.read(&mut line)? {
        if line.number < first.line
            || !row.feed(&line)?
            || (layout.has_header && row.line() == first.line)
        {
            continue;
        }
        has_rows = true;
        if row.line() < line.number {
            multiline_rows += 1;
            first_multiline.get_or_insert(row.line());
        }
        let is_too_wide = (first.width()..row.width()).any(|at| !row.field(at).is_empty());
        let omission = if row.width() < needed || is_too_wide {
            ensure!(
                options.skip_bad_rows,
                "line {}: the number of columns is {}, but on line {} it is {}; \
                 {}mend the row, or pass --skip-bad-rows",
                row.line(),
                row.width(),
                first.line,
                first.width(),
                match layout.delimiter == b' ' && !options.merge_spaces {
                    true => "pass --delimiter spaces if the columns are padded, ",
                    false => "",
                }
            );
            Some("rows of the wrong width")
        } else if layout.has_header
            && needed > 1
            && row.fields().eq(first.fields.iter().map(Vec::as_slice))
        {
            Some("repeats of the header")
        } else {
            selection.add(row.line(), b"", |at| row.field(at), collector)?
        };
        collector.omit(omission, row.line());
    }
    row.finish()?;
    ensure!(has_rows, layout::ONLY_A_HEADER);
    if let Some(line) = first_multiline {
        collector.notes.push(format!(
            "rows that quotes carry over several lines: {}, the first on line {line}",
            grouped(multiline_rows)
        ));
    }
    selection.finish(collector)
}

/// Whether a file's name says that it is a table.
pub(super) fn is_named_so(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name.ends_with(".csv") || name.ends_with(".tsv")
}

/// A warning, if most lines hold several words. Spaces are never taken for the delimiter unasked,
/// as keys such as queries hold them too.
pub(super) fn space_warning(sample: &[NumberedLine]) -> Option<String> {
    let has_words = |line: &&NumberedLine| trim(&line.text).iter().any(u8::is_ascii_whitespace);
    let filled = sample.iter().filter(|line| !trim(&line.text).is_empty());
    let example = sample.iter().find(has_words)?;
    let is_padded =
        |it: &NumberedLine| it.text.starts_with(b" ") || it.text.windows(2).any(|two| two == b"  ");
    let delimiter = if sample.iter().any(is_padded) {
        "spaces"
    } else {
        "space"
    };
    (2 * sample.iter().filter(has_words).count() > filled.count()).then(|| {
        format!(
            "whole lines are the keys, but they look like space-separated columns (line {} starts \
             {}); choose the keys with --delimiter {delimiter} --column NUMBER, or pass \
             --input-format lines if each line is a key",
            example.number,
            excerpt(&example.text)
        )
    })
}

fn operation_columns(layout: &TableLayout) -> impl Iterator<Item = OperationColumn> {
    (0..layout.first.width()).filter_map(|index| {
        let values = layout.sample.iter().filter_map(|row| row.fields.get(index));
        OperationColumn::suspect(index, layout.label(index), values.map(Vec::as_slice))
    })
}
