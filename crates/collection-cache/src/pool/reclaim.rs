//! Choosing the cache that evicts when a write to another has taken the pool over its limit.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::PoolState;
use super::member::Member;
use crate::cache::{Quota, SharedQuota, Size};

/// A writer compares this many caches, and more only until it finds one that is over its share. So
/// most writes cost the same however many caches there are.
const CANDIDATES: usize = 16;

/// How far a cache is over its share, its index, and the cache.
type Candidate = (i128, usize, Arc<dyn Member>);

impl SharedQuota for PoolState {
    fn quota(&self) -> &Quota {
        &self.quota
    }

    fn reclaim(&self, writer: u64, debt: &mut Size, below_shares: bool, may_wait: bool) {
        let (members, mut busy) = (self.members.lock().clone(), Vec::new());
        // This is enough to ask each cache once for its surplus, and once more to go below its share.
        for _ in 0..2 * members.len() {
            let is_passed_over = |it| it == writer || busy.contains(&it);
            let owes = self.quota.excess().min(debt.weight) > 0;
            let chosen = owes
                .then(|| self.choose(&members, is_passed_over))
                .flatten();
            let Some((surplus, index, member)) = chosen.filter(|it| it.0 > 0 || below_shares)
            else {
                return;
            };
            if surplus <= 0 {
                member.limits().cede(*debt);
            }
            if !member.give_room(debt, may_wait) {
                busy.push(id(&members[index]));
            }
        }
    }

    fn has_any(&self, caches: &[u64]) -> bool {
        (self.members.lock().iter()).any(|it| caches.contains(&id(it)))
    }
}

impl PoolState {
    /// The candidate that is furthest over its share, or else the cache that is least under it.
    fn choose(&self, all: &[Weak<dyn Member>], skip: impl Fn(u64) -> bool) -> Option<Candidate> {
        let (first, mut best) = (self.last_chosen.load(Relaxed), None::<Candidate>);
        for compared in 0..all.len() {
            if compared >= CANDIDATES && best.as_ref().is_some_and(|it| it.0 > 0) {
                break;
            }
            let index = (first + compared) % all.len();
            if !skip(id(&all[index]))
                && let Some(member) = all[index].upgrade()
                && let Some(share) = member.limits().weights.as_ref().filter(|it| it.used() > 0)
                && let surplus = share.excess()
                && best
                    .as_ref()
                    .is_none_or(|it| (surplus, index) > (it.0, it.1))
            {
                best = Some((surplus, index, member));
            }
        }
        best.inspect(|it| self.last_chosen.store(it.1, Relaxed))
    }
}

/// A cache's id is its address, so finding that out cannot make this thread the one to drop it.
fn id(member: &Weak<dyn Member>) -> u64 {
    member.as_ptr().addr() as u64
}
