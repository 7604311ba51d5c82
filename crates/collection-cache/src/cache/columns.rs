//! The entries' metadata beyond their deadlines, by slot.
//!
//! Each option has a column of its own, which stays empty without that option. So an entry pays only
//! for the options that its cache uses, and a shard of a cache with none pays for one pointer.

use super::lifetimes::Rules;
use crate::store::{Meta, Refresh, put_in_slot};

#[derive(Default)]
pub(super) struct Columns(pub(super) Option<Box<ByOption>>);

#[derive(Default)]
pub(super) struct ByOption {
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
        if let Some(all) = &mut self.0 {
            pick(&mut all.lifetimes, slots);
            pick(&mut all.refreshes, slots);
            pick(&mut all.weights, slots);
        }
    }

    pub(super) fn set<K, V>(&mut self, rules: &Rules<K, V>, slot: u32, meta: &Meta) {
        let all = self.0.get_or_insert_default();
        if rules.idle.is_some() {
            put_in_slot(&mut all.lifetimes, slot, (meta.expires_at, meta.idles_at));
        }
        if rules.refreshes {
            put_in_slot(&mut all.refreshes, slot, meta.refresh);
        }
        if rules.hooks.weigher.is_some() {
            put_in_slot(&mut all.weights, slot, meta.price.weight);
        }
    }

    #[inline]
    pub(super) fn get(&self, slot: u32, deadline: u64) -> Meta {
        let (mut meta, at) = (Meta::plain(deadline), slot as usize);
        if let Some(all) = &self.0 {
            let lifetime = (meta.expires_at, meta.idles_at);
            (meta.expires_at, meta.idles_at) = *all.lifetimes.get(at).unwrap_or(&lifetime);
            meta.refresh = *all.refreshes.get(at).unwrap_or(&meta.refresh);
            meta.price.weight = *all.weights.get(at).unwrap_or(&1);
        }
        meta
    }

    #[inline]
    pub(super) fn weight(&self, slot: u32) -> u64 {
        self.get(slot, 0).price.weight
    }
}
