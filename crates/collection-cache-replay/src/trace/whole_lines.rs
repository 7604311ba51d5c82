//! Takes each line as a key.

use anyhow::{Result, bail, ensure};

use super::collector::Collector;
use super::lines::{Lines, NumberedLine};
use super::options::ReadOptions;
use super::table;
use super::text::trim;

const OR_KEEP_LINES: &str = "or pass --input-format lines if each line is a key";

pub(super) fn read(
    name: &str,
    sample: &[NumberedLine],
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    ensure!(
        options.cost.is_none(),
        "whole lines have no column for --cost; choose the keys with --column"
    );
    ensure!(
        options.columns().next().is_none(),
        "whole lines have no columns; --size, --count and --where need --column, and none of the \
         four goes with --input-format lines"
    );
    if options.format.is_none() {
        check_for_columns(name, sample, options, collector)?;
    }
    let mut line = NumberedLine::default();
    let mut at_header = options.header == Some(true);
    while !collector.is_full() && lines.read(&mut line)? {
        let key = trim(&line.text);
        if !key.is_empty() && !std::mem::take(&mut at_header) {
            collector.push(key, None, 1, line.number)?;
        }
    }
    Ok(())
}

/// A table read without a column gives hit ratios that look real and are wrong. A key may hold
/// commas or spaces, though, so it is an error only where the file's name says that it is a table.
fn check_for_columns(
    name: &str,
    sample: &[NumberedLine],
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let named_as_table = table::is_named_so(name);
    table::refuse_lone_header(sample, named_as_table, options)?;
    let first_row = table::first_row(sample, options);
    if let Some(row) = first_row.as_ref().filter(|_| named_as_table) {
        bail!("this is a table ({row}); choose the keys with --column, {OR_KEEP_LINES}");
    }
    let warning = first_row.map(|row| {
        format!(
            "whole lines are the keys, but this looks like a table ({row}); choose the keys with \
             --column, {OR_KEEP_LINES}"
        )
    });
    let mut warning = warning.or_else(|| table::space_warning(sample));
    if let Some(warning) = warning.as_mut().filter(|_| name.ends_with(".lis")) {
        warning.push_str(", or --input-format arc if each is a run of blocks");
    }
    if warning.is_none() && named_as_table && options.header.is_none() {
        collector.notes.push(format!(
            "line {} counts as a key; pass --header if it is a name",
            sample[0].number
        ));
    }
    collector.warnings.extend(warning);
    Ok(())
}
