//! The result as tables for people to read.

use super::advice::{self, limit_label};
use crate::candidate::Candidate;
use crate::report::{Table, grouped};
use crate::simulate::LimitUnit;
use crate::sweep::{Sweep, SweepPoint};
use crate::trace::byte_size;

pub fn render(sweeps: &[Sweep], candidates: &[Candidate]) -> String {
    let sections = sweeps.iter().map(|sweep| section(sweep, candidates));
    sections.collect::<Vec<_>>().join("\n")
}

fn section(sweep: &Sweep, candidates: &[Candidate]) -> String {
    let mut text = format!(
        "{}: {} requests for {} keys. Hit ratios in percent; with no limit, {:.2}.\n\n{}",
        sweep.name,
        grouped(sweep.requests),
        grouped(sweep.distinct),
        sweep.percent(sweep.requests - sweep.distinct),
        table(
            sweep,
            candidates.iter().enumerate(),
            sweep.requests,
            |point| &point.hits
        )
    );
    if let Some(bytes) = sweep.bytes {
        text += &format!(
            "\n{} were requested, and all keys take {}. Hit ratios by bytes; with no limit, {:.2}.\n\n{}",
            byte_size(bytes.requested),
            byte_size(bytes.distinct),
            percent(bytes.requested - bytes.distinct, bytes.requested),
            table(
                sweep,
                candidates.iter().enumerate(),
                bytes.requested,
                |point| &point.byte_hits
            )
        );
    }
    if let Some(costs) = sweep.costs {
        let columns = candidates
            .iter()
            .enumerate()
            .filter(|(_, it)| it.reports_cost());
        text += &format!(
            "\nCost saved, in percent of the cost of all requests; with no limit, {:.2}.\n\n{}",
            costs.percent(costs.repeated),
            table(sweep, columns, costs.requested, |point| &point.cost_saved)
        );
    }
    text + &advice::on_policy_and_limit(sweep, candidates).unwrap_or_default()
}

/// A row for each limit, with each candidate's `hits` as a percentage of `total`. Each of the
/// `columns` is a candidate with its index in the sweep.
fn table<'a>(
    sweep: &Sweep,
    columns: impl Iterator<Item = (usize, &'a Candidate)> + Clone,
    total: u64,
    hits: fn(&SweepPoint) -> &[u64],
) -> Table {
    let (share_title, all_keys) = match (sweep.unit, sweep.bytes) {
        (LimitUnit::Bytes, Some(bytes)) => ("% of bytes", bytes.distinct),
        _ => ("% of keys", sweep.distinct),
    };
    let mut header = vec!["limit", share_title];
    header.extend(
        columns
            .clone()
            .map(|(_, candidate)| candidate.series().name),
    );
    let mut table = Table::new(&[], &header);
    for point in &sweep.points {
        let share = format!("{:.1}", percent(point.limit as u64, all_keys));
        let ratios = columns
            .clone()
            .map(|(at, _)| format!("{:.2}", percent(hits(point)[at], total)));
        table.row([limit_label(sweep, point), share].into_iter().chain(ratios));
    }
    table
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}
