//! The result as CSV or JSON, with a record for each trace, limit and cache.

use anyhow::Result;
use serde_json::{Value, json};

use crate::candidate::Candidate;
use crate::simulate::LimitUnit;
use crate::sweep::Sweep;

const FIELDS: [&str; 12] = [
    "trace",
    "requests",
    "distinct_keys",
    "limit",
    "cache",
    "hits",
    "hit_ratio",
    "limit_unit",
    "requested_bytes",
    "byte_hits",
    "byte_hit_ratio",
    "cost_saved_ratio",
];

/// The indexes of the fields to write. Those of sizes and of costs need a trace that has them.
fn fields(sweeps: &[Sweep]) -> Vec<usize> {
    let has_sizes = sweeps.iter().any(|sweep| sweep.bytes.is_some());
    let has_costs = sweeps.iter().any(|sweep| sweep.costs.is_some());
    let of_sizes = (7..11).filter(|_| has_sizes);
    (0..7)
        .chain(of_sizes)
        .chain(has_costs.then_some(11))
        .collect()
}

/// The values of `FIELDS` for each record.
fn records(sweeps: &[Sweep], candidates: &[Candidate]) -> Vec<[Value; FIELDS.len()]> {
    let mut records = Vec::new();
    for sweep in sweeps {
        let unit = match sweep.unit {
            LimitUnit::Entries => "entries",
            LimitUnit::Bytes => "bytes",
        };
        let requested = sweep.bytes.map(|bytes| bytes.requested);
        for point in &sweep.points {
            for (at, candidate) in candidates.iter().enumerate() {
                let (hits, byte_hits) = (point.hits[at], point.byte_hits[at]);
                let costs = sweep.costs.filter(|_| candidate.reports_cost());
                records.push([
                    json!(sweep.name),
                    json!(sweep.requests),
                    json!(sweep.distinct),
                    json!(point.limit),
                    json!(candidate.series().name),
                    json!(hits),
                    json!(hits as f64 / sweep.requests as f64),
                    json!(unit),
                    json!(requested),
                    json!(requested.and(Some(byte_hits))),
                    json!(requested.map(|requested| byte_hits as f64 / requested as f64)),
                    json!(costs.map(|it| point.cost_saved[at] as f64 / it.requested as f64)),
                ]);
            }
        }
    }
    records
}

pub fn csv(sweeps: &[Sweep], candidates: &[Candidate]) -> Result<String> {
    let cell = |value: Value| match value {
        Value::Null => String::new(),
        Value::String(text) => text,
        number => number.to_string(),
    };
    let fields = fields(sweeps);
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(fields.iter().map(|&at| FIELDS[at]))?;
    for record in records(sweeps, candidates) {
        writer.write_record(fields.iter().map(|&at| cell(record[at].clone())))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

pub fn json(sweeps: &[Sweep], candidates: &[Candidate]) -> String {
    let fields = fields(sweeps);
    let object = |record: [Value; FIELDS.len()]| {
        Value::from_iter(fields.iter().map(|&at| (FIELDS[at], record[at].clone())))
    };
    let objects: Value = records(sweeps, candidates)
        .into_iter()
        .map(object)
        .collect();
    format!("{objects:#}\n")
}
