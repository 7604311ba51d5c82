//! The result as tables for people to read.

use std::time::Duration;

use bytesize::ByteSize;

use super::advice::Advisor;
use crate::limit::LimitUnit;
use crate::report::{Table, grouped};
use crate::sweep::{Sweep, SweepPoint};
use crate::trace::Measure;

pub fn render(sweeps: &[Sweep<'_>]) -> String {
    Vec::from_iter(sweeps.iter().map(section)).join("\n")
}

fn section(sweep: &Sweep<'_>) -> String {
    let trace = sweep.trace;
    let mut text = format!(
        "{}: {} requests for {} keys{}. Hit ratios in percent; {}",
        trace.name,
        grouped(trace.totals.requests),
        grouped(trace.distinct() as u64),
        (trace.duration()).map_or(String::new(), |it| format!(" in {}", duration(it))),
        ratios(sweep, Measure::Requests)
    );
    if trace.has(Measure::Bytes) {
        let scaled = |bytes: u64| ByteSize(bytes.saturating_mul(trace.one_key_in()));
        text += &format!(
            "\n{} were requested, and all keys take {}. Hit ratios by bytes; {}",
            scaled(trace.fair_total(Measure::Bytes).round() as u64),
            scaled(trace.size_of_keys()),
            ratios(sweep, Measure::Bytes)
        );
    }
    if trace.has(Measure::Cost) {
        text += "\nCost saved, in percent of the cost of all requests; ";
        text += &ratios(sweep, Measure::Cost);
    }
    if let Some(advisor) = Advisor::of(sweep) {
        if sweep.splits_misses() {
            text += &misses(sweep, &advisor);
        }
        text += &advisor.advice();
    }
    text
}

/// The percentage of hits with no limit, and a table of each candidate's.
fn ratios(sweep: &Sweep<'_>, measure: Measure) -> String {
    let percent = |outcome| format!("{:.2}", sweep.percent(outcome, measure));
    let unlimited = sweep.curves().map(|curve| {
        let percent = percent(sweep.unlimited(curve[0].ttl));
        match sweep.has_ttls() {
            true => format!("{percent} (TTL {})", curve[0].ttl_label()),
            false => percent,
        }
    });
    let (share_title, all_keys) = match sweep.unit {
        LimitUnit::Entries => ("% of keys", sweep.trace.distinct() as u64),
        LimitUnit::Bytes => ("% of bytes", sweep.trace.size_of_keys()),
    };
    let all_keys = all_keys as f64 * sweep.trace.one_key_in() as f64;
    let columns = (0..sweep.candidates.len()).filter(|&at| sweep.candidates[at].reports(measure));
    let mut header = vec![share_title];
    header.extend(columns.clone().map(|at| sweep.candidates[at].series().name));
    let table = table(sweep, &header, |point| {
        let mut cells = vec![format!("{:.1}", 100.0 * point.limit as f64 / all_keys)];
        cells.extend(columns.clone().map(|at| percent(&point.outcomes[at])));
        cells
    });
    let unlimited = Vec::from_iter(unlimited).join(", ");
    format!("with no limit, {unlimited}.\n\n{table}")
}

/// Why one cache missed, and with times also how often it fetched and how old its hits were.
fn misses(sweep: &Sweep<'_>, advisor: &Advisor<'_>) -> String {
    let has_times = !sweep.trace.times.is_empty();
    let mut header = vec!["new", "expired", "removed", "evicted"];
    if has_times {
        header.extend(["fetches/s", "mean age", "oldest"]);
    }
    header.push("held back by");
    let each = 100.0 / sweep.trace.fair_total(Measure::Requests);
    let percent = |misses: u64| format!("{:.2}", each * misses as f64);
    let table = table(sweep, &header, |point| {
        let outcome = &point.outcomes[advisor.current];
        let mut cells = Vec::from(sweep.misses(outcome).map(percent));
        if has_times {
            let rate = sweep.fetch_rate(outcome).map(|rate| format!("{rate:.2}"));
            let [mean, oldest] = [outcome.mean_age(), outcome.oldest].map(|it| it.map(duration));
            cells.extend([rate, mean, oldest].map(Option::unwrap_or_default));
        }
        cells.push(advisor.bottleneck(point).to_owned());
        cells
    });
    let name = sweep.candidates[advisor.current].series().name;
    format!("\nMisses of {name}, in percent of the requests.\n\n{table}")
}

/// A row for each point: its TTL if any has one, its limit, and its `cells`.
fn table<'a>(
    sweep: &'a Sweep<'_>,
    header: &[&str],
    cells: impl Fn(&'a SweepPoint) -> Vec<String>,
) -> Table {
    let labels = sweep.has_ttls().then_some("TTL");
    let mut table = Table::new(labels.as_slice(), &[&["limit"], header].concat());
    for point in &sweep.points {
        let ttl = labels.map(|_| point.ttl_label()).into_iter();
        table.row(
            ttl.chain([sweep.unit.label(point.limit)])
                .chain(cells(point)),
        );
    }
    table
}

/// The two largest units of a duration, down to milliseconds: `2h 5m`, `4s 250ms`.
fn duration(duration: Duration) -> String {
    let text = humantime::format_duration(Duration::from_millis(duration.as_millis() as u64));
    Vec::from_iter(text.to_string().split(' ').take(2)).join(" ")
}
