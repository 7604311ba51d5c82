//! Takes the keys from one column of a table.

use anyhow::{Result, ensure};

use super::layout::Layout;
use super::lines::{Line, Lines};
use super::rows::Splitter;
use super::{Format, Keys};

pub(super) fn read(
    lines: &mut Lines<'_>,
    layout: &Layout,
    format: &Format,
    keys: &mut Keys<'_>,
    notes: &mut Vec<String>,
) -> Result<()> {
    let first = &layout.first;
    // A delimiter at the end of a line adds an empty field, which is harmless.
    let needed = first
        .fields
        .iter()
        .rposition(|field| !field.is_empty())
        .unwrap_or(0)
        .max(layout.column)
        + 1;
    let mut misshapen = Tally::new("rows of the wrong width, left out");
    let mut keyless = Tally::new("rows with an empty key, left out");
    let mut headers = Tally::new("repeats of the header, left out");
    let mut spanning = Tally::new("rows that quotes carry over several lines");

    let mut row = Splitter::new(layout.delimiter, format);
    let mut line = Line::default();
    while lines.read(&mut line)? {
        if line.number < first.line
            || !row.feed(&line)?
            || (layout.has_header && row.line() == first.line)
        {
            continue;
        }
        if row.line() < line.number {
            spanning.add(&row);
        }
        if row.width() < needed || (first.width()..row.width()).any(|at| !row.field(at).is_empty())
        {
            ensure!(
                format.skip_bad_rows,
                "line {}: the number of columns is {}, but on line {} it is {}; \
                 mend the row, or pass --skip-bad-rows",
                row.line(),
                row.width(),
                first.line,
                first.width()
            );
            misshapen.add(&row);
        } else if row.field(layout.column).is_empty() {
            keyless.add(&row);
        } else if layout.has_header
            && needed > 1
            && row.fields().eq(first.fields.iter().map(Vec::as_slice))
        {
            headers.add(&row);
        } else {
            keys.push(row.field(layout.column), row.line())?;
        }
    }
    notes.extend(
        [misshapen, keyless, headers, spanning]
            .iter()
            .filter_map(Tally::note),
    );
    row.finish()
}

/// Counts the rows of one kind that the user should hear of.
struct Tally {
    what: &'static str,
    count: u64,
    first_line: Option<u64>,
}

impl Tally {
    fn new(what: &'static str) -> Self {
        Self {
            what,
            count: 0,
            first_line: None,
        }
    }

    fn add(&mut self, row: &Splitter) {
        self.count += 1;
        self.first_line.get_or_insert(row.line());
    }

    fn note(&self) -> Option<String> {
        Some(format!(
            "{}: {}, the first on line {}",
            self.what, self.count, self.first_line?
        ))
    }
}
