//! What the tool recommends.

use crate::candidate::Candidate;
use crate::report::{grouped, mean};
use crate::simulate::LimitUnit;
use crate::sweep::{Sweep, SweepPoint};
use crate::trace::byte_size;

/// A point's limit, as tables and advice write it.
pub fn limit_label(sweep: &Sweep, point: &SweepPoint) -> String {
    match sweep.unit {
        LimitUnit::Entries => grouped(point.limit as u64),
        LimitUnit::Bytes => byte_size(point.limit as u64),
    }
}

/// Names the better policy, and the limit past which more room gains little. It goes by the cost
/// saved if the trace has costs, and otherwise by hits.
pub fn on_policy_and_limit(sweep: &Sweep, candidates: &[Candidate]) -> Option<String> {
    if sweep.has_warnings {
        return Some(
            "\nNo advice, as the trace was probably misread: see the warning.\n".to_owned(),
        );
    }
    // Sharding alone moves a hit ratio by up to this many points.
    const NOISE: f64 = 0.5;
    let column = |wanted| candidates.iter().position(|&candidate| candidate == wanted);
    let (adaptive, lru) = (column(Candidate::Adaptive)?, column(Candidate::Lru)?);
    let ratio = |point: &SweepPoint, column: usize| match sweep.costs {
        Some(costs) => costs.percent(point.cost_saved[column]),
        None => sweep.percent(point.hits[column]),
    };
    let lead_of = |one, other| {
        mean(
            sweep
                .points
                .iter()
                .map(|it| ratio(it, one) - ratio(it, other)),
        )
    };

    let lead = lead_of(adaptive, lru);
    let rival = if lead > 0.0 { adaptive } else { lru };
    let cost_aware = sweep.costs.and(column(Candidate::CostAware));
    let (better, policy) = if let Some(cost_aware) = cost_aware
        && lead_of(cost_aware, rival) > NOISE
    {
        let (lead, rival) = (lead_of(cost_aware, rival), candidates[rival].series().name);
        (
            cost_aware,
            format!("CostAware, which is {lead:.1} points ahead of {rival} on average"),
        )
    } else if lead > NOISE {
        (
            adaptive,
            format!("Adaptive, which is {lead:.1} points ahead of Lru on average"),
        )
    } else if lead < -NOISE {
        (
            lru,
            format!(
                "Lru, which is {:.1} points ahead of Adaptive on average",
                -lead
            ),
        )
    } else if cost_aware.is_some() {
        (
            lru,
            format!(
                "Lru or Adaptive, as no policy is over {NOISE} points ahead of both on average"
            ),
        )
    } else {
        (
            lru,
            format!("either, as they are within {NOISE} points on average"),
        )
    };

    let (ceiling, basis) = match sweep.costs {
        Some(costs) => (costs.percent(costs.repeated), "\nBy the cost saved:"),
        None => (sweep.percent(sweep.requests - sweep.distinct), ""),
    };
    let largest = sweep.points.last()?;
    let limit = match sweep
        .points
        .iter()
        .find(|point| ratio(point, better) >= ceiling - 1.0)
    {
        Some(point) => format!(
            "{} is enough; a cache with no limit gains at most 1 point on it",
            limit_label(sweep, point)
        ),
        None => format!(
            "more than {} would help; a cache with no limit gains {:.1} points on it",
            limit_label(sweep, largest),
            ceiling - ratio(largest, better)
        ),
    };
    let caution = match sweep.costs {
        Some(_) if ceiling < 10.0 => format!(
            "Only {ceiling:.1} % of the cost is in repeated requests, so all choices are close. If a few \
             long requests have the rest, as WebSockets do, leave them out with --where.\n"
        ),
        _ => String::new(),
    };
    Some(format!(
        "{basis}\nPolicy: {policy}.\nLimit: {limit}.\n{caution}"
    ))
}

/// Says how to shorten a run that is likely to take over half a minute of processor time.
pub fn on_long_run(requests: u64, limits: usize, candidates: &[Candidate]) -> Option<String> {
    let rough_seconds_a_request = |candidate: &Candidate| match candidate {
        Candidate::Moka => 3e-6,
        _ => 0.25e-6,
    };
    let seconds: f64 = candidates.iter().map(rough_seconds_a_request).sum();
    if seconds * requests as f64 * (limits as f64) < 30.0 {
        return None;
    }
    let without_moka = if candidates.contains(&Candidate::Moka) {
        "pass --caches adaptive,lru (moka takes most of the time), "
    } else {
        ""
    };
    Some(format!(
        "this run may take minutes (requests: {}; replays of each: {}); to shorten it, \
         {without_moka}give fewer --limits, or read only a part with --first {}k",
        grouped(requests),
        limits * candidates.len(),
        (requests / 10_000).clamp(1, 1000)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Advice on a trace where 90 hits in 100 are possible, given the hits of Adaptive and Lru.
    fn advise(hits: [[u64; 2]; 2]) -> String {
        let points = [2, 5]
            .into_iter()
            .zip(hits)
            .map(|(limit, hits)| SweepPoint {
                limit,
                hits: hits.into(),
                byte_hits: Vec::new(),
                cost_saved: Vec::new(),
            });
        let sweep = Sweep {
            name: String::new(),
            requests: 100,
            distinct: 10,
            bytes: None,
            costs: None,
            has_warnings: false,
            unit: LimitUnit::Entries,
            points: points.collect(),
        };
        on_policy_and_limit(&sweep, &[Candidate::Adaptive, Candidate::Lru]).unwrap()
    }

    #[test]
    fn advice_names_the_better_policy_and_the_smallest_limit_that_is_enough() {
        assert_eq!(
            advise([[89, 50], [90, 89]]),
            "\nPolicy: Adaptive, which is 20.0 points ahead of Lru on average.\n\
             Limit: 2 is enough; a cache with no limit gains at most 1 point on it.\n"
        );
        assert_eq!(
            advise([[40, 50], [60, 60]]),
            "\nPolicy: Lru, which is 5.0 points ahead of Adaptive on average.\n\
             Limit: more than 5 would help; a cache with no limit gains 30.0 points on it.\n"
        );
        assert!(advise([[50, 50], [90, 90]]).contains("either"));
    }

    #[test]
    fn only_a_long_run_is_told_how_to_be_shorter() {
        let with_moka = [Candidate::Adaptive, Candidate::Lru, Candidate::Moka];
        assert_eq!(on_long_run(200_000, 8, &with_moka), None);
        assert!(
            on_long_run(10_000_000, 8, &with_moka)
                .unwrap()
                .contains("--caches adaptive,lru")
        );
        assert_eq!(on_long_run(10_000_000, 1, &with_moka[..2]), None);
        let note = on_long_run(100_000_000, 8, &with_moka[..2]).unwrap();
        assert!(note.contains("--first") && !note.contains("moka"), "{note}");
    }
}
