//! The entries' metadata beyond their deadlines, by slot.
//!
//! Each option has a column of its own, which stays empty without that option. So an entry pays only
//! for the options that its cache uses.

use timing_wheel::Clock;

use crate::hash::{KeyHash, Tag};
use crate::meta::{EntryConfig, EntryMeta};

#[derive(Default)]
pub(super) struct Columns {
    lifetimes: Vec<Lifetime>,
    refresh_at: Vec<u64>,
    weights: Vec<u64>,
    /// How many entries weigh nothing.
    weightless: usize,
    /// In a single shard that will be split, the half of each hash that picks a shard.
    shard_bits: Option<Vec<u32>>,
}

/// The two times of which an entry's deadline is the earlier, in a cache with an idle time.
#[derive(Clone, Copy, Default)]
pub(super) struct Lifetime {
    pub(super) expires_at: u64,
    pub(super) idles_at: u64,
}

impl Columns {
    /// Returns `None` if the cache needs no column. Only one with weights is ever split.
    pub(super) fn new<K, V>(config: &EntryConfig<K, V>, will_split: bool) -> Option<Box<Self>> {
        let is_needed = config.idle.is_some() || config.refreshes() || config.weigher.is_some();
        is_needed.then(|| {
            Box::new(Self {
                shard_bits: will_split.then(Vec::new),
                ..Self::default()
            })
        })
    }

    #[inline]
    pub(super) fn will_split(&self) -> bool {
        self.shard_bits.is_some()
    }

    /// The hash of an entry in a shard that will be split.
    pub(super) fn hash(&self, slot: u32, tag: Tag) -> Option<KeyHash> {
        let bits = self.shard_bits.as_ref()?[slot as usize];
        Some(KeyHash::from_halves(bits, tag))
    }

    /// Keeps just these slots, which get the numbers from 0 up.
    pub(super) fn renumber(&mut self, slots: &[u32]) {
        fn pick<T: Copy>(column: &mut Vec<T>, slots: &[u32]) {
            *column = match column.is_empty() {
                true => Vec::new(),
                false => slots.iter().map(|&slot| column[slot as usize]).collect(),
            };
        }
        pick(&mut self.lifetimes, slots);
        pick(&mut self.refresh_at, slots);
        pick(&mut self.weights, slots);
        self.shard_bits.iter_mut().for_each(|it| pick(it, slots));
    }

    /// Fills a vacant slot.
    #[inline]
    pub(super) fn insert<K, V>(
        &mut self,
        config: &EntryConfig<K, V>,
        slot: u32,
        hash: KeyHash,
        meta: EntryMeta,
    ) {
        if let Some(bits) = &mut self.shard_bits {
            *cell(bits, slot) = hash.shard_bits();
        }
        if config.idle.is_some() {
            *cell(&mut self.lifetimes, slot) = Lifetime {
                expires_at: meta.expires_at,
                idles_at: meta.idles_at,
            };
        }
        if config.refreshes() {
            *cell(&mut self.refresh_at, slot) = meta.refresh_at;
        }
        if config.weigher.is_some() {
            *cell(&mut self.weights, slot) = meta.weight;
            self.weightless += usize::from(meta.weight == 0);
        }
    }

    /// Vacates a slot, and returns the weight of its entry.
    #[inline]
    pub(super) fn remove(&mut self, slot: u32) -> u64 {
        let weight = self.weight(slot);
        self.weightless -= usize::from(weight == 0);
        weight
    }

    #[inline]
    pub(super) fn get(&self, slot: u32, deadline: u64) -> EntryMeta {
        let lifetime = self.lifetime(slot);
        EntryMeta {
            expires_at: lifetime.map_or(deadline, |it| it.expires_at),
            idles_at: lifetime.map_or(Clock::NEVER, |it| it.idles_at),
            refresh_at: self.refresh_at(slot),
            weight: self.weight(slot),
            ..EntryMeta::plain(deadline)
        }
    }

    #[inline]
    pub(super) fn lifetime(&self, slot: u32) -> Option<&Lifetime> {
        self.lifetimes.get(slot as usize)
    }

    #[inline]
    pub(super) fn lifetime_mut(&mut self, slot: u32) -> Option<&mut Lifetime> {
        self.lifetimes.get_mut(slot as usize)
    }

    #[inline]
    pub(super) fn refresh_at(&self, slot: u32) -> u64 {
        *self.refresh_at.get(slot as usize).unwrap_or(&Clock::NEVER)
    }

    pub(super) fn put_off_refresh(&mut self, slot: u32, until: u64) {
        if let Some(refresh_at) = self.refresh_at.get_mut(slot as usize) {
            *refresh_at = until.max(*refresh_at);
        }
    }

    #[inline]
    fn weight(&self, slot: u32) -> u64 {
        *self.weights.get(slot as usize).unwrap_or(&1)
    }

    /// Each slot's weight, if any entry weighs nothing.
    #[inline]
    pub(super) fn weights_if_any_is_zero(&self) -> Option<&[u64]> {
        (self.weightless > 0).then_some(&self.weights)
    }

    pub(super) fn weightless(&self) -> usize {
        self.weightless
    }

    /// Starts to bring in from memory the weight of an entry that will soon be evicted.
    #[inline]
    pub(super) fn prefetch_weight(&self, slot: u32) {
        prefetch_index::prefetch_index(&self.weights, slot as usize);
    }
}

/// A column's cell, which is made if the slot is new.
#[inline]
fn cell<T: Clone + Default>(column: &mut Vec<T>, slot: u32) -> &mut T {
    if column.len() <= slot as usize {
        column.resize(slot as usize + 1, T::default());
    }
    &mut column[slot as usize]
}
