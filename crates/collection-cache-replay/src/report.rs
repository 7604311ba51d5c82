//! Markdown tables, and the figures in them.

use std::fmt;

/// A Markdown table, padded so that it also reads well as plain text.
#[derive(Debug)]
pub struct Table {
    labels: usize,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Starts a table with left-aligned `labels`, followed by right-aligned `figures`.
    pub fn new(labels: &[&str], figures: &[&str]) -> Self {
        let header = labels.iter().chain(figures).map(|&name| name.to_owned());
        Self {
            labels: labels.len(),
            rows: vec![header.collect()],
        }
    }

    /// Adds a row, with a cell for each column.
    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        let cells: Vec<_> = cells
            .into_iter()
            .map(|cell| cell.replace('|', "\\|"))
            .collect();
        assert_eq!(cells.len(), self.rows[0].len(), "a row must fill the table");
        self.rows.push(cells);
    }

    /// Whether the table has only its header.
    pub fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.rows
                .iter()
                .map(|row| row[column].chars().count())
                .fold(3, usize::max)
        };
        let widths: Vec<_> = (0..self.rows[0].len()).map(width).collect();
        for (index, row) in self.rows.iter().enumerate() {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                if column < self.labels {
                    write!(f, "| {cell:<width$} ")?;
                } else {
                    write!(f, "| {cell:>width$} ")?;
                }
            }
            writeln!(f, "|")?;
            if index == 0 {
                for (column, &width) in widths.iter().enumerate() {
                    let end = if column < self.labels { '-' } else { ':' };
                    write!(f, "| {end:->width$} ")?;
                }
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}

/// Writes a count with its thousands apart: `1,000,000`.
pub fn grouped(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

/// The arithmetic mean.
pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values
        .into_iter()
        .fold((0.0, 0.0), |(sum, n), x| (sum + x, n + 1.0));
    sum / count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_aligned_markdown() {
        let mut table = Table::new(&["name"], &["n"]);
        table.row(["a|b".to_owned(), grouped(1_002_003)]);
        let expected = "| name |         n |\n| ---- | --------: |\n| a\\|b | 1,002,003 |\n";
        assert_eq!(table.to_string(), expected);
    }
}
