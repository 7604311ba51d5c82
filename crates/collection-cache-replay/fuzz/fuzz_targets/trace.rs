//! Feeds the trace reader. It refuses a file or gives a consistent trace, and never panics, hangs or
//! allocates much.
//!
//! The first three bytes choose the options, and the rest is the file.

#![no_main]

use std::num::NonZeroUsize;

use collection_cache_replay::progress::Progress;
use collection_cache_replay::simulate::{LimitUnit, Simulation};
use collection_cache_replay::trace::{Condition, ReadOptions, Trace, TraceColumn, TraceFormat};

fn column(choice: u8, name: &str) -> Option<TraceColumn> {
    match choice & 3 {
        0 => None,
        1 => Some(TraceColumn::Name(name.to_owned())),
        2 => Some(TraceColumn::Name(format!("a.0.{name}"))),
        _ => NonZeroUsize::new(name.len()).map(TraceColumn::Number),
    }
}

fn options(first: u8, second: u8, third: u8) -> ReadOptions {
    let formats = [
        TraceFormat::Lines,
        TraceFormat::Table,
        TraceFormat::AccessLog,
        TraceFormat::Monitor,
        TraceFormat::JsonLines,
        TraceFormat::OracleGeneral,
        TraceFormat::Arc,
    ];
    let condition = column(second >> 4, "op").map(|column| Condition {
        column,
        value: "get".to_owned(),
    });
    let log_column = ["", "uri", "cs-uri-stem", "field3"][usize::from(third >> 4 & 3)];
    let log_column = (!log_column.is_empty()).then(|| TraceColumn::Name(log_column.to_owned()));
    let key = [column(second, "key"), column(third, "host"), log_column];
    ReadOptions {
        format: formats
            .get(usize::from(first & 15).wrapping_sub(1))
            .copied(),
        skip_bad_rows: first & 16 != 0,
        header: (first & 32 != 0).then_some(first & 64 != 0),
        delimiter: (first & 128 != 0).then_some(b' '),
        key: key.into_iter().flatten().collect(),
        count: column(third >> 2, "n"),
        size: column(second >> 2, "size"),
        cost: match third >> 6 {
            2 => Some(TraceColumn::Name("request_time".to_owned())),
            choice => column(choice, "ms"),
        },
        conditions: Vec::from_iter(condition),
        skip: u64::from(second >> 6 & 1),
        first: NonZeroUsize::new(3).filter(|_| second & 128 != 0),
        max_memory: 1 << 18,
        max_unpacked: 1 << 18,
        ..ReadOptions::default()
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let &[first, second, third, ref file @ ..] = input else {
        return;
    };
    let (options, progress) = (options(first, second, third), Progress::default());
    let Ok(trace) = Trace::read_with_progress("fuzz", file, &options, &progress) else {
        return;
    };
    let highest = trace.requests().iter().max().expect("a trace has requests");
    assert_eq!(*highest as usize + 1, trace.distinct());
    let most = options
        .first
        .map_or(options.max_memory as usize / 4, NonZeroUsize::get);
    assert!(trace.requests().len() <= most);

    if let Some(costs) = trace.costs() {
        assert_eq!(costs.len(), trace.requests().len());
        let simulation = Simulation::new(&trace, NonZeroUsize::MIN, LimitUnit::Entries, &progress);
        // With room for one entry there is no choice of victim.
        assert_eq!(simulation.gdsf(), simulation.exact_lru());
        assert!(costs.iter().sum::<u64>() > 0);
    }

    if let Some(sizes) = trace.sizes() {
        assert_eq!(sizes.len(), trace.distinct());
        let limit = NonZeroUsize::MIN.saturating_add(sizes[0] as usize);
        let simulation = Simulation::new(&trace, limit, LimitUnit::Bytes, &progress);
        let (lru, bound) = (simulation.exact_lru(), simulation.optimum());
        assert!(lru.requests <= bound.requests && lru.bytes <= bound.bytes);
    }
});
