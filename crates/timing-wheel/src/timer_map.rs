//! A [`Wheel`] whose timers are found by key.

use std::borrow::Borrow;
use std::mem;

use crate::key_index::{KeyIndex, ShortHash};
use crate::lists::TimerId;
use crate::wheel::{Step, Wheel};

/// Below this many timers, spare room is not worth giving back.
const SMALL: usize = 1024;
/// Moving this many timers takes a few milliseconds.
const QUICK_TO_MOVE: usize = 8192;
/// Freeing the room for this many timers takes under a millisecond.
const QUICK_TO_FREE: usize = 1 << 16;

struct KeyedTimer<K, V> {
    short_hash: ShortHash,
    key: K,
    value: V,
}

pub(crate) struct TimerMap<K, V> {
    wheel: Wheel<KeyedTimer<K, V>>,
    index: KeyIndex,
    /// The most timers since the last shrinking, which is what room is held for.
    peak: usize,
}

impl<K, V> TimerMap<K, V> {
    pub(crate) fn new() -> Self {
        Self {
            wheel: Wheel::new(),
            index: KeyIndex::new(),
            peak: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.wheel.len()
    }

    pub(crate) fn next_deadline(&self) -> Option<u64> {
        self.wheel.next_deadline()
    }

    /// Returns the key and value that were pending, if any.
    pub(crate) fn set(&mut self, hash: u64, key: K, value: V, tick: u64) -> Option<(K, V)>
    where
        K: Eq,
    {
        let old = self.find(hash, &key).and_then(|id| self.take(id));
        let short_hash = ShortHash::new(hash);
        self.add(
            tick,
            KeyedTimer {
                short_hash,
                key,
                value,
            },
        );
        old
    }

    pub(crate) fn reschedule<Q>(&mut self, hash: u64, key: &Q, tick: u64) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.find(hash, key)
            .is_some_and(|id| self.wheel.reschedule(id, tick))
    }

    pub(crate) fn remove<Q>(&mut self, hash: u64, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.take(self.find(hash, key)?)
    }

    pub(crate) fn step(&mut self, now_tick: u64) -> Step<(K, V)> {
        match self.wheel.step(now_tick) {
            Step::Fired(id, timer) => Step::Fired(id, self.forget(id, timer)),
            Step::Moved => Step::Moved,
            Step::Idle => Step::Idle,
        }
    }

    /// Every timer, earliest first.
    pub(crate) fn into_vec(mut self) -> Vec<(K, V)> {
        std::iter::from_fn(|| self.wheel.poll(u64::MAX))
            .map(|timer| (timer.key, timer.value))
            .collect()
    }

    fn find<Q>(&self, hash: u64, key: &Q) -> Option<TimerId>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let short_hash = ShortHash::new(hash);
        self.index.find(short_hash).find_map(|index| {
            let id = self.wheel.id_at(index)?;
            (self.wheel.get(id)?.1.key.borrow() == key).then_some(id)
        })
    }

    fn add(&mut self, tick: u64, timer: KeyedTimer<K, V>) {
        let short_hash = timer.short_hash;
        let id = self.wheel.insert(tick, timer);
        self.index.insert(short_hash, id.index());
        self.peak = self.peak.max(self.len());
    }

    fn take(&mut self, id: TimerId) -> Option<(K, V)> {
        let timer = self.wheel.remove(id)?;
        Some(self.forget(id, timer))
    }

    fn forget(&mut self, id: TimerId, timer: KeyedTimer<K, V>) -> (K, V) {
        self.index.remove(timer.short_hash, id.index());
        (timer.key, timer.value)
    }

    /// Gives back spare room, once few timers are left: none can fire while they move. Returns an empty
    /// map that owns the old room.
    pub(crate) fn shrink_if_sparse(&mut self) -> Option<Self> {
        if self.len() > QUICK_TO_MOVE || self.peak <= SMALL.max(self.len() * 8) {
            return None;
        }
        // The timers get new ids, so the index is made anew.
        let mut index = KeyIndex::new();
        let wheel = (self.wheel).compact(|id, timer| index.insert(timer.short_hash, id.index()));
        Some(Self {
            wheel,
            index: mem::replace(&mut self.index, index),
            peak: mem::replace(&mut self.peak, self.wheel.len()),
        })
    }

    pub(crate) fn is_slow_to_free(&self) -> bool {
        self.peak > QUICK_TO_FREE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_one_hash_keep_their_own_timers() {
        let mut timers = TimerMap::new();
        assert_eq!(timers.set(7, "ann", 1, 10), None);
        assert_eq!(timers.set(7, "bob", 2, 10), None);
        assert_eq!(timers.remove(7, "bob"), Some(("bob", 2)));
        assert_eq!(timers.into_vec(), [("ann", 1)]);
    }

    #[test]
    fn room_is_given_back_once_few_timers_are_left_and_not_before() {
        for (peak, too_many, few) in [(4_000, 1_000, 10), (200_000, 8_193, 8_192)] {
            let mut timers = TimerMap::new();
            (0..peak).for_each(|n| _ = timers.set(n, n, (), n));
            (too_many..peak).for_each(|n| _ = timers.remove(n, &n));
            assert!(timers.shrink_if_sparse().is_none());
            (few..too_many).for_each(|n| _ = timers.remove(n, &n));
            let old = timers.shrink_if_sparse().unwrap();
            assert_eq!((old.len(), old.peak), (0, peak as usize));
            assert!(timers.shrink_if_sparse().is_none());
            assert!((0..few).all(|n| timers.remove(n, &n).is_some()));
        }
    }
}
