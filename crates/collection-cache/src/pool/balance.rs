//! Deciding the shares of a pool's caches, and moving towards them.
//!
//! Each step reads what the caches have seen, and works out the fetch time that each would save with
//! each amount of room. It takes the best split as its plan if that gains enough over the last plan. Then
//! it moves the shares a part of the way there.

use std::sync::{Arc, Weak};

use super::member::{Member, Need};
use super::plan::{self, Benefit};
use crate::policy::Policy;

/// The shares move on the reporting tick, and no more often than this many seconds however often the metrics are read.
const LEAST_PERIOD: f64 = 0.4;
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

#[derive(Default)]
pub(super) struct Balance {
    accounts: Vec<Account>,
    last_step: u64,
    /// The lookups of the last step, as a part of those in which traffic fades by a factor of e.
    traffic: f64,
    /// The nanoseconds of fetching that twice the pool would save on the recent traffic, and those that it needs now.
    pub(super) savings: (u64, u64),
}

impl Balance {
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
        let members = Vec::from_iter(self.accounts.iter().filter_map(|it| it.member.upgrade()));
        let is_dropped = |it: &mut Account| it.member.strong_count() == 0;
        let dropped = self.accounts.extract_if(.., is_dropped);
        let (share, target) = dropped.fold((0.0, 0.0), |(s, t), it| (s + it.share, t + it.target));
        // The others get a dropped cache's share in equal parts.
        for account in &mut self.accounts {
            account.share += share / members.len() as f64;
            account.target += target / members.len() as f64;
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
            match member.limits().usage().weight_limit < Some(share) {
                true => growing.push((member, share)),
                false => member.set_share(share),
            }
        }
        (growing.into_iter()).for_each(|(member, share)| member.set_share(share));
    }

    /// Plans anew, and moves the shares as far towards the plan as the time since the last step allows.
    pub(super) fn step(&mut self, members: &[Arc<dyn Member>], limit: u64, now: u64) {
        let seconds = (now - self.last_step) as f64 / 1e9;
        if seconds >= LEAST_PERIOD {
            self.last_step = now;
            let limit = (limit as f64).max(1.0);
            let needs = self.observe(members, limit, seconds);
            self.plan(&needs, limit);
            self.move_shares(STEP * seconds.min(1.0));
        }
    }

    /// Reads what the caches have seen, and lets it fade by as much as the last step's traffic calls for.
    fn observe(&mut self, members: &[Arc<dyn Member>], limit: f64, seconds: f64) -> Vec<Need> {
        let fade = (-self.traffic - seconds / LONGEST_MEMORY).exp();
        let needs = Vec::from_iter(members.iter().map(|it| it.need(fade)));
        let mut new_lookups = 0.0;
        for (account, need) in self.accounts.iter_mut().zip(&needs) {
            new_lookups += (need.demand.lookups - account.lookups).max(0.0);
            account.lookups = need.demand.lookups * fade;
            // The mean fetch time fades only as new fetches come, so a cache that has stopped missing
            // keeps it.
            let (before, (count, nanos)) = (account.fetches, need.fetches);
            if count > before.0 {
                account.loads = account.loads * fade + count - before.0;
                account.load_nanos = account.load_nanos * fade + nanos - before.1;
                account.fetches = need.fetches;
            }
        }
        let usages = members.iter().map(|it| it.limits().usage());
        let entries: f64 = usages.clone().map(|it| it.len as f64).sum();
        let weight: f64 = usages.map(|it| it.weight as f64).sum();
        let fitting = limit * entries / weight.max(1.0);
        self.traffic = new_lookups / (MEMORY_PER_ENTRY * fitting).max(LEAST_MEMORY);
        needs
    }

    /// Sets the targets, which allow for hits that are yet to be seen, and the savings, which do not.
    fn plan(&mut self, needs: &[Need], limit: f64) {
        // A cache that has timed no fetch counts as average.
        let known = Vec::from_iter(self.accounts.iter().filter_map(Account::cost));
        let average = (known.iter().sum::<f64>() / known.len().max(1) as f64).max(LEAST_COST);
        let costs = self.accounts.iter().map(|it| it.cost().unwrap_or(average));
        let caches = Vec::from_iter(needs.iter().zip(costs));
        let least = limit * LEAST_SHARE.min(0.25 / needs.len() as f64);
        let [hoped, seen] = [(1.0, UNSEEN_HITS), (2.0, 0.0)].map(|outlook| {
            Vec::from_iter((caches.iter()).map(|it| benefit(*it, least, limit, outlook)))
        });
        let uncached: f64 = caches.iter().map(|it| it.0.demand.lookups * it.1).sum();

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
        let (now, if_doubled) = (saved_by(limit), saved_by(2.0 * limit));
        let (more, fetching) = (if_doubled - now, uncached - now);
        self.savings = (more.min(fetching) as u64, fetching as u64);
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

/// The fetch time that a cache whose misses have this `cost` would save with each weight, from the `least` up to `reach`
/// times the pool's `limit`.
fn benefit(
    (need, cost): (&Need, f64),
    least: f64,
    limit: f64,
    (reach, unseen_hits): (f64, f64),
) -> Benefit {
    let demand = &need.demand;
    let is_divisible = need.policy != Policy::Lru;
    // The adaptive policy gains from part of a loop, however far beyond the pool the whole lies.
    let furthest = demand.hits.last().filter(|_| is_divisible);
    let furthest = furthest.map_or(0.0, |it| it.0);
    let most = need.most.min(furthest.max(reach * limit)).max(least);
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
        (weight, cost * (demand.hits_at(weight) + unseen))
    };
    Benefit {
        points: weights.into_iter().map(point).collect(),
        is_divisible,
    }
}
