//! An LRU stack of sampled keys that tells how much weight lies above each.
//!
//! Each use takes the next position, and a Fenwick tree sums the weights by position. When the
//! positions run out, the keys move to the front of a new tree.

use foldhash::HashMap;

use super::event::SampleId;

#[derive(Clone, Copy)]
pub(super) struct StackEntry {
    pub(super) id: SampleId,
    pub(super) weight: f64,
    pub(super) expires_at: u64,
    pub(super) idles_at: u64,
    /// The real cache has missed, so the next write is a fill that a larger one would not see.
    pub(super) awaits_fill: bool,
}

#[derive(Default)]
pub(super) struct Stack {
    positions: HashMap<SampleId, usize>,
    entries: Vec<Option<StackEntry>>,
    /// The Fenwick tree, which is as long as `entries` may get.
    sums: Vec<f64>,
    /// No entry has a lower position.
    bottom: usize,
    weight: f64,
}

impl Stack {
    pub(super) fn len(&self) -> usize {
        self.positions.len()
    }

    pub(super) fn weight(&self) -> f64 {
        self.weight
    }

    pub(super) fn get_mut(&mut self, id: SampleId) -> Option<&mut StackEntry> {
        self.entries[*self.positions.get(&id)?].as_mut()
    }

    /// Puts a key that is not in the stack on its top.
    pub(super) fn push(&mut self, entry: StackEntry) {
        if self.entries.len() == self.sums.len() {
            self.retain(|_| true);
        }
        self.positions.insert(entry.id, self.entries.len());
        self.add(self.entries.len(), entry.weight);
        self.entries.push(Some(entry));
    }

    /// Takes a key out, and returns it with the weight of itself and of all that lay above it.
    pub(super) fn remove(&mut self, id: SampleId) -> Option<(StackEntry, f64)> {
        let position = self.positions.remove(&id)?;
        let (entry, depth) = (
            self.entries[position].take()?,
            self.weight - self.below(position),
        );
        self.add(position, -entry.weight);
        Some((entry, depth))
    }

    pub(super) fn remove_bottom(&mut self) {
        while let Some(&entry) = self.entries.get(self.bottom) {
            self.bottom += 1;
            if let Some(entry) = entry {
                self.remove(entry.id);
                return;
            }
        }
    }

    pub(super) fn rename(&mut self, old: SampleId, new: SampleId) {
        if let Some(position) = self.positions.remove(&old) {
            self.entries[position].iter_mut().for_each(|it| it.id = new);
            self.positions.insert(new, position);
        }
    }

    /// Rebuilds the stack from the keys that are to be kept, with room for as many uses again.
    pub(super) fn retain(&mut self, keep: impl Fn(SampleId) -> bool) {
        let old = std::mem::take(self).entries.into_iter().flatten();
        let kept = Vec::from_iter(old.filter(|entry| keep(entry.id)));
        self.sums = vec![0.0; 2 * kept.len() + 64];
        self.entries.reserve_exact(self.sums.len());
        self.positions.reserve(kept.len());
        kept.into_iter().for_each(|entry| self.push(entry));
    }

    fn add(&mut self, mut position: usize, weight: f64) {
        self.weight += weight;
        while let Some(sum) = self.sums.get_mut(position) {
            *sum += weight;
            position |= position + 1;
        }
    }

    fn below(&self, mut position: usize) -> f64 {
        let mut sum = 0.0;
        while position > 0 {
            sum += self.sums[position - 1];
            position &= position - 1;
        }
        sum
    }
}
