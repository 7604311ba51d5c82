//! The entries' metadata beyond their deadlines, by slot.
//!
//! Each option has a column of its own, which stays empty without that option. So an entry pays only
//! for the options that its cache uses.

use super::lifetimes::{Meta, Refresh, Rules};

#[derive(Default)]
pub(super) struct Columns {
    pub(super) lifetimes: Vec<Lifetime>,
    pub(super) refreshes: Vec<Refresh>,
    pub(super) weights: Vec<u64>,
}

/// The two times of which an entry's deadline is the earlier, in a cache with an idle time.
#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    pub(super) expires_at: u64,
    pub(super) idles_at: u64,
}

impl Columns {
    /// Returns `None` if the cache needs no column.
    pub(super) fn new<K, V>(rules: &Rules<K, V>) -> Option<Box<Self>> {
        (rules.idle.is_some() || rules.refreshes || rules.hooks.weigher.is_some())
            .then(Box::default)
    }

    /// Keeps just these slots, which get the numbers from 0 up.
    pub(super) fn renumber(&mut self, slots: &[u32]) {
        fn pick<T: Copy>(column: &mut Vec<T>, slots: &[u32]) {
            if !column.is_empty() {
                *column = slots.iter().map(|&slot| column[slot as usize]).collect();
            }
        }
        pick(&mut self.lifetimes, slots);
        pick(&mut self.refreshes, slots);
        pick(&mut self.weights, slots);
    }

    pub(super) fn set<K, V>(&mut self, rules: &Rules<K, V>, slot: u32, meta: &Meta) {
        /// A store takes a new slot only when all the others are full.
        fn put<T>(column: &mut Vec<T>, slot: u32, item: T) {
            match column.get_mut(slot as usize) {
                Some(cell) => *cell = item,
                None => column.push(item),
            }
        }
        if rules.idle.is_some() {
            let (expires_at, idles_at) = (meta.expires_at, meta.idles_at);
            let lifetime = Lifetime {
                expires_at,
                idles_at,
            };
            put(&mut self.lifetimes, slot, lifetime);
        }
        if rules.refreshes {
            put(&mut self.refreshes, slot, meta.refresh);
        }
        if rules.hooks.weigher.is_some() {
            put(&mut self.weights, slot, meta.price.weight);
        }
    }

    pub(super) fn get(&self, slot: u32, deadline: u64) -> Meta {
        let mut meta = Meta::plain(deadline);
        if let Some(lifetime) = self.lifetimes.get(slot as usize) {
            (meta.expires_at, meta.idles_at) = (lifetime.expires_at, lifetime.idles_at);
        }
        meta.refresh = *self.refresh(slot);
        meta.price.weight = self.weight(slot);
        meta
    }

    #[inline]
    pub(super) fn refresh(&self, slot: u32) -> &Refresh {
        self.refreshes.get(slot as usize).unwrap_or(&Refresh::NEVER)
    }

    #[inline]
    pub(super) fn weight(&self, slot: u32) -> u64 {
        *self.weights.get(slot as usize).unwrap_or(&1)
    }
}
