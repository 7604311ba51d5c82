//! The sweeps as an SVG picture.

use crate::candidate::Candidate;
use crate::chart::{self, Curves};
use crate::simulate::LimitUnit;
use crate::sweep::{Sweep, SweepPoint};

/// Draws hit ratio against limit, for those of the sweeps' `candidates` that are in `drawn`.
pub fn picture(sweeps: &[Sweep], candidates: &[Candidate], drawn: &[Candidate]) -> String {
    let columns: Vec<_> = drawn
        .iter()
        .filter_map(|one| candidates.iter().position(|other| one == other))
        .collect();
    let panel = |sweep: &Sweep| {
        let values = |point: &SweepPoint| {
            columns
                .iter()
                .map(|&at| sweep.percent(point.hits[at]))
                .collect()
        };
        Curves {
            title: match sweep.unit {
                LimitUnit::Entries => sweep.name.clone(),
                LimitUnit::Bytes => format!("{}, limit in bytes", sweep.name),
            },
            points: sweep
                .points
                .iter()
                .map(|point| (point.limit, values(point)))
                .collect(),
        }
    };
    let svg = chart::curves(
        "Hit ratio against limit",
        "From a cold start; higher is better. The legend gives each cache's mean over all points, in percent.",
        &columns
            .iter()
            .map(|&at| candidates[at].series())
            .collect::<Vec<_>>(),
        &sweeps.iter().map(panel).collect::<Vec<_>>(),
    );
    // The chart labels its axis for limits in entries.
    let in_bytes = sweeps.iter().filter(|it| it.unit == LimitUnit::Bytes);
    match in_bytes.count() {
        0 => svg,
        all if all == sweeps.len() => svg.replace(">limit in entries", ">limit in bytes"),
        _ => svg.replace(">limit in entries", ">limit in entries or bytes"),
    }
}
