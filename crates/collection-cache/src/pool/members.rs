//! Choosing the cache that evicts when a write to another has taken the pool over its limit.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::engine::Member;
use crate::limits::{Limits, PoolUsage};

/// A writer compares this many caches, and more only until it finds one that is over its share. So
/// most writes cost the same however many caches there are.
const CANDIDATES: usize = 16;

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

    pub(super) fn push(&self, member: &Arc<dyn Member>) {
        Arc::make_mut(&mut self.list.lock()).push(Arc::downgrade(member));
    }

    /// Has the caches other than `writer` evict until the pool is within its limit. They go below their
    /// shares only with `below_shares`.
    pub(super) fn make_room(&self, usage: &PoolUsage, writer: Option<&Limits>, below_shares: bool) {
        let list = self.list.lock().clone();
        // This is enough to ask each cache once for its surplus, and once more to go below its share.
        for _ in 0..2 * list.len() {
            if usage.excess() <= 0 {
                return;
            }
            let Some(member) = self.choose(&list, writer) else {
                return;
            };
            if surplus(member.limits()) <= 0 {
                if !below_shares {
                    return;
                }
                // The next step gives the share back.
                let needed = u64::try_from(usage.excess().max(0)).unwrap_or(u64::MAX);
                if needed > 0 {
                    member.set_share(member.limits().weight().saturating_sub(needed));
                }
            }
            member.give_room();
        }
    }

    /// The candidate that is furthest over its share, or else the cache that is least under it.
    fn choose(
        &self,
        list: &[Weak<dyn Member>],
        writer: Option<&Limits>,
    ) -> Option<Arc<dyn Member>> {
        let first = self.last_chosen.load(Relaxed);
        let mut best: Option<((i128, usize), Arc<dyn Member>)> = None;
        for compared in 0..list.len() {
            if compared >= CANDIDATES && best.as_ref().is_some_and(|((over, _), _)| *over > 0) {
                break;
            }
            let index = (first + compared) % list.len();
            let Some(member) = list[index].upgrade() else {
                continue;
            };
            if writer.is_some_and(|it| member.is(it)) || member.limits().weight() == 0 {
                continue;
            }
            let rank = (surplus(member.limits()), index);
            if best.as_ref().is_none_or(|(highest, _)| rank > *highest) {
                best = Some((rank, member));
            }
        }
        let ((_, index), member) = best?;
        self.last_chosen.store(index, Relaxed);
        Some(member)
    }
}

/// How far a cache is over its share.
fn surplus(limits: &Limits) -> i128 {
    i128::from(limits.weight()) - i128::from(limits.weight_limit().unwrap_or(0))
}
