//! Takes each line as a key.

use anyhow::{Result, bail};

use super::collector::{Collector, Event, Key};
use super::lines::{Line, MAX_LINE, Text, filled};
use super::table::{self, TableLayout};
use super::text::trim;

pub(super) fn read(mut text: Text<'_>, collector: &mut Collector) -> Result<()> {
    let options = &collector.options;
    if let Some(flag) = options.flag_that_needs_columns() {
        bail!("{flag} needs columns, and whole lines are the keys; choose those with --column");
    }
    // A table read without a column gives hit ratios that look real and are wrong.
    if options.format.is_none() {
        let layout = TableLayout::find(&text.sample, None, options).ok();
        let table = layout.filter(|it| it.is_table(filled(&text.sample).count()));
        options.doubt(table.map(|table| {
            format!(
                "it looks like a table ({}); choose the keys with --column, or pass \
                 --input-format lines if each line is a key",
                table.rows[0]
            )
        }))?;
        options.doubt(table::space_doubt(&text.sample))?;
    }
    if options.header {
        text.lines.read(&mut Line::default())?;
    }
    if text.is_named_as_table && options.has_header().is_none() {
        collector.note("the first line counts as a key; pass --header if it is a name".to_owned());
    }
    text.lines.limit = MAX_LINE;
    collector.read_lines(&mut text.lines, |line, collector| {
        collector.push(Key::Text(trim(line)), Event::default())
    })
}
