//! Replays a trace through several caches at several limits and TTLs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rayon::prelude::*;

use crate::candidate::Candidate;
use crate::limit::LimitUnit;
use crate::progress::Progress;
use crate::simulate::{Outcome, Simulation};
use crate::trace::{Measure, Trace};

/// How each candidate did at each TTL and limit of one trace.
#[derive(Debug)]
pub struct Sweep<'a> {
    /// What was replayed.
    pub trace: &'a Trace,
    pub(crate) candidates: &'a [Candidate],
    pub(crate) unit: LimitUnit,
    unlimited: BTreeMap<Option<Duration>, Outcome>,
    /// For each TTL in the order given, each limit in rising order.
    pub points: Vec<SweepPoint>,
}

/// The outcomes at one TTL and limit.
#[derive(Debug)]
pub struct SweepPoint {
    pub(crate) ttl: Option<Duration>,
    /// The limit of the real cache, of whose keys the trace may be a sample.
    pub limit: u64,
    /// One for each candidate, in the order that they were given.
    pub outcomes: Vec<Outcome>,
}

impl<'a> Sweep<'a> {
    /// Runs every candidate at every limit and TTL, as many at once as there are cores. Limits in
    /// bytes need a trace with sizes, and TTLs one with times.
    pub fn run(
        trace: &'a Trace,
        limits: impl IntoIterator<Item = u64>,
        unit: LimitUnit,
        ttls: &[Option<Duration>],
        candidates: &'a [Candidate],
    ) -> Self {
        let limits = BTreeSet::from_iter(limits);
        let all_ttls = BTreeSet::from_iter(ttls.iter().copied().chain([None]));
        let runs = all_ttls.len() + ttls.len() * limits.len() * candidates.len();
        let progress = Progress::new(&trace.name, Some((runs * trace.keys.len()) as u64));
        let simulation = |limit, ttl| Simulation::new(trace, (limit, unit), ttl, &progress);
        let point = |ttl, limit| {
            let in_sample = (limit as f64 / trace.one_key_in() as f64).round() as u64;
            let simulation = simulation(in_sample, ttl);
            let outcomes = candidates.par_iter().map(|it| it.run(&simulation));
            SweepPoint {
                ttl,
                limit,
                outcomes: outcomes.collect(),
            }
        };
        let curve = |&ttl| limits.par_iter().map(move |&limit| point(ttl, limit));
        let unlimited = |ttl| (ttl, simulation(u64::MAX, ttl).unlimited());
        let (points, unlimited) = rayon::join(
            || ttls.par_iter().flat_map(curve).collect(),
            || all_ttls.into_par_iter().map(unlimited).collect(),
        );
        Self {
            trace,
            candidates,
            unit,
            unlimited,
            points,
        }
    }

    /// The outcome with no limit. With no TTL either, only new and removed keys miss.
    pub(crate) fn unlimited(&self, ttl: Option<Duration>) -> &Outcome {
        &self.unlimited[&ttl]
    }

    /// The hits of an outcome as a share of all requests, from 0 to 1.
    pub(crate) fn ratio(&self, outcome: &Outcome, measure: Measure) -> f64 {
        let missed = self.trace.totals.by(measure) - outcome.hits.by(measure);
        let total = self.trace.fair_total(measure);
        (total - missed as f64).max(0.0) / total
    }

    /// The hits of an outcome as a percentage of all requests.
    pub fn percent(&self, outcome: &Outcome, measure: Measure) -> f64 {
        100.0 * self.ratio(outcome, measure)
    }

    /// The points of each TTL.
    pub(crate) fn curves(&self) -> impl Iterator<Item = &[SweepPoint]> {
        self.points.chunk_by(|one, next| one.ttl == next.ttl)
    }

    /// Where a candidate's outcome is among those of a point.
    pub(crate) fn column(&self, candidate: Candidate) -> Option<usize> {
        self.candidates.iter().position(|&it| it == candidate)
    }

    pub(crate) fn has_ttls(&self) -> bool {
        self.points.iter().any(|point| point.ttl.is_some())
    }

    /// Whether the trace has times or deletions. Without them, a key that misses is new or was evicted.
    pub(crate) fn splits_misses(&self) -> bool {
        let [_, _, removed, _] = self.misses(self.unlimited(None));
        !self.trace.times.is_empty() || removed > 0
    }

    /// How many misses were of new, expired, removed and evicted keys. New and removed keys miss in
    /// every cache, and a key that was both evicted and too old counts as expired.
    pub(crate) fn misses(&self, outcome: &Outcome) -> [u64; 4] {
        let ideal = self.unlimited(None);
        let removed = self.trace.totals.requests - ideal.hits.requests - ideal.new;
        let evicted = ideal.hits.requests - outcome.hits.requests - outcome.expired;
        [ideal.new, outcome.expired, removed, evicted]
    }

    /// The fetches a second of the real cache, if time passes in the trace. The optimum counts none.
    pub(crate) fn fetch_rate(&self, outcome: &Outcome) -> Option<f64> {
        let seconds = self.trace.duration()?.as_secs_f64();
        let fetches = outcome.fetches as f64 * self.trace.one_key_in() as f64;
        (seconds > 0.0 && fetches > 0.0).then_some(fetches / seconds)
    }
}

impl SweepPoint {
    /// The TTL as `--ttl` takes it.
    pub(crate) fn ttl_label(&self) -> String {
        let label = |ttl| humantime::format_duration(ttl).to_string();
        self.ttl.map_or("none".to_owned(), label)
    }
}
