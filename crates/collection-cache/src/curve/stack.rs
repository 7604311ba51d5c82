//! An LRU stack of sampled keys that tells how much lies above each, and that drops those which have expired.
//!
//! Each use takes the next position, and a Fenwick tree sums the keys and their weights by position. When the
//! positions run out, the keys are numbered afresh.

use std::ops::AddAssign;

use foldhash::fast::RandomState;
use hashlink::LinkedHashMap;
use timing_wheel::{TimerId, Wheel};

use super::event::SampleId;
use crate::store::Meta;

/// Some of the stack's keys: their number and their weight.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Depth {
    pub(super) keys: f64,
    pub(super) weight: f64,
}

impl AddAssign for Depth {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.weight += other.weight;
    }
}

/// A sampled key, as a cache with room for all keys would hold it.
pub(super) struct Sample {
    pub(super) weight: f64,
    pub(super) expires_at: u64,
    pub(super) idles_at: u64,
    /// The deadline in the real cache, or `None` if that has missed. Its next write is then one that the larger cache
    /// would not see.
    pub(super) real_expiry: Option<u64>,
    position: usize,
    /// It fires no later than the deadline.
    timer: TimerId,
}

impl Sample {
    fn deadline(&self) -> u64 {
        self.expires_at.min(self.idles_at)
    }

    pub(super) fn set_expiry(&mut self, at: u64) {
        (self.expires_at, self.real_expiry) = (at, self.real_expiry.and(Some(at)));
    }
}

#[derive(Default)]
pub(super) struct Stack {
    /// From the bottom to the top.
    samples: LinkedHashMap<SampleId, Sample, RandomState>,
    sums: Sums,
    /// A key that has expired takes no room in a cache, and so must not deepen those below it.
    timers: Wheel<SampleId>,
}

impl Stack {
    pub(super) fn mean_weight(&self) -> f64 {
        self.sums.total.weight / self.samples.len().max(1) as f64
    }

    /// Puts a key that is not in the stack on its top, so that it has the `most` keys at most.
    pub(super) fn push(&mut self, id: SampleId, meta: Meta, most: usize) {
        if let Some((&bottom, _)) = self.samples.front().filter(|_| self.samples.len() == most) {
            self.remove(bottom);
        }
        self.renumber_if_full();
        let sample = Sample {
            weight: meta.price.weight as f64,
            expires_at: meta.expires_at,
            idles_at: meta.idles_at,
            real_expiry: Some(meta.expires_at),
            position: self.sums.push(meta.price.weight as f64),
            timer: self.timers.insert(meta.deadline(), id),
        };
        self.samples.insert(id, sample);
    }

    /// Changes a key's sample, and returns the depth that it had, with its own part. If the key `is_used`, it goes to the top.
    pub(super) fn visit(
        &mut self,
        id: SampleId,
        is_used: bool,
        change: impl Fn(&mut Sample),
    ) -> Option<Depth> {
        self.renumber_if_full();
        let sample = match is_used {
            true => self.samples.to_back(&id)?,
            false => self.samples.get_mut(&id)?,
        };
        let (weight, deadline) = (sample.weight, sample.deadline());
        let depth = self.sums.starting_at(sample.position);
        change(sample);
        if sample.deadline() < deadline {
            self.timers.reschedule(sample.timer, sample.deadline());
        }
        if is_used {
            self.sums.remove(sample.position, weight);
            sample.position = self.sums.push(sample.weight);
        }
        Some(depth)
    }

    fn renumber_if_full(&mut self) {
        if self.sums.tree.len() == self.sums.tree.capacity() {
            self.sums = Sums::default();
            self.sums.tree.reserve_exact(2 * self.samples.len() + 64);
            (self.samples.values_mut()).for_each(|it| it.position = self.sums.push(it.weight));
        }
    }

    pub(super) fn remove(&mut self, id: SampleId) {
        if let Some(sample) = self.samples.remove(&id) {
            self.timers.remove(sample.timer);
            self.sums.remove(sample.position, sample.weight);
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(SampleId) -> bool) {
        let unwanted = Vec::from_iter(self.samples.keys().copied().filter(|&id| !keep(id)));
        unwanted.into_iter().for_each(|id| self.remove(id));
    }

    pub(super) fn expire(&mut self, now: u64) {
        while self.timers.next_deadline().is_some_and(|it| it <= now)
            && let Some(id) = self.timers.poll(now)
        {
            let sample = self.samples.get_mut(&id);
            match sample.filter(|it| it.deadline() > now) {
                Some(live) => live.timer = self.timers.insert(live.deadline(), id),
                None => self.remove(id),
            }
        }
    }
}

/// A Fenwick tree.
#[derive(Default)]
struct Sums {
    tree: Vec<Depth>,
    total: Depth,
}

impl Sums {
    /// Adds a key at the next position, which it returns.
    fn push(&mut self, weight: f64) -> usize {
        let (position, mut sum) = (self.tree.len(), Depth { keys: 1.0, weight });
        self.total += sum;
        (0..position.trailing_ones()).for_each(|level| sum += self.tree[position - (1 << level)]);
        self.tree.push(sum);
        position
    }

    fn remove(&mut self, mut position: usize, weight: f64) {
        let (keys, weight) = (-1.0, -weight);
        let change = Depth { keys, weight };
        self.total += change;
        while let Some(sum) = self.tree.get_mut(position) {
            *sum += change;
            position |= position + 1;
        }
    }

    fn starting_at(&self, mut position: usize) -> Depth {
        let mut below = Depth::default();
        while position > 0 {
            below += self.tree[position - 1];
            position &= position - 1;
        }
        Depth {
            keys: self.total.keys - below.keys,
            weight: self.total.weight - below.weight,
        }
    }
}
