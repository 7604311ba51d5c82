//! Reads the traces of the ARC paper. A line is a run of blocks: the first one's number, how many
//! there are, and fields that are of no use here.

use anyhow::{Result, ensure};

use super::collector::Collector;
use super::lines::{Lines, NumberedLine};
use super::options::ReadOptions;
use super::text::{excerpt, parse_count, parse_whole, trim};

const FORMAT: &str = "an ARC trace";

pub(super) fn read(
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    ensure!(options.cost.is_none(), "{FORMAT} has no column for --cost");
    ensure!(
        options.columns().next().is_none(),
        "{FORMAT} has no columns; --column, --size, --count and --where do not go with --input-format arc"
    );
    collector.describe(FORMAT, "each block of each run");
    let (mut line, mut digits) = (NumberedLine::default(), itoa::Buffer::new());
    while !collector.is_full() && lines.read(&mut line)? {
        let text = trim(&line.text);
        if text.is_empty() {
            continue;
        }
        let Some((start, length)) = parse(text) else {
            ensure!(
                options.skip_bad_rows,
                "line {}: {} does not start with two whole numbers, the first block of a run and its length; mend the line, or pass --skip-bad-rows",
                line.number,
                excerpt(text)
            );
            collector.omit("lines that are no runs", line.number);
            continue;
        };
        collector.omit((length == 0).then_some("runs of no blocks"), line.number);
        for block in start..start + collector.room_for_run(length, line.number)? {
            collector.push(digits.format(block).as_bytes(), None, 1, line.number)?;
        }
    }
    Ok(())
}

fn parse(line: &[u8]) -> Option<(u64, u64)> {
    let words = line.split(u8::is_ascii_whitespace);
    let mut words = words.filter(|it| !it.is_empty());
    let start = parse_whole(words.next()?)?;
    // No run is long enough to carry this past the largest number.
    (start < u64::MAX - u64::from(u32::MAX)).then_some((start, parse_count(words.next()?)?))
}
