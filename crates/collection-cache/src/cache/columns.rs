//! The entries' metadata beyond their deadlines, by slot.
//!
//! Each option has a column of its own, which stays empty without that option. So an entry pays only
//! for the options that its cache uses.

use super::lifetimes::Rules;
use crate::store::{Meta, Refresh, put_in_slot};

#[derive(Default)]
pub(super) struct Columns {
    /// When each entry expires, and when it falls idle. Its deadline is the earlier.
    pub(super) lifetimes: Vec<(u64, u64)>,
    pub(super) refreshes: Vec<Refresh>,
    pub(super) weights: Vec<u64>,
}

impl Columns {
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
        if rules.idle.is_some() {
            put_in_slot(&mut self.lifetimes, slot, (meta.expires_at, meta.idles_at));
        }
        if rules.refreshes {
            put_in_slot(&mut self.refreshes, slot, meta.refresh);
        }
        if rules.hooks.weigher.is_some() {
            put_in_slot(&mut self.weights, slot, meta.price.weight);
        }
    }

    #[inline]
    pub(super) fn get(&self, slot: u32, deadline: u64) -> Meta {
        let mut meta = Meta::plain(deadline);
        if let Some(&lifetime) = self.lifetimes.get(slot as usize) {
            (meta.expires_at, meta.idles_at) = lifetime;
        }
        meta.refresh = *self.refreshes.get(slot as usize).unwrap_or(&meta.refresh);
        meta.price.weight = self.weight(slot);
        meta
    }

    pub(super) fn weight(&self, slot: u32) -> u64 {
        *self.weights.get(slot as usize).unwrap_or(&1)
    }
}
