//! What the tool recommends. It goes by the cost saved if the trace has costs, and otherwise by hits.

use crate::candidate::Candidate::{Adaptive, CostAware, Lru, Optimum};
use crate::report::mean;
use crate::simulate::Outcome;
use crate::sweep::{Sweep, SweepPoint};
use crate::trace::Measure;

/// Sharding alone moves a hit ratio by up to this many points.
const NOISE: f64 = 0.5;

/// A gain of no more than this many points is not worth a change.
const SMALL_GAIN: f64 = 1.0;

pub struct Advisor<'a> {
    sweep: &'a Sweep<'a>,
    measure: Measure,
    /// The column of the cache that the user is taken to have: Lru, which is the default policy,
    /// or else the first.
    pub current: usize,
}

impl<'a> Advisor<'a> {
    /// There is none if only the optimum was replayed.
    pub fn of(sweep: &'a Sweep<'a>) -> Option<Self> {
        let first = sweep.candidates.iter().position(|&it| it != Optimum);
        Some(Self {
            sweep,
            measure: match sweep.trace.has(Measure::Cost) {
                true => Measure::Cost,
                false => Measure::Requests,
            },
            current: sweep.column(Lru).or(first)?,
        })
    }

    fn percent(&self, outcome: &Outcome) -> f64 {
        self.sweep.percent(outcome, self.measure)
    }

    /// Names the better policy, and for each TTL the limit past which more room gains little.
    pub fn advice(&self) -> String {
        let mut text = "\n".to_owned();
        if self.measure == Measure::Cost {
            text += "By the cost saved:\n";
        }
        let policy = self.policy();
        if let Some((_, verdict)) = &policy {
            text += &format!("Policy: {verdict}.\n");
        }
        let better = policy.map_or(self.current, |(column, _)| column);
        for curve in self.sweep.curves() {
            text += &self.on_limit_and_ttl(curve, better);
        }
        let ceiling = self.percent(self.sweep.unlimited(None));
        if self.measure == Measure::Cost && ceiling < 10.0 {
            text += &format!(
                "Only {ceiling:.1} % of the cost is in repeated requests, so all choices are close. \
                 If a few long requests have the rest, as WebSockets do, leave them out with --where.\n"
            );
        }
        text
    }

    /// The column of the better policy and the reason, if both Adaptive and Lru were replayed.
    fn policy(&self) -> Option<(usize, String)> {
        let (adaptive, lru) = (self.sweep.column(Adaptive)?, self.sweep.column(Lru)?);
        let lead = |one: usize, other: usize| {
            let outcomes = self.sweep.points.iter().map(|point| &point.outcomes);
            mean(outcomes.map(|it| self.percent(&it[one]) - self.percent(&it[other])))
        };
        let if_ahead = |one: usize, other: usize| {
            let lead = Some(lead(one, other)).filter(|&lead| lead > NOISE)?;
            let [name, rival] = [one, other].map(|at| self.sweep.candidates[at].series().name);
            let verdict = format!("{name}, which is {lead:.1} points ahead of {rival} on average");
            Some((one, verdict))
        };
        let (first, second) = match lead(adaptive, lru) > 0.0 {
            true => (adaptive, lru),
            false => (lru, adaptive),
        };
        let cost_aware = self.sweep.column(CostAware);
        let cost_aware = cost_aware.filter(|_| self.measure == Measure::Cost);
        let tie = format!("Lru or Adaptive, as no policy is over {NOISE} points ahead on average");
        let winner = cost_aware.and_then(|it| if_ahead(it, first));
        winner.or(if_ahead(first, second)).or(Some((lru, tie)))
    }

    fn on_limit_and_ttl(&self, curve: &[SweepPoint], column: usize) -> String {
        let unlimited = self.percent(self.sweep.unlimited(curve[0].ttl));
        let gain = |point: &SweepPoint| unlimited - self.percent(&point.outcomes[column]);
        let enough = curve.iter().find(|point| gain(point) <= SMALL_GAIN);
        let point = enough.unwrap_or(&curve[curve.len() - 1]);
        let limit = self.sweep.unit.label(point.limit);
        let verdict = match enough {
            Some(_) if self.is_too_short(point) => "the recording is too short to tell".to_owned(),
            Some(_) => {
                format!("{limit} is enough; a cache with no limit gains at most 1 point on it")
            }
            None => format!(
                "more than {limit} would help; a cache with no limit gains {:.1} points on it",
                gain(point)
            ),
        };
        if !self.sweep.has_ttls() {
            return format!("Limit: {verdict}.\n");
        }
        let [policy, room, time, both] = self.gains(point);
        format!(
            "Limit with TTL {}: {verdict}.\n  At {limit}, {} is held back by {}. The best policy \
             gains {policy:.1} points; then no limit gains {room:.1}, no TTL {time:.1}, and both \
             {both:.1}.\n",
            point.ttl_label(),
            self.sweep.candidates[self.current].series().name,
            self.bottleneck(point)
        )
    }

    /// Whether a recording is too short to show that a change gains nothing: many of its hits are of
    /// values from before it began, and the point's TTL would keep such values to its end.
    fn is_too_short(&self, point: &SweepPoint) -> bool {
        let trace = self.sweep.trace;
        let outlasts = point.ttl.is_none_or(|ttl| Some(ttl) > trace.duration());
        outlasts && 50.0 * trace.spent.len() as f64 > trace.fair_total(Measure::Requests)
    }

    /// The points that the current cache gains from the best of our policies. Then what that one
    /// gains from having no limit, from having no TTL, and from having neither.
    fn gains(&self, point: &SweepPoint) -> [f64; 4] {
        let policies = [Adaptive, Lru, CostAware].map(|policy| self.sweep.column(policy));
        let best_at = |point: &SweepPoint| {
            let columns = policies.into_iter().flatten().chain([self.current]);
            let percents = columns.map(|at| self.percent(&point.outcomes[at]));
            percents.fold(0.0, f64::max)
        };
        let mut points = self.sweep.points.iter();
        let without_ttl = points.find(|it| it.limit == point.limit && it.ttl.is_none());
        let best = best_at(point);
        [
            best - self.percent(&point.outcomes[self.current]),
            self.percent(self.sweep.unlimited(point.ttl)) - best,
            (best_at(without_ttl.unwrap_or(point)) - best).max(0.0),
            self.percent(self.sweep.unlimited(None)) - best,
        ]
    }

    /// The one change that would gain the current cache the most.
    pub fn bottleneck(&self, point: &SweepPoint) -> &'static str {
        let [policy, room, time, both] = self.gains(point);
        match policy.max(room).max(time) {
            ..=SMALL_GAIN if both > SMALL_GAIN => "the TTL and the limit",
            ..=SMALL_GAIN if self.is_too_short(point) => "nothing that shows yet",
            ..=SMALL_GAIN => "nothing",
            most if most == time => "the TTL",
            most if most == room => "the limit",
            _ => "the policy",
        }
    }
}
