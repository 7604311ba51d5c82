//! Replays a trace through several caches at several limits.

use std::num::NonZeroUsize;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use crate::candidate::Candidate;
use crate::progress::Progress;
use crate::simulate::{LimitUnit, Simulation};
use crate::trace::Trace;

/// The hits that each candidate got at each limit of one trace.
#[derive(Debug)]
pub struct Sweep {
    /// The trace's name.
    pub name: String,
    /// How many requests it has.
    pub(crate) requests: u64,
    /// How many different keys it has.
    pub(crate) distinct: u64,
    /// Its bytes, if it has sizes.
    pub(crate) bytes: Option<ByteTotals>,
    /// Its costs, if it has them.
    pub costs: Option<CostTotals>,
    /// Whether the reader warned that the trace was probably misread.
    pub(crate) has_warnings: bool,
    /// What the limits count.
    pub(crate) unit: LimitUnit,
    /// One for each limit, in rising order.
    pub points: Vec<SweepPoint>,
}

/// The sums of a trace's sizes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ByteTotals {
    /// The sum over all requests.
    pub(crate) requested: u64,
    /// The sum over all keys, which is what a cache with no limit ends up holding.
    pub(crate) distinct: u64,
}

/// The sums of a trace's costs.
#[derive(Debug, Clone, Copy)]
pub struct CostTotals {
    /// The sum over all requests.
    pub requested: u64,
    /// The sum over all but each key's first request, which is what a cache with no limit saves.
    pub(crate) repeated: u64,
}

impl CostTotals {
    fn of(trace: &Trace) -> Option<Self> {
        let (mut requested, mut repeated, mut next_new_key) = (0, 0, 0);
        for (&key, cost) in trace.requests().iter().zip(trace.costs()?) {
            requested += cost;
            if key == next_new_key {
                next_new_key += 1;
            } else {
                repeated += cost;
            }
        }
        Some(Self {
            requested,
            repeated,
        })
    }

    /// `cost` as a percentage of the cost of all requests.
    pub(crate) fn percent(self, cost: u64) -> f64 {
        100.0 * cost as f64 / self.requested as f64
    }
}

/// The outcome at one limit.
#[derive(Debug)]
pub struct SweepPoint {
    /// The limit, in the sweep's unit.
    pub limit: usize,
    /// The hits of each candidate, in the order that they were given.
    pub hits: Vec<u64>,
    /// The bytes of those hits.
    pub(crate) byte_hits: Vec<u64>,
    /// The cost of those hits.
    pub cost_saved: Vec<u64>,
}

impl Sweep {
    /// Runs every pair of a limit in entries and a candidate.
    pub fn run(
        trace: &Trace,
        limits: impl IntoIterator<Item = NonZeroUsize>,
        candidates: &[Candidate],
    ) -> Self {
        Self::run_in(LimitUnit::Entries, trace, limits, candidates)
    }

    /// Runs every pair of a limit and a candidate, as many at once as there are cores. Limits in
    /// bytes need a trace with sizes.
    pub(crate) fn run_in(
        unit: LimitUnit,
        trace: &Trace,
        limits: impl IntoIterator<Item = NonZeroUsize>,
        candidates: &[Candidate],
    ) -> Self {
        let mut limits: Vec<_> = limits.into_iter().collect();
        limits.sort_unstable();
        limits.dedup();
        let jobs: Vec<_> = limits
            .iter()
            .flat_map(|&limit| {
                candidates
                    .iter()
                    .map(move |&it| (limit, it, OnceLock::new()))
            })
            .collect();
        let requests = trace.requests().len() as u64;
        let next = AtomicUsize::new(0);
        let work = |progress: &Progress| {
            while let Some((limit, candidate, hits)) = jobs.get(next.fetch_add(1, Relaxed)) {
                let simulation = Simulation::new(trace, *limit, unit, progress);
                hits.get_or_init(|| candidate.hits(&simulation, unit));
            }
        };
        let total = Some(requests * jobs.len() as u64);
        Progress::show(trace.name(), total, |progress| {
            thread::scope(|scope| {
                for _ in 0..thread::available_parallelism().map_or(1, NonZeroUsize::get) {
                    scope.spawn(|| work(progress));
                }
            });
        });

        let mut counts = jobs.into_iter().filter_map(|(.., hits)| hits.into_inner());
        let point = |limit: NonZeroUsize| {
            let counts = counts.by_ref().take(candidates.len());
            let (hits, byte_hits, cost_saved) =
                counts.map(|it| (it.requests, it.bytes, it.cost)).collect();
            SweepPoint {
                limit: limit.get(),
                hits,
                byte_hits,
                cost_saved,
            }
        };
        let totals = |sizes: &[u64]| ByteTotals {
            requested: trace
                .requests()
                .iter()
                .map(|&key| sizes[key as usize])
                .sum(),
            distinct: sizes.iter().sum(),
        };
        Self {
            name: trace.name().to_owned(),
            requests,
            distinct: trace.distinct() as u64,
            bytes: trace.sizes().map(totals),
            costs: CostTotals::of(trace),
            has_warnings: !trace.warnings().is_empty(),
            unit,
            points: limits.into_iter().map(point).collect(),
        }
    }

    /// `hits` as a percentage of the requests.
    pub fn percent(&self, hits: u64) -> f64 {
        100.0 * hits as f64 / self.requests as f64
    }
}
