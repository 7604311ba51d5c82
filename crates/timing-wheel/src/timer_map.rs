//! A [`Wheel`] whose timers are found by key.

use std::borrow::Borrow;
use std::num::NonZeroU32;

use hashbrown::HashTable;

use crate::lists::TimerId;
use crate::wheel::{Step, Wheel};

/// Below this many timers, spare room is not worth giving back.
const SMALL: usize = 1024;
/// Moving this many timers takes a few milliseconds.
const QUICK_TO_MOVE: usize = 4096;

/// Half of a key's hash. Many timers wait mostly for memory, so their records are kept small.
#[derive(Clone, Copy, PartialEq)]
struct ShortHash(NonZeroU32);

impl ShortHash {
    fn new(hash: u64) -> Self {
        Self(NonZeroU32::new((hash ^ hash >> 32) as u32).unwrap_or(NonZeroU32::MIN))
    }

    /// hashbrown reads a hash's lowest and highest bits.
    fn wide(self) -> u64 {
        u64::from(self.0.get()) * (1 << 32 | 1)
    }
}

struct KeyedTimer<K, V> {
    short_hash: ShortHash,
    key: K,
    value: V,
}

pub(crate) struct TimerMap<K, V> {
    wheel: Wheel<KeyedTimer<K, V>>,
    /// With each hash beside its timer's index, the table grows without a visit to the wheel.
    ids: HashTable<(ShortHash, u32)>,
}

impl<K, V> TimerMap<K, V> {
    pub(crate) fn new() -> Self {
        Self {
            wheel: Wheel::new(),
            ids: HashTable::new(),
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
        self.shrink_if_sparse();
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
        let removed = self.take(self.find(hash, key)?);
        self.shrink_if_sparse();
        removed
    }

    pub(crate) fn step(&mut self, now_tick: u64) -> Step<(K, V)> {
        match self.wheel.step(now_tick) {
            Step::Fired(id, timer) => Step::Fired(id, self.forget(id, timer)),
            Step::Moved => Step::Moved,
            Step::Idle => {
                // This is the driver's thread. With more timers, the next call of a user shrinks them.
                if self.len() <= QUICK_TO_MOVE {
                    self.shrink_if_sparse();
                }
                Step::Idle
            }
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
        let id_if_match = |&(other, index): &(ShortHash, u32)| {
            let id = (other == short_hash).then(|| self.wheel.id_at(index))??;
            (self.wheel.get(id)?.1.key.borrow() == key).then_some(id)
        };
        self.ids.iter_hash(short_hash.wide()).find_map(id_if_match)
    }

    fn add(&mut self, tick: u64, timer: KeyedTimer<K, V>) {
        let short_hash = timer.short_hash;
        let listed = (short_hash, self.wheel.insert(tick, timer).index());
        self.ids
            .insert_unique(short_hash.wide(), listed, |it| it.0.wide());
    }

    fn take(&mut self, id: TimerId) -> Option<(K, V)> {
        let timer = self.wheel.remove(id)?;
        Some(self.forget(id, timer))
    }

    fn forget(&mut self, id: TimerId, timer: KeyedTimer<K, V>) -> (K, V) {
        if let Ok(entry) = self
            .ids
            .find_entry(timer.short_hash.wide(), |it| it.1 == id.index())
        {
            entry.remove();
        }
        (timer.key, timer.value)
    }

    /// Gives back spare room. That changes the timers' ids, so the table is made anew.
    fn shrink_if_sparse(&mut self) {
        if self.ids.num_buckets() <= SMALL.max(self.len() * 16) {
            return;
        }
        let mut ids = HashTable::with_capacity(self.len());
        self.wheel.compact(|id, timer| {
            let listed = (timer.short_hash, id.index());
            ids.insert_unique(listed.0.wide(), listed, |it| it.0.wide());
        });
        self.ids = ids;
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
        type Numbers = TimerMap<u64, ()>;
        let ways: [fn(&mut Numbers, u64); 2] = [
            |timers, key| _ = timers.remove(key, &key),
            |timers, tick| while timers.step(tick) != Step::Idle {},
        ];
        for take_out in ways {
            let mut timers = TimerMap::new();
            (0..4_000).for_each(|n| _ = timers.set(n, n, (), n));
            let full = timers.ids.num_buckets();
            (0..3_000).for_each(|n| take_out(&mut timers, n));
            assert_eq!(timers.ids.num_buckets(), full);
            (3_000..3_990).for_each(|n| take_out(&mut timers, n));
            assert!(timers.ids.num_buckets() <= SMALL);
            assert_eq!(timers.len(), 10);
        }
    }
}
