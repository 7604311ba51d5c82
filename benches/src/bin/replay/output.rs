//! The result as a table, CSV or JSON.

use anyhow::Result;
use bench_harness::report::{Table, grouped, mean};
use benches::{Candidate, Point, Sweep};
use serde_json::{Value, json};

pub fn table(sweeps: &[Sweep], candidates: &[Candidate]) -> String {
    let mut header = vec!["limit", "% of keys"];
    header.extend(candidates.iter().map(|candidate| candidate.series().name));
    let section = |sweep: &Sweep| {
        let mut table = Table::new(&[], &header);
        for point in &sweep.points {
            let share = 100.0 * point.limit as f64 / sweep.distinct as f64;
            let ratios = point
                .hits
                .iter()
                .map(|&hits| format!("{:.2}", sweep.percent(hits)));
            table.row(
                [grouped(point.limit as u64), format!("{share:.1}")]
                    .into_iter()
                    .chain(ratios),
            );
        }
        format!(
            "{}: {} requests for {} keys. Hit ratios in percent; with no limit, {:.2}.\n\n{table}{}",
            sweep.name,
            grouped(sweep.requests),
            grouped(sweep.distinct),
            sweep.percent(sweep.requests - sweep.distinct),
            advice(sweep, candidates).unwrap_or_default()
        )
    };
    sweeps.iter().map(section).collect::<Vec<_>>().join("\n")
}

/// Names the better policy, and the limit past which more room gains little.
fn advice(sweep: &Sweep, candidates: &[Candidate]) -> Option<String> {
    // Sharding alone moves a hit ratio by up to this many points.
    const LEVEL: f64 = 0.5;
    let column = |wanted| candidates.iter().position(|&candidate| candidate == wanted);
    let (adaptive, lru) = (column(Candidate::Adaptive)?, column(Candidate::Lru)?);
    let ratio = |point: &Point, column: usize| sweep.percent(point.hits[column]);

    let lead = mean(
        sweep
            .points
            .iter()
            .map(|point| ratio(point, adaptive) - ratio(point, lru)),
    );
    let (better, policy) = if lead > LEVEL {
        (
            adaptive,
            format!("Adaptive, which is {lead:.1} points ahead of Lru on average"),
        )
    } else if lead < -LEVEL {
        (
            lru,
            format!(
                "Lru, which is {:.1} points ahead of Adaptive on average",
                -lead
            ),
        )
    } else {
        (
            lru,
            format!("either, as they are within {LEVEL} points on average"),
        )
    };

    let ceiling = sweep.percent(sweep.requests - sweep.distinct);
    let largest = sweep.points.last()?;
    let limit = match sweep
        .points
        .iter()
        .find(|point| ratio(point, better) >= ceiling - 1.0)
    {
        Some(point) => format!(
            "{} is within 1 point of having no limit",
            grouped(point.limit as u64)
        ),
        None => format!(
            "more room still pays; above {} there are {:.1} points to gain",
            grouped(largest.limit as u64),
            ceiling - ratio(largest, better)
        ),
    };
    Some(format!("\nPolicy: {policy}.\nLimit: {limit}.\n"))
}

const FIELDS: [&str; 7] = [
    "trace",
    "requests",
    "distinct_keys",
    "limit",
    "cache",
    "hits",
    "hit_ratio",
];

/// The values of `FIELDS` for each trace, limit and cache.
fn records(sweeps: &[Sweep], candidates: &[Candidate]) -> Vec<[Value; 7]> {
    let mut records = Vec::new();
    for sweep in sweeps {
        for point in &sweep.points {
            for (candidate, &hits) in candidates.iter().zip(&point.hits) {
                records.push([
                    json!(sweep.name),
                    json!(sweep.requests),
                    json!(sweep.distinct),
                    json!(point.limit),
                    json!(candidate.series().name),
                    json!(hits),
                    json!(hits as f64 / sweep.requests as f64),
                ]);
            }
        }
    }
    records
}

pub fn csv(sweeps: &[Sweep], candidates: &[Candidate]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(FIELDS)?;
    for record in records(sweeps, candidates) {
        writer.write_record(record.map(|value| {
            value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned)
        }))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

pub fn json(sweeps: &[Sweep], candidates: &[Candidate]) -> String {
    let object = |record: [Value; 7]| FIELDS.into_iter().zip(record).collect::<Value>();
    let objects: Value = records(sweeps, candidates)
        .into_iter()
        .map(object)
        .collect();
    format!("{objects:#}\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Advice on a trace where 90 hits in 100 are possible, given the hits of Adaptive and Lru.
    fn advise(hits: [[u64; 2]; 2]) -> String {
        let points = [2, 5].into_iter().zip(hits).map(|(limit, hits)| Point {
            limit,
            hits: hits.into(),
        });
        let sweep = Sweep {
            name: String::new(),
            requests: 100,
            distinct: 10,
            points: points.collect(),
        };
        advice(&sweep, &[Candidate::Adaptive, Candidate::Lru]).unwrap()
    }

    #[test]
    fn advice_names_the_better_policy_and_the_smallest_limit_that_is_enough() {
        assert_eq!(
            advise([[89, 50], [90, 89]]),
            "\nPolicy: Adaptive, which is 20.0 points ahead of Lru on average.\n\
             Limit: 2 is within 1 point of having no limit.\n"
        );
        assert_eq!(
            advise([[40, 50], [60, 60]]),
            "\nPolicy: Lru, which is 5.0 points ahead of Adaptive on average.\n\
             Limit: more room still pays; above 5 there are 30.0 points to gain.\n"
        );
        assert!(advise([[50, 50], [90, 90]]).contains("either"));
    }
}
