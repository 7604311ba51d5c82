//! The sweeps as an SVG picture.

use crate::candidate::Candidate;
use crate::chart::{self, Curves};
use crate::simulate::LimitUnit;
use crate::sweep::{Sweep, SweepPoint};

/// Draws hit ratio against limit, for those of the sweeps' `candidates` that are in `drawn`.
/// If the sweeps have costs, the cost saved is drawn below it.
pub fn picture(sweeps: &[Sweep], candidates: &[Candidate], drawn: &[Candidate]) -> String {
    let hits = draw(
        "Hit ratio",
        sweeps,
        candidates,
        drawn,
        |sweep, point, at| sweep.percent(point.hits[at]),
    );
    if sweeps.iter().all(|sweep| sweep.costs.is_none()) {
        return hits;
    }
    let drawn = Vec::from_iter(drawn.iter().copied().filter(|it| it.reports_cost()));
    let costs = draw(
        "Cost saved",
        sweeps,
        candidates,
        &drawn,
        |sweep, point, at| {
            sweep
                .costs
                .map_or(0.0, |it| it.percent(point.cost_saved[at]))
        },
    );
    chart::stack(&hits, &costs)
}

/// `percent` gives the figure of the candidate with an index.
fn draw(
    figure: &str,
    sweeps: &[Sweep],
    candidates: &[Candidate],
    drawn: &[Candidate],
    percent: fn(&Sweep, &SweepPoint, usize) -> f64,
) -> String {
    let columns: Vec<_> = drawn
        .iter()
        .filter_map(|one| candidates.iter().position(|other| one == other))
        .collect();
    let panel = |sweep: &Sweep| {
        let values = |point: &SweepPoint| {
            columns
                .iter()
                .map(|&at| percent(sweep, point, at))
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
        &format!("{figure} against limit"),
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
