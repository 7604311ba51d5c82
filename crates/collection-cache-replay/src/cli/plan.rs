//! What to replay one trace through, given the arguments and what the trace holds.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::arguments::{OutputFormat, ReplayArguments};
use crate::candidate::Candidate::{self, Adaptive, CostAware, Gdsf, Lru, Optimum, QuickCache};
use crate::limit::{Limit, LimitUnit};
use crate::sweep::Sweep;
use crate::trace::{Measure, Trace};

pub struct Plan<'a> {
    trace: &'a Trace,
    limits: &'a [Limit],
    ttls: Vec<Option<Duration>>,
    candidates: Vec<Candidate>,
    pub note: Option<String>,
}

impl<'a> Plan<'a> {
    pub fn new(trace: &'a Trace, arguments: &'a ReplayArguments) -> Result<Self> {
        let mut plan = Self {
            trace,
            limits: &arguments.limits,
            ttls: ttls(trace, arguments),
            candidates: candidates(trace, arguments),
            note: None,
        };
        plan.check_limits()?;
        if let Some(shortest) = plan.ttls[0] {
            plan.check_ttl(shortest)?;
        }
        Ok(plan)
    }

    fn check_limits(&self) -> Result<()> {
        let one_key_in = self.trace.one_key_in();
        for limit in self.limits {
            ensure!(
                limit.unit() == LimitUnit::Entries || self.trace.has(Measure::Bytes),
                "a limit in bytes needs sizes, and this trace has none; name their column with \
                 --size, or give --limits in entries"
            );
            let amount = limit.amount(self.trace.distinct(), one_key_in);
            ensure!(
                amount >= one_key_in,
                "at one key in {one_key_in}, a limit of {amount} has no room for any recorded key; \
                 give larger --limits, or record more of the keys"
            );
        }
        Ok(())
    }

    /// Leaves out the candidates that cannot expire, and refuses a TTL that the times cannot show.
    fn check_ttl(&mut self, shortest: Duration) -> Result<()> {
        let mut times = self.trace.times.iter();
        ensure!(
            shortest.as_secs() > 0 || times.any(|time| !time.is_multiple_of(1_000_000)),
            "its times are whole seconds, so a TTL under 1s cannot be replayed; check --ttl"
        );
        let left_out = self.candidates.extract_if(.., |it| !it.has_expiry());
        let names = Vec::from_iter(left_out.map(|it| it.series().name)).join(" and ");
        ensure!(
            !self.candidates.is_empty(),
            "{names} cannot be replayed with a TTL; give other --caches, or --ttl none"
        );
        self.note = (!names.is_empty()).then(|| format!("left out, for having no expiry: {names}"));
        Ok(())
    }

    /// A sweep for the limits in entries, and one for those in bytes.
    pub fn run(&self) -> impl Iterator<Item = Sweep<'_>> {
        let amount = |it: &Limit| it.amount(self.trace.distinct(), self.trace.one_key_in());
        let units = [LimitUnit::Entries, LimitUnit::Bytes].into_iter();
        units.filter_map(move |unit| {
            let in_unit = self.limits.iter().filter(|limit| limit.unit() == unit);
            let limits = Vec::from_iter(in_unit.map(amount));
            (!limits.is_empty())
                .then(|| Sweep::run(self.trace, limits, unit, &self.ttls, &self.candidates))
        })
    }
}

/// The TTLs from the shortest. By default they are a recorded cache's own, and none.
fn ttls(trace: &Trace, arguments: &ReplayArguments) -> Vec<Option<Duration>> {
    let mut ttls = match &arguments.ttls[..] {
        [] => vec![trace.recorded.and_then(|it| it.ttl), None],
        given => given.iter().map(|it| it.0).collect(),
    };
    // The advice below the tables compares each TTL with none.
    ttls.extend(matches!(arguments.format, OutputFormat::Table).then_some(None));
    ttls.sort_by_key(|ttl| (ttl.is_none(), *ttl));
    ttls.dedup();
    ttls
}

/// `--cost` adds the caches that go by cost to any list, and a recording's costs to the default one.
fn candidates(trace: &Trace, arguments: &ReplayArguments) -> Vec<Candidate> {
    let (listed, adds_by_cost) = match &arguments.caches[..] {
        [] => (
            &[Adaptive, Lru, QuickCache, Optimum][..],
            trace.has(Measure::Cost),
        ),
        given => (given, arguments.input.cost.is_some()),
    };
    let added = [CostAware, Gdsf].into_iter();
    let added = added.filter(|it| adds_by_cost && !listed.contains(it));
    added.chain(listed.iter().copied()).collect()
}
