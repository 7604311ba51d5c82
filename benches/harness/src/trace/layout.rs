//! Finds a table's delimiter, header and first row among the first lines of a file.

use std::cmp::Reverse;

use anyhow::{Result, bail, ensure};

use super::lines::Line;
use super::rows::{Row, Splitter};
use super::{Column, Format};

const DELIMITERS: &[u8] = b",\t;|";

/// Where the keys are.
pub(super) struct Layout {
    pub delimiter: u8,
    /// The header, or else the first row of data. Every row must be as wide.
    pub first: Row,
    pub has_header: bool,
    pub column: usize,
}

/// The sample as one delimiter splits it.
struct Reading {
    delimiter: u8,
    rows: Vec<Row>,
    /// The commonest width, and how many rows have it.
    width: usize,
    votes: usize,
}

impl Reading {
    fn new(sample: &[Line], delimiter: u8, format: &Format) -> Self {
        let mut splitter = Splitter::new(delimiter, format);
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
    fn table(&self) -> &[Row] {
        let mostly_full =
            2 * self.rows.iter().filter(|row| row.filled() > 1).count() > self.rows.len();
        let is_title = |row: &&Row| {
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

fn count_of_width(rows: &[Row], width: usize) -> usize {
    rows.iter().filter(|row| row.width() == width).count()
}

/// A reading for each possible delimiter, likeliest first.
fn readings(sample: &[Line], format: &Format) -> Vec<Reading> {
    let delimiters = format
        .delimiter
        .as_ref()
        .map_or(DELIMITERS, std::slice::from_ref);
    let mut readings: Vec<_> = delimiters
        .iter()
        .map(|&d| Reading::new(sample, d, format))
        .collect();
    readings.sort_by_key(|reading| Reverse(reading.score()));
    readings
}

/// The first row, if most lines split into the same number of columns.
pub(super) fn first_row_of_table(sample: &[Line], format: &Format) -> Option<Row> {
    let best = readings(sample, format).swap_remove(0);
    (best.width > 1 && 2 * best.votes > best.rows.len()).then(|| best.table()[0].clone())
}

pub(super) fn find(
    sample: &[Line],
    column: &Column,
    format: &Format,
    notes: &mut Vec<String>,
) -> Result<Layout> {
    let readings = readings(sample, format);
    if readings[0].rows.is_empty() {
        let mut splitter = Splitter::new(readings[0].delimiter, format);
        sample
            .iter()
            .try_for_each(|line| splitter.feed(line).map(drop))?;
        splitter.finish()?;
        bail!("there are no keys in it");
    }
    let layout = match column {
        Column::Name(name) => by_name(&readings, name)?,
        Column::Number(number) => by_number(&readings, number.get(), format, notes)?,
    };
    if layout.first.line > sample[0].number {
        notes.push(format!(
            "the table starts on line {}; what is above is left out",
            layout.first.line
        ));
    }
    Ok(layout)
}

fn by_name(readings: &[Reading], name: &str) -> Result<Layout> {
    // The name may also stand in a title or as a value. The header is the row that the most
    // rows below it agree with.
    let headers = readings.iter().flat_map(|reading| {
        let rows = reading.rows.iter().enumerate();
        rows.filter(|(_, row)| !columns_named(row, name).is_empty())
            .map(|(at, row)| {
                let below = count_of_width(&reading.rows[at..], row.width());
                (
                    (row.width() > 1, row.filled() > 1, below),
                    reading.delimiter,
                    row,
                )
            })
    });
    let Some((_, delimiter, header)) = headers.min_by_key(|(score, ..)| Reverse(*score)) else {
        let row = &readings[0].table()[0];
        let mend = if row
            .fields
            .iter()
            .any(|field| str::from_utf8(field).is_err())
        {
            "it is not UTF-8, so pass --encoding (such as windows-1252) or the column's number"
        } else {
            "give one of these, or the column's number"
        };
        bail!("no column is named {name:?}: {row}; {mend}");
    };
    let columns = columns_named(header, name);
    ensure!(
        columns.len() == 1,
        "line {}: columns {} and {} are both named {name:?}; give the column's number",
        header.line,
        columns[0] + 1,
        columns[1] + 1
    );
    Ok(Layout {
        delimiter,
        first: header.clone(),
        has_header: true,
        column: columns[0],
    })
}

/// The columns spelled exactly as `name`, or failing that, in another case.
fn columns_named(row: &Row, name: &str) -> Vec<usize> {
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
    readings: &[Reading],
    number: usize,
    format: &Format,
    notes: &mut Vec<String>,
) -> Result<Layout> {
    let best = &readings[0];
    let table = best.table();
    let first = &table[0];
    if let Some(rival) = readings
        .get(1)
        .filter(|rival| rival.width > 1 && rival.score() == best.score())
    {
        bail!(
            "line {}: both {:?} and {:?} could separate the columns; choose with --delimiter",
            first.line,
            char::from(best.delimiter),
            char::from(rival.delimiter)
        );
    }
    ensure!(
        number <= first.width(),
        "there is no column {number}: {first}; pass --delimiter if that is split wrongly"
    );
    // A header may have a row of group names above it.
    let guessed = (0..table.len().min(3))
        .take_while(|&at| table[at].width() == first.width() && starts_with_header(&table[at..]))
        .count();
    let has_header = format.header.unwrap_or(guessed > 0);
    let first = if format.header.is_none() {
        &table[guessed.saturating_sub(1)]
    } else {
        first
    };
    if format.header.is_none() {
        let (role, flag) = if has_header {
            ("the header", "--no-header")
        } else {
            ("data", "--header")
        };
        let value = String::from_utf8_lossy(&first.fields[number - 1]);
        notes.push(format!(
            "line {}, with {value:?} in column {number}, is taken as {role}; pass {flag} if it is not",
            first.line
        ));
    }
    Ok(Layout {
        delimiter: best.delimiter,
        first: first.clone(),
        has_header,
        column: number - 1,
    })
}

/// Whether the first row has no number, and has a word above a column of them.
fn starts_with_header(table: &[Row]) -> bool {
    let (first, rest) = (&table[0], &table[1..]);
    let has_digit = |field: &[u8]| field.iter().any(u8::is_ascii_digit);
    let names_numbers = |(at, name): (usize, &Vec<u8>)| {
        let values = rest.iter().filter_map(|row| row.fields.get(at));
        let numbers = values.filter(|value| has_digit(value)).count();
        !name.is_empty() && !has_digit(name) && 2 * numbers > rest.len()
    };
    let is_number = |field: &Vec<u8>| field.first().is_some_and(u8::is_ascii_digit);
    !first.fields.iter().any(is_number) && first.fields.iter().enumerate().any(names_numbers)
}
