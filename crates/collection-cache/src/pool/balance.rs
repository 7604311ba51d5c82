//! Deciding the shares of a pool's caches, and moving towards them.
//!
//! Each step reads what the caches have seen, and works out the fetch time that each would save with
//! each amount of room. It takes the best split as its plan if that gains enough over the last plan. Then
//! it moves the shares a part of the way there.

use std::sync::{Arc, Weak};

use super::member::{Member, MemberState};
use super::plan::{self, Benefit};
use crate::curve::Demand;
use crate::policy::Policy;

/// Past traffic fades by a factor of e in this many seconds.
const LONGEST_MEMORY: f64 = 600.0;
/// It also does so in this many lookups for each entry that fits in the pool,
const MEMORY_PER_ENTRY: f64 = 10.0;
/// or in this many if that is more.
const LEAST_MEMORY: f64 = 20_000.0;
/// The most of the pool that changes hands in a second, and in one step.
const STEP: f64 = 1.0 / 8.0;
/// A new plan must gain this much, so that noise moves nothing. It is a share of the time that fetches
/// take, or of the time that the pool saves if that is less.
const LEAST_GAIN: f64 = 0.005;
/// Each cache keeps this part of the pool, since a sample cannot show a need that is any smaller.
const LEAST_SHARE: f64 = 1.0 / 256.0;
/// It is assumed that with the whole pool, this many of a cache's first lookups of a key would be followed
/// by a hit that has yet to be seen. That gives a new or woken cache room before it has a curve.
const UNSEEN_HITS: f64 = 0.02;
/// A miss costs at least this many nanoseconds, however quick its fetch.
const LEAST_COST: f64 = 1_000.0;

/// What the pool keeps about one cache from step to step.
struct Account {
    member: Weak<dyn Member>,
    /// The present share and the planned one, as parts of the pool.
    share: f64,
    target: f64,
    /// The keys loaded and the nanoseconds that took. The older ones count for less.
    loads: f64,
    load_nanos: f64,
    /// The cache's totals of those at the last step.
    fetches: (f64, f64),
    /// The lookups that were left of its demand at the last step.
    lookups: f64,
}

impl Account {
    /// The mean nanoseconds of a fetch, if any has been timed.
    fn cost(&self) -> Option<f64> {
        (self.loads > 0.0).then(|| (self.load_nanos / self.loads).max(LEAST_COST))
    }
}

/// The nanoseconds of fetching that the recent traffic needs, and that twice the pool would save.
#[derive(Clone, Copy, Default)]
pub(super) struct Estimate {
    pub(super) fetching: f64,
    pub(super) saved_if_doubled: f64,
}

#[derive(Default)]
pub(super) struct Balance {
    accounts: Vec<Account>,
    pub(super) last_step: u64,
    /// The lookups of the last step, as a part of those in which traffic fades by a factor of e.
    traffic: f64,
    pub(super) estimate: Estimate,
}

impl Balance {
    pub(super) fn new(now: u64) -> Self {
        Self {
            last_step: now,
            ..Self::default()
        }
    }

    /// Gives a new cache an equal share, at the others' expense.
    pub(super) fn join(&mut self, member: &Arc<dyn Member>) {
        let share = 1.0 / (self.accounts.len() + 1) as f64;
        for account in &mut self.accounts {
            account.share *= 1.0 - share;
            account.target *= 1.0 - share;
        }
        self.accounts.push(Account {
            member: Arc::downgrade(member),
            share,
            target: share,
            loads: 0.0,
            load_nanos: 0.0,
            fetches: (0.0, 0.0),
            lookups: 0.0,
        });
    }

    /// The live caches, in the order of their accounts. The caller drops them after it has unlocked the
    /// balance, since dropping a cache runs its listener.
    pub(super) fn members(&mut self) -> Vec<Arc<dyn Member>> {
        let mut members = Vec::new();
        let (mut freed_share, mut freed_target) = (0.0, 0.0);
        self.accounts.retain(|account| {
            let Some(member) = account.member.upgrade() else {
                freed_share += account.share;
                freed_target += account.target;
                return false;
            };
            members.push(member);
            true
        });
        // The others get a dropped cache's share in equal parts.
        for account in &mut self.accounts {
            account.share += freed_share / members.len() as f64;
            account.target += freed_target / members.len() as f64;
        }
        members
    }

    /// Tells each cache its share. Those that shrink go first, so the sum never passes the limit.
    pub(super) fn publish(&self, members: &[Arc<dyn Member>], limit: u64) {
        let mut left = limit;
        let mut parts_left: f64 = self.accounts.iter().map(|it| it.share).sum();
        let mut growing = Vec::new();
        for (index, (account, member)) in self.accounts.iter().zip(members).enumerate() {
            // The last cache gets what rounding has left.
            let share = match index + 1 == self.accounts.len() {
                true => left,
                false => ((left as f64 * account.share / parts_left).round() as u64).min(left),
            };
            left -= share;
            parts_left -= account.share;
            if member.usage().weight_limit < Some(share) {
                growing.push((member, share));
            } else {
                member.set_share(share);
            }
        }
        for (member, share) in growing {
            member.set_share(share);
        }
    }

    /// Plans anew, and moves the shares as far towards the plan as the time since the last step allows.
    pub(super) fn step(&mut self, members: &[Arc<dyn Member>], limit: u64, now: u64) {
        let seconds = (now - self.last_step) as f64 / 1e9;
        self.last_step = now;
        let limit = (limit as f64).max(1.0);
        let needs = self.observe(members, limit, seconds);
        self.plan(&needs, limit);
        self.move_shares(STEP * seconds.min(1.0));
    }

    /// Reads what the caches have seen, and lets it fade by as much as the last step's traffic calls for.
    fn observe(&mut self, members: &[Arc<dyn Member>], limit: f64, seconds: f64) -> Vec<Need> {
        let fade = (-self.traffic - seconds / LONGEST_MEMORY).exp();
        let states: Vec<MemberState> = members.iter().map(|it| it.state(fade)).collect();
        let mut new_lookups = 0.0;
        for (account, state) in self.accounts.iter_mut().zip(&states) {
            new_lookups += (state.demand.lookups - account.lookups).max(0.0);
            account.lookups = state.demand.lookups * fade;
            // The mean fetch time fades only as new fetches come, so a cache that has stopped missing
            // keeps it.
            let (before, (count, nanos)) = (account.fetches, state.fetches);
            if count > before.0 {
                account.loads = account.loads * fade + count - before.0;
                account.load_nanos = account.load_nanos * fade + nanos - before.1;
                account.fetches = state.fetches;
            }
        }
        let entries: f64 = members.iter().map(|it| it.usage().len as f64).sum();
        let weight: f64 = members.iter().map(|it| it.usage().weight as f64).sum();
        let fitting = limit * entries / weight.max(1.0);
        self.traffic = new_lookups / (MEMORY_PER_ENTRY * fitting).max(LEAST_MEMORY);

        let average_cost = self.average_cost();
        let least = limit * LEAST_SHARE.min(0.25 / members.len() as f64);
        let caches = states.into_iter().zip(&self.accounts).zip(members);
        let needs = caches.map(|((state, account), member)| Need {
            demand: state.demand,
            policy: state.policy,
            cost: account.cost().unwrap_or(average_cost),
            least,
            most: most_useful(&**member),
        });
        needs.collect()
    }

    /// The mean cost of a miss among the caches that have timed a fetch.
    fn average_cost(&self) -> f64 {
        let known = Vec::from_iter(self.accounts.iter().filter_map(Account::cost));
        (known.iter().sum::<f64>() / known.len().max(1) as f64).max(LEAST_COST)
    }

    /// Sets the targets and the estimate. The first allow for hits that are yet to be seen, and the
    /// second does not.
    fn plan(&mut self, needs: &[Need], limit: f64) {
        let hoped = Vec::from_iter(needs.iter().map(|it| it.benefit(limit, 1.0, UNSEEN_HITS)));
        let seen = Vec::from_iter(needs.iter().map(|it| it.benefit(limit, 2.0, 0.0)));
        let uncached: f64 = needs.iter().map(|it| it.demand.lookups * it.cost).sum();

        let old = Vec::from_iter(self.accounts.iter().map(|it| it.target * limit));
        let best = plan::split(&hoped, limit);
        let gain = plan::total(&hoped, &best) - plan::total(&hoped, &old);
        let saved = plan::total(&seen, &old);
        if gain > LEAST_GAIN * saved.min(uncached - saved).max(0.0) {
            for (account, share) in self.accounts.iter_mut().zip(best) {
                account.target = share / limit;
            }
        }

        let saved_by = |limit| plan::total(&seen, &plan::split(&seen, limit));
        let saved_at_best = saved_by(limit);
        self.estimate = Estimate {
            fetching: uncached - saved_at_best,
            saved_if_doubled: saved_by(2.0 * limit) - saved_at_best,
        };
    }

    /// Moves the shares towards the targets, so that at most this part of the pool changes hands.
    fn move_shares(&mut self, most: f64) {
        let shortfall = |it: &Account| (it.target - it.share).max(0.0);
        let to_move: f64 = self.accounts.iter().map(shortfall).sum();
        let part = (most / to_move).min(1.0);
        for account in &mut self.accounts {
            account.share += part * (account.target - account.share);
        }
    }
}

/// The most weight that a cache's limit on entries lets it use.
fn most_useful(member: &dyn Member) -> f64 {
    let usage = member.usage();
    let most = usage.limit.zip(usage.mean_weight());
    most.map_or(f64::INFINITY, |(limit, mean)| limit as f64 * mean)
}

/// What a step knows about one cache.
struct Need {
    demand: Demand,
    policy: Policy,
    /// The nanoseconds that a miss costs.
    cost: f64,
    /// The weight that it gets in any case, and the most that it can use.
    least: f64,
    most: f64,
}

impl Need {
    /// The fetch time that the cache would save with each weight, up to `reach` times the pool's `limit`.
    fn benefit(&self, limit: f64, reach: f64, unseen_hits: f64) -> Benefit {
        let (demand, least) = (&self.demand, self.least);
        let is_divisible = self.policy != Policy::Lru;
        // The adaptive policy gains from part of a loop, however far beyond the pool the whole lies.
        let furthest = demand
            .hits
            .last()
            .filter(|_| is_divisible)
            .map_or(0.0, |it| it.0);
        let most = self.most.min(furthest.max(reach * limit)).max(least);
        // The unseen hits grow with the root of the weight, so they need points of their own.
        let even = (1..=32).map(|part| limit * f64::from(part) / 32.0);
        let mut weights = Vec::from_iter(demand.hits.iter().map(|it| it.0).chain(even));
        weights.retain(|&it| least < it && it < most);
        weights.extend([least, most]);
        weights.sort_by(f64::total_cmp);
        weights.dedup();

        let first_lookups = (demand.lookups - demand.hits_at(f64::INFINITY)).max(0.0);
        let point = |weight: f64| {
            let unseen = unseen_hits * first_lookups * (weight / limit).sqrt();
            (weight, self.cost * (demand.hits_at(weight) + unseen))
        };
        Benefit {
            points: weights.into_iter().map(point).collect(),
            is_divisible,
        }
    }
}
