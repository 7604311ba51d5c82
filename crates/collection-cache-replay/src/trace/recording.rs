//! Reads a recording of a running cache, which is a table with the columns in `COLUMNS`.
//!
//! A lookup is recorded as a `hit` or a `miss`. After a `miss`, the recording shows whether a value
//! was stored, and when. After a `hit` it cannot, so a replay that misses there stores at once.
//!
//! A sample's own hit ratio is far off if it happens to have, or to lack, one of the few keys that
//! get most requests. Those keys seldom miss, so its count of misses is fair. Each replay's misses
//! are therefore set against as many requests as give the recorded ones the whole cache's `hit_ratio`.

use std::iter::repeat_n;
use std::time::Duration;

use anyhow::{Result, bail};

use super::collector::{Collector, Event, Key};
use super::events::{Amounts, Operation, Recorded, Trace};
use super::lines::Text;
use super::rejection::{Rejection::BadRow, RowResult, parse_cell};
use super::table::{self, TableLayout};
use super::text::{excerpt, parse_number, parse_whole};
use super::time;

/// The column that only a recording has.
pub(super) const SAMPLING: &str = "one_key_in";
/// The `ttl` of a cache whose values have no one lifetime.
const VARIES: &[u8] = b"varies";
const COLUMNS: &str = "time,operation,key,weight,fetch_time,ttl,one_key_in,hit_ratio";

pub(super) fn read(text: Text<'_>, collector: &mut Collector) -> Result<()> {
    if let Some((flag, _)) = collector.options.columns().next() {
        bail!("it is a recording, whose columns are known; leave out {flag}");
    }
    let layout = TableLayout::find(&text.sample, Some(&SAMPLING.into()), &collector.options)?;
    let indexes = COLUMNS.split(',').map(|name| layout.index_of(&name.into()));
    let indexes = indexes.collect::<Result<Vec<_>>>()?;
    let mut hit_ratio = None;
    table::read_rows(text, &layout, collector, |row, collector| {
        let [values @ .., ratio]: [_; 8] = std::array::from_fn(|at| row.field(indexes[at]));
        let parse = |it: &[u8]| parse_number(it).filter(|&ratio| ratio <= 1.0);
        hit_ratio = parse_cell(filled(ratio), parse, "hit_ratio", "from 0 to 1")?.or(hit_ratio);
        add(values, collector)
    })?;

    let trace = &mut collector.trace;
    let misses = trace.operations.iter().filter(|&&it| it == Operation::Get);
    let misses = misses.count() as f64;
    let hit_ratio = hit_ratio.unwrap_or(1.0 - misses / trace.totals.requests.max(1) as f64);
    trace.fair_requests = Some(misses / (1.0 - hit_ratio)).filter(|it| it.is_normal());
    trace.notes.push(format!(
        "read as a recording of one key in {}, of a cache that hit {:.2} %",
        trace.one_key_in(),
        100.0 * hit_ratio
    ));
    Ok(())
}

/// Adds what the rows leave unsaid: what a usual request is, and what the cache held at the start.
pub(super) fn complete(trace: &mut Trace) {
    // No key of a sample has more than a small part in the usual, as the cache's popular keys are others.
    let most = trace.fair_requests.unwrap_or(f64::MAX) / 500.0;
    let (mut counts, mut usual) = (vec![0.0; trace.distinct()], Amounts::default());
    let (mut first_hits, mut new_key) = (Vec::new(), 0);
    for (at, (&key, operation)) in trace.keys.iter().zip(&trace.operations).enumerate() {
        let count = &mut counts[key as usize];
        first_hits.extend((key == new_key && *operation == Operation::Take).then_some(at));
        // Keys are numbered in order of first use.
        new_key = new_key.max(key + 1);
        if operation.is_request() && (*count <= most || trace.one_key_in() == 1) {
            usual.add(trace, at);
            *count += 1.0;
        }
    }
    trace.usual = usual;

    // A key that starts with a hit was held already, so the trace begins by storing it. The sooner
    // it is used, the later it is stored, so that an LRU of the recorded limit keeps them all.
    let (held, start) = (first_hits.iter().rev(), trace.times[0]);
    let ttl = (trace.recorded.and_then(|it| it.ttl)).map_or(f64::MAX, |it| it.as_micros() as f64);
    let mut random = fastrand::Rng::with_seed(1);
    // All that is known of a value's age is that it lasted until its hit.
    let spent = |&at: &usize| random.f64() * (1.0 - trace.times[at] as f64 / ttl);
    trace.spent = held.clone().map(spent).collect();
    let keys = Vec::from_iter(held.clone().map(|&at| trace.keys[at]));
    let costs = Vec::from_iter(held.filter_map(|&at| trace.costs.get(at).copied()));
    let stores = repeat_n(Operation::Insert, keys.len());
    trace.operations.splice(..0, stores);
    trace.times.splice(..0, repeat_n(start, keys.len()));
    trace.keys.splice(..0, keys);
    trace.costs.splice(..0, costs);
}

fn filled(value: &[u8]) -> Option<&[u8]> {
    (!value.is_empty()).then_some(value)
}

fn add(values: [&[u8]; 7], collector: &mut Collector) -> RowResult {
    const SECONDS: &str = "a number of seconds";
    let [time, name, key, weight, fetch_time, ttl, one_key_in] = values;
    if ttl == VARIES && !collector.options.needs_times {
        let cause = "its cache has `ttl_by` or `idle`, which cannot be replayed; give the usual lifetime as --ttl";
        return Err(BadRow(cause.to_owned()));
    }
    let [weight, fetch_time, ttl] = [weight, fetch_time, ttl].map(filled);
    let ttl = ttl.filter(|&it| it != VARIES);
    let seconds = |it: &[u8]| time::parse(it, Some(Duration::from_secs(1)));
    let recorded = Recorded {
        one_key_in: parse_whole(one_key_in).unwrap_or(0),
        ttl: parse_cell(ttl, seconds, "ttl", SECONDS)?.map(Duration::from_micros),
    };
    if recorded.one_key_in == 0 || *collector.trace.recorded.get_or_insert(recorded) != recorded {
        let cause = "its one_key_in must be above 0, and like its ttl the same in each row";
        return Err(BadRow(cause.to_owned()));
    }
    let event = Event {
        operation: match name {
            b"hit" => Operation::Take,
            b"miss" => Operation::Get,
            b"insert" => Operation::Insert,
            b"remove" => Operation::Remove,
            b"clear" => return collector.clear(b""),
            _ => return Err(BadRow(format!("{} is no operation", excerpt(name)))),
        },
        size: parse_cell(weight, parse_whole, "weight", "a whole number")?,
        // Under a clock that stands still every fetch takes no time, which says nothing of costs.
        cost: parse_cell(fetch_time, parse_number, "fetch_time", SECONDS)?.filter(|&it| it > 0.0),
        time: parse_cell(Some(time), seconds, "time", SECONDS)?,
    };
    collector.push(Key::Text(key), event)
}
