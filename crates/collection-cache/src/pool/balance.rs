//! Deciding the shares of a pool's caches, and moving towards them.

use std::sync::{Arc, Weak};

use super::plan::{self, Benefit};
use super::series::PoolTotals;
use crate::engine::{Member, MemberState};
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

struct Account {
    member: Weak<dyn Member>,
    /// The present share and the planned one, as parts of the pool.
    share: f64,
    target: f64,
    /// The keys loaded and the nanoseconds that took. The older ones count for less.
    loads: (f64, f64),
    /// The lookups that were left of its demand at the last step.
    lookups: f64,
}

#[derive(Default)]
pub(super) struct Balance {
    accounts: Vec<Account>,
    /// The lookups of the last step, as a part of those in which traffic fades by a factor of e.
    traffic: f64,
    /// The nanoseconds of fetching that the recent traffic needs, and that twice the pool would save.
    estimate: (f64, f64),
}

impl Balance {
    /// A new cache gets an equal share, at the others' expense.
    pub(super) fn join(&mut self, member: Weak<dyn Member>) {
        let live = self
            .accounts
            .iter()
            .filter(|it| it.member.strong_count() > 0);
        let share = 1.0 / (live.count() + 1) as f64;
        for account in &mut self.accounts {
            account.share *= 1.0 - share;
            account.target *= 1.0 - share;
        }
        self.accounts.push(Account {
            member,
            share,
            target: share,
            loads: (0.0, 0.0),
            lookups: 0.0,
        });
    }

    /// The live caches, in the order of their accounts. The caller drops them after it has unlocked the
    /// balance, since dropping a cache runs its listener.
    pub(super) fn members(&mut self) -> Vec<Arc<dyn Member>> {
        let (mut members, mut freed) = (Vec::new(), (0.0, 0.0));
        self.accounts.retain(|account| {
            let Some(member) = account.member.upgrade() else {
                freed = (freed.0 + account.share, freed.1 + account.target);
                return false;
            };
            members.push(member);
            true
        });
        // The others get a dropped cache's share in equal parts.
        for account in &mut self.accounts {
            account.share += freed.0 / members.len() as f64;
            account.target += freed.1 / members.len() as f64;
        }
        members
    }

    /// Tells each cache its share. Those that shrink go first, so the sum never passes the limit.
    pub(super) fn publish(&self, members: &[Arc<dyn Member>], limit: u64) {
        let (mut left, mut parts_left) =
            (limit, self.accounts.iter().map(|it| it.share).sum::<f64>());
        let mut shares = Vec::new();
        for (index, (account, member)) in self.accounts.iter().zip(members).enumerate() {
            let share = match index + 1 == self.accounts.len() {
                true => left,
                false => ((left as f64 * account.share / parts_left).round() as u64).min(left),
            };
            (left, parts_left) = (left - share, parts_left - account.share);
            shares.push((member.limits().weight_limit() < Some(share), member, share));
        }
        shares.sort_by_key(|&(grows, ..)| grows);
        shares
            .into_iter()
            .for_each(|(_, member, share)| member.set_share(share));
    }

    /// Plans anew, and moves the shares as far towards the plan as `seconds` allow.
    pub(super) fn step(&mut self, members: &[Arc<dyn Member>], limit: u64, seconds: f64) {
        let limit = (limit as f64).max(1.0);
        let states = self.observe(members, limit, seconds);
        let costs = self.costs();
        let benefits = |unseen_hits, reach| {
            let least = limit * LEAST_SHARE.min(0.25 / states.len() as f64);
            let each = states.iter().zip(members).zip(&costs);
            let each = each.map(|((state, member), &cost)| {
                let most = most_useful(&**member).min(reach * limit).max(least);
                benefit(state, cost, (least, most), (unseen_hits, limit))
            });
            Vec::from_iter(each)
        };
        let all: f64 = states
            .iter()
            .zip(&costs)
            .map(|(it, cost)| it.demand.lookups * cost)
            .sum();

        let hoped = benefits(UNSEEN_HITS, 1.0);
        let (best, old) = (
            plan::split(&hoped, limit),
            Vec::from_iter(self.accounts.iter().map(|it| it.target * limit)),
        );
        let seen = benefits(0.0, 2.0);
        let (saved, gain) = (
            plan::total(&seen, &old),
            plan::total(&hoped, &best) - plan::total(&hoped, &old),
        );
        if gain > LEAST_GAIN * saved.min(all - saved).max(0.0) {
            for (account, share) in self.accounts.iter_mut().zip(best) {
                account.target = share / limit;
            }
        }
        let saved_by = |limit| plan::total(&seen, &plan::split(&seen, limit));
        let at_best = saved_by(limit);
        self.estimate = (all - at_best, saved_by(2.0 * limit) - at_best);

        let moving: f64 = self
            .accounts
            .iter()
            .map(|it| (it.target - it.share).max(0.0))
            .sum();
        let part = (STEP * seconds.min(1.0) / moving).min(1.0);
        for account in &mut self.accounts {
            account.share += part * (account.target - account.share);
        }
    }

    /// Reads what the caches have seen, and lets it fade by as much as the last step's traffic calls for.
    fn observe(
        &mut self,
        members: &[Arc<dyn Member>],
        limit: f64,
        seconds: f64,
    ) -> Vec<MemberState> {
        let (mut states, mut new_lookups) = (Vec::new(), 0.0);
        let fade = (-self.traffic - seconds / LONGEST_MEMORY).exp();
        let (mut entries, mut weight) = (0.0, 0.0);
        for (account, member) in self.accounts.iter_mut().zip(members) {
            let state = member.state(fade);
            new_lookups += (state.demand.lookups - account.lookups).max(0.0);
            account.lookups = state.demand.lookups * fade;
            if let (count @ 1.., nanos) = state.loads {
                // The mean fetch time fades only as new fetches come, so a cache that has stopped missing
                // keeps it.
                let (old_count, old_nanos) = account.loads;
                account.loads = (
                    old_count * fade + count as f64,
                    old_nanos * fade + nanos as f64,
                );
            }
            entries += member.limits().len() as f64;
            weight += member.limits().weight() as f64;
            states.push(state);
        }
        let fitting = limit * entries / f64::max(weight, 1.0);
        self.traffic = new_lookups / (MEMORY_PER_ENTRY * fitting).max(LEAST_MEMORY);
        states
    }

    /// What a miss costs in each cache. One that has timed no fetch counts as the mean of the others.
    fn costs(&self) -> Vec<f64> {
        let mean =
            |it: &Account| (it.loads.0 > 0.0).then(|| (it.loads.1 / it.loads.0).max(LEAST_COST));
        let known = Vec::from_iter(self.accounts.iter().filter_map(mean));
        let average = (known.iter().sum::<f64>() / known.len().max(1) as f64).max(LEAST_COST);
        self.accounts
            .iter()
            .map(|it| mean(it).unwrap_or(average))
            .collect()
    }

    pub(super) fn totals(&self, limit: u64, weight: u64) -> PoolTotals {
        PoolTotals {
            pools: 1,
            caches: self.accounts.len() as i128,
            limit: limit.into(),
            weight: weight.into(),
            fetching: self.estimate.0 as i128,
            saved_if_doubled: self.estimate.1 as i128,
        }
    }
}

/// The most weight that a cache's limit on entries lets it use.
fn most_useful(member: &dyn Member) -> f64 {
    let limits = member.limits();
    let most = limits.limit().zip(limits.mean_weight());
    most.map_or(f64::INFINITY, |(limit, mean)| limit as f64 * mean)
}

/// The fetch time that a cache would save with each weight from `least` to `most`.
fn benefit(
    state: &MemberState,
    cost: f64,
    (least, most): (f64, f64),
    (unseen_hits, limit): (f64, f64),
) -> Benefit {
    let demand = &state.demand;
    let first_lookups = (demand.lookups - demand.hits_at(f64::INFINITY)).max(0.0);
    // The unseen hits grow with the root of the weight, so they need points of their own.
    let even = (1..=32).map(|part| limit * f64::from(part) / 32.0);
    let weights = demand.hits.iter().map(|it| it.0).chain(even).chain([most]);
    let mut weights = Vec::from_iter(
        weights
            .filter(|&it| least < it && it <= most)
            .chain([least]),
    );
    weights.sort_by(f64::total_cmp);
    weights.dedup();
    let hits = |weight: f64| {
        demand.hits_at(weight) + unseen_hits * first_lookups * (weight / limit).sqrt()
    };
    Benefit {
        points: weights
            .into_iter()
            .map(|it| (it, cost * hits(it)))
            .collect(),
        is_divisible: state.policy == Policy::Adaptive,
    }
}
