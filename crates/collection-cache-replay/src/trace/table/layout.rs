//! Finds a table's delimiter, header and first row among the first lines of a file.

use std::cmp::Reverse;

use anyhow::{Result, bail, ensure};

use super::rows::{SampledRow, Splitter};
use crate::trace::lines::NumberedLine;
use crate::trace::options::{ReadOptions, TraceColumn};
use crate::trace::text::{excerpt, trim};

pub(super) const ONLY_A_HEADER: &str =
    "it has only a header, so there are no keys and no requests in it";

const DELIMITERS: &[u8] = b",\t;|";

/// Where the table is, and how it is split.
pub(super) struct TableLayout {
    pub delimiter: u8,
    /// The header, or else the first row of data. Every row must be as wide.
    pub first: SampledRow,
    pub has_header: bool,
    /// The first rows of data.
    pub sample: Vec<SampledRow>,
}

impl TableLayout {
    fn new(split: &SplitSample, first: &SampledRow, has_header: bool) -> Self {
        let is_data = |row: &&SampledRow| row.line >= first.line + u64::from(has_header);
        Self {
            delimiter: split.delimiter,
            first: first.clone(),
            has_header,
            sample: split.rows.iter().filter(is_data).cloned().collect(),
        }
    }

    pub fn index_of(&self, column: &TraceColumn) -> Result<usize> {
        match column {
            TraceColumn::Name(name) => only_column_named(&self.first, name),
            TraceColumn::Number(number) => column_numbered(&self.first, number.get()),
        }
    }

    /// The column's name if it has one, or else its number.
    pub fn label(&self, index: usize) -> String {
        match str::from_utf8(&self.first.fields[index]) {
            Ok(name) if self.has_header && !name.is_empty() => name.escape_debug().to_string(),
            _ => (index + 1).to_string(),
        }
    }
}

/// The sample as one delimiter splits it.
struct SplitSample {
    delimiter: u8,
    rows: Vec<SampledRow>,
    /// The commonest width, and how many rows have it.
    width: usize,
    votes: usize,
}

impl SplitSample {
    fn new(sample: &[NumberedLine], delimiter: u8, options: &ReadOptions) -> Self {
        let mut splitter = Splitter::new(delimiter, options);
        let mut rows = Vec::new();
        for line in sample {
            match splitter.feed(line) {
                Ok(true) => rows.push(splitter.to_row()),
                Ok(false) => {}
                // If this is the right delimiter, reading the keys meets the error again.
                Err(_) => break,
            }
        }
        let widths = rows
            .iter()
            .map(|row| (count_of_width(&rows, row.width()), row.width()));
        let (votes, width) = widths.max().unwrap_or((0, 1));
        Self {
            delimiter,
            rows,
            width,
            votes,
        }
    }

    /// Higher for a likelier delimiter. One that splits nothing is consistent, but says little.
    fn score(&self) -> (bool, usize) {
        (self.width > 1, self.votes)
    }

    /// The rows from the first that belongs to the table. A title is of another width, or has
    /// been padded to the table's with empty cells.
    fn table(&self) -> &[SampledRow] {
        let mostly_full =
            2 * self.rows.iter().filter(|row| row.filled() > 1).count() > self.rows.len();
        let is_title = |row: &&SampledRow| {
            row.width() != self.width
                || (mostly_full && row.filled() == 1 && !row.fields[0].is_empty())
        };
        let titles = self.rows.iter().take_while(is_title).count();
        if titles < self.rows.len() {
            &self.rows[titles..]
        } else {
            &self.rows
        }
    }
}

fn count_of_width(rows: &[SampledRow], width: usize) -> usize {
    rows.iter().filter(|row| row.width() == width).count()
}

/// The sample as each possible delimiter splits it, likeliest first.
fn splits(sample: &[NumberedLine], options: &ReadOptions) -> Vec<SplitSample> {
    let delimiters = options
        .delimiter
        .as_ref()
        .map_or(DELIMITERS, std::slice::from_ref);
    let mut splits: Vec<_> = delimiters
        .iter()
        .map(|&d| SplitSample::new(sample, d, options))
        .collect();
    splits.sort_by_key(|split| Reverse(split.score()));
    splits
}

/// The first row, if most lines split into the same number of columns.
pub(in crate::trace) fn first_row(
    sample: &[NumberedLine],
    options: &ReadOptions,
) -> Option<SampledRow> {
    let best = splits(sample, options).swap_remove(0);
    (best.width > 1 && 2 * best.votes > best.rows.len()).then(|| best.table()[0].clone())
}

/// Whether some delimiter splits one of the lines so that a column has this name.
pub(in crate::trace) fn is_header_with(
    name: &str,
    lines: &[NumberedLine],
    options: &ReadOptions,
) -> bool {
    let splits = splits(lines, options);
    let mut rows = splits.iter().flat_map(|split| &split.rows);
    rows.any(|row| !columns_named(row, name).is_empty())
}

/// Refuses a file whose only line is a row of names. One word alone may be a key, so it is taken for
/// a name only if it is a usual one, or if the file is known to be a table.
pub(in crate::trace) fn refuse_lone_header(
    sample: &[NumberedLine],
    is_table: bool,
    options: &ReadOptions,
) -> Result<()> {
    const USUAL_NAMES: [&str; 6] = ["key", "keys", "id", "url", "path", "name"];
    let mut filled = sample
        .iter()
        .map(|line| trim(&line.text))
        .filter(|text| !text.is_empty());
    let (Some(text), None) = (filled.next(), filled.next()) else {
        return Ok(());
    };
    let is_usual = USUAL_NAMES
        .iter()
        .any(|name| name.as_bytes().eq_ignore_ascii_case(text));
    let is_header = match first_row(sample, options) {
        Some(row) => !row.fields.iter().any(|field| starts_with_digit(field)),
        None => is_usual || (is_table && !text.iter().any(u8::is_ascii_digit)),
    };
    ensure!(
        !options.header.unwrap_or(is_header),
        "{ONLY_A_HEADER}; pass --no-header if {} is data",
        excerpt(text)
    );
    Ok(())
}

pub(super) fn find(
    sample: &[NumberedLine],
    column: &TraceColumn,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Result<TableLayout> {
    let splits = splits(sample, options);
    if splits[0].rows.is_empty() {
        let mut splitter = Splitter::new(splits[0].delimiter, options);
        sample
            .iter()
            .try_for_each(|line| splitter.feed(line).map(drop))?;
        splitter.finish()?;
        bail!("there are no keys in it");
    }
    // Any column that is given by name shows which row is the header.
    let name = options.columns().find_map(|column| match column {
        TraceColumn::Name(name) => Some(name),
        TraceColumn::Number(_) => None,
    });
    let layout = match (name, column) {
        (Some(name), _) | (None, TraceColumn::Name(name)) => by_name(&splits, name)?,
        (None, TraceColumn::Number(number)) => by_number(&splits, number.get(), options, notes)?,
    };
    if layout.first.line > sample[0].number {
        notes.push(format!(
            "the table starts on line {}; what is above is left out",
            layout.first.line
        ));
    }
    Ok(layout)
}

fn by_name(splits: &[SplitSample], name: &str) -> Result<TableLayout> {
    // The name may also stand in a title or as a value. The header is the row that the most
    // rows below it agree with.
    let headers = splits.iter().flat_map(|split| {
        let rows = split.rows.iter().enumerate();
        rows.filter(|(_, row)| !columns_named(row, name).is_empty())
            .map(move |(at, row)| {
                let below = count_of_width(&split.rows[at..], row.width());
                ((row.width() > 1, row.filled() > 1, below), split, row)
            })
    });
    let best = headers.min_by_key(|(score, ..)| Reverse(*score));
    // With no such row, the error lists the names in the likeliest header.
    let (split, header) = best.map_or((&splits[0], &splits[0].table()[0]), |(_, split, row)| {
        (split, row)
    });
    only_column_named(header, name)?;
    Ok(TableLayout::new(split, header, true))
}

fn only_column_named(header: &SampledRow, name: &str) -> Result<usize> {
    match columns_named(header, name)[..] {
        [index] => Ok(index),
        [one, other, ..] => bail!(
            "line {}: columns {} and {} are both named {name:?}; give the column's number",
            header.line,
            one + 1,
            other + 1
        ),
        [] => {
            let mend = if header.fields.iter().any(|it| str::from_utf8(it).is_err()) {
                "it is not UTF-8, so pass --encoding (such as windows-1252) or the column's number"
            } else if header.width() == 1 && header.fields[0].contains(&b' ') {
                "pass --delimiter space if spaces separate the columns"
            } else {
                "give one of these, or the column's number"
            };
            bail!("no column is named {name:?}: {header}; {mend}")
        }
    }
}

fn column_numbered(row: &SampledRow, number: usize) -> Result<usize> {
    ensure!(
        number <= row.width(),
        "there is no column {number}: {row}; if that is split wrongly, pass --delimiter space or \
         another character"
    );
    Ok(number - 1)
}

/// The columns spelled exactly as `name`, or failing that, in another case.
fn columns_named(row: &SampledRow, name: &str) -> Vec<usize> {
    let matching = |spelling: fn(&str) -> String| -> Vec<usize> {
        let wanted = spelling(name.trim());
        let text = |at: usize| String::from_utf8_lossy(&row.fields[at]);
        (0..row.width())
            .filter(|&at| spelling(&text(at)) == wanted)
            .collect()
    };
    let exact = matching(str::to_owned);
    if exact.is_empty() {
        matching(str::to_lowercase)
    } else {
        exact
    }
}

fn by_number(
    splits: &[SplitSample],
    number: usize,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Result<TableLayout> {
    let best = &splits[0];
    let table = best.table();
    let first = &table[0];
    if let Some(second) = splits
        .get(1)
        .filter(|second| second.width > 1 && second.score() == best.score())
    {
        bail!(
            "line {}: both {:?} and {:?} could separate the columns; choose with --delimiter",
            first.line,
            char::from(best.delimiter),
            char::from(second.delimiter)
        );
    }
    let key = column_numbered(first, number)?;
    // A header may have a row of group names above it.
    let guessed = (0..table.len().min(3))
        .take_while(|&at| table[at].width() == first.width() && starts_with_header(&table[at..]))
        .count();
    let has_header = options.header.unwrap_or(guessed > 0);
    let first = if options.header.is_none() {
        &table[guessed.saturating_sub(1)]
    } else {
        first
    };
    if options.header.is_none() {
        let (role, flag) = if has_header {
            ("the header", "--no-header")
        } else {
            ("data", "--header")
        };
        let value = excerpt(&first.fields[key]);
        notes.push(format!(
            "line {}, with {value} in column {number}, is taken as {role}; pass {flag} if it is not",
            first.line
        ));
    }
    Ok(TableLayout::new(best, first, has_header))
}

fn starts_with_digit(field: &[u8]) -> bool {
    field.first().is_some_and(u8::is_ascii_digit)
}

/// Whether the first row has no number, and has a word above a column of them.
fn starts_with_header(table: &[SampledRow]) -> bool {
    let (first, rest) = (&table[0], &table[1..]);
    let has_digit = |field: &[u8]| field.iter().any(u8::is_ascii_digit);
    let names_numbers = |(at, name): (usize, &Vec<u8>)| {
        let values = rest.iter().filter_map(|row| row.fields.get(at));
        let numbers = values.filter(|value| has_digit(value)).count();
        !name.is_empty() && !has_digit(name) && 2 * numbers > rest.len()
    };
    !first.fields.iter().any(|field| starts_with_digit(field))
        && first.fields.iter().enumerate().any(names_numbers)
}
