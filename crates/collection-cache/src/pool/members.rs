//! Choosing the cache that evicts when a write to another has taken the pool over its limit.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::member::Member;
use crate::cache::{Quota, Size};
use crate::stats::Usage;

/// A writer compares this many caches, and more only until it finds one that is over its share. So
/// most writes cost the same however many caches there are.
const CANDIDATES: usize = 16;

/// A cache, with how far it is over its share and its index.
type Candidate = ((i128, usize), Arc<dyn Member>);

#[derive(Default)]
pub(super) struct Members {
    list: Mutex<Arc<Vec<Weak<dyn Member>>>>,
    /// The index of the cache that evicted last. The next search starts there.
    last_chosen: AtomicUsize,
}

impl Members {
    pub(super) fn len(&self) -> usize {
        self.list.lock().len()
    }

    pub(super) fn replace(&self, members: &[Arc<dyn Member>]) {
        let list = members.iter().map(Arc::downgrade).collect();
        *self.list.lock() = Arc::new(list);
    }

    pub(super) fn has_any(&self, caches: &[u64]) -> bool {
        self.list.lock().iter().any(|it| caches.contains(&id(it)))
    }

    pub(super) fn reclaim(
        &self,
        quota: &Quota,
        writer: u64,
        debt: &mut Size,
        below_shares: bool,
        may_wait: bool,
    ) {
        let (list, mut busy) = (self.list.lock().clone(), Vec::new());
        // This is enough to ask each cache once for its surplus, and once more to go below its share.
        for _ in 0..2 * list.len() {
            if quota.excess().min(debt.weight) > 0
                && let Some(((surplus, index), member)) =
                    self.choose(&list, |it| it == writer || busy.contains(&it))
                && (surplus > 0 || below_shares)
            {
                if !member.give_room(debt, surplus <= 0, may_wait) {
                    busy.push(id(&list[index]));
                }
            } else {
                return;
            }
        }
    }

    /// The candidate that is furthest over its share, or else the cache that is least under it.
    fn choose(
        &self,
        list: &[Weak<dyn Member>],
        is_passed_over: impl Fn(u64) -> bool,
    ) -> Option<Candidate> {
        let first = self.last_chosen.load(Relaxed);
        let mut best: Option<Candidate> = None;
        for compared in 0..list.len() {
            if compared >= CANDIDATES && best.as_ref().is_some_and(|((over, _), _)| *over > 0) {
                break;
            }
            let index = (first + compared) % list.len();
            let Some(member) = list[index].upgrade() else {
                continue;
            };
            let usage = member.usage();
            if is_passed_over(id(&list[index])) || usage.weight == 0 {
                continue;
            }
            let rank = (surplus(usage), index);
            if best.as_ref().is_none_or(|(highest, _)| rank > *highest) {
                best = Some((rank, member));
            }
        }
        best.inspect(|((_, index), _)| self.last_chosen.store(*index, Relaxed))
    }
}

/// A cache's id is its address, so finding that out cannot make this thread the one to drop it.
fn id(member: &Weak<dyn Member>) -> u64 {
    member.as_ptr().addr() as u64
}

/// How far a cache is over its share.
fn surplus(usage: Usage) -> i128 {
    i128::from(usage.weight) - i128::from(usage.weight_limit.unwrap_or(0))
}
