//! A [`Wheel`] whose timers are found by key.

use std::borrow::Borrow;

use crate::key_index::{KeyIndex, ShortHash};
use crate::lists::TimerId;
use crate::wheel::{Step, Wheel};

/// This much of a compaction takes about as long as firing a timer.
const COMPACTION_PER_STEP: usize = 4;

struct KeyedTimer<K, V> {
    short_hash: ShortHash,
    key: K,
    value: V,
}

pub(crate) struct TimerMap<K, V> {
    wheel: Wheel<KeyedTimer<K, V>>,
    index: KeyIndex,
}

impl<K, V> TimerMap<K, V> {
    pub(crate) fn new() -> Self {
        Self {
            wheel: Wheel::new(),
            index: KeyIndex::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.wheel.len()
    }

    pub(crate) fn room(&self) -> usize {
        self.wheel.room()
    }

    /// The tick from which [`step`](Self::step) has work.
    pub(crate) fn next_deadline(&self) -> Option<u64> {
        match self.needs_compaction() {
            true => Some(0),
            false => self.wheel.next_deadline(),
        }
    }

    pub(crate) fn needs_compaction(&self) -> bool {
        self.wheel.needs_compaction()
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

    /// With nothing due, this gives back spare room.
    pub(crate) fn step(&mut self, now_tick: u64) -> Step<(K, V)> {
        match self.wheel.step(now_tick) {
            Step::Fired(id, timer) => Step::Fired(id, self.forget(id, timer)),
            Step::Moved => Step::Moved,
            Step::Idle if self.needs_compaction() => {
                self.compact_some();
                Step::Moved
            }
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
    }

    fn take(&mut self, id: TimerId) -> Option<(K, V)> {
        let timer = self.wheel.remove(id)?;
        Some(self.forget(id, timer))
    }

    fn forget(&mut self, id: TimerId, timer: KeyedTimer<K, V>) -> (K, V) {
        self.index.remove(timer.short_hash, id.index());
        (timer.key, timer.value)
    }

    pub(crate) fn compact_some(&mut self) {
        for _ in 0..COMPACTION_PER_STEP {
            if self.needs_compaction()
                && let Some((old, new)) = self.wheel.compact_step()
            {
                let moved = self.wheel.id_at(new).and_then(|id| self.wheel.get(id));
                let hash = moved.expect("a timer has moved there").1.short_hash;
                self.index.remove(hash, old);
                self.index.insert(hash, new);
            }
        }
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
        let ways: [fn(&mut Numbers, u64); 2] =
            [|timers, key| _ = timers.remove(key, &key), |_, _| {}];
        for before_firing in ways {
            let mut timers = TimerMap::new();
            (0..4_000).for_each(|n| _ = timers.set(n, n, (), n));
            let take_out = |timers: &mut Numbers, n| {
                before_firing(timers, n);
                while timers.step(n) != Step::Idle {}
            };
            (0..3_000).for_each(|n| take_out(&mut timers, n));
            assert_eq!(timers.room(), 4_000);
            (3_000..3_990).for_each(|n| take_out(&mut timers, n));
            assert!(timers.room() <= 1_024);
            assert_eq!(timers.len(), 10);
        }
    }

    /// Calls fall between the steps of each compaction, at several rates.
    #[test]
    fn a_compaction_loses_no_timer_and_keeps_their_order() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            // The keys in the order of their setting. All are due at one tick.
            let (mut timers, mut model) = (TimerMap::new(), Vec::from_iter(0..4_000));
            (0..4_000).for_each(|key| _ = timers.set(key, key, (), 9));
            while !timers.needs_compaction() {
                let key = model.remove(rng.usize(..model.len()));
                assert_eq!(timers.remove(key, &key), Some((key, ())));
            }
            let mut new_keys = 4_000..;
            while timers.step(0) != Step::Idle {
                for _ in 0..rng.u64(..=seed % 4) {
                    if rng.u64(..10) < 5 + seed / 4 || model.is_empty() {
                        let key = new_keys.next().unwrap();
                        assert_eq!(timers.set(key, key, (), 9), None);
                        model.push(key);
                    } else {
                        let key = model.remove(rng.usize(..model.len()));
                        assert_eq!(timers.remove(key, &key), Some((key, ())));
                    }
                }
            }
            assert!(model.iter().all(|key| timers.find(*key, key).is_some()));
            let left = timers.into_vec().into_iter().map(|(key, ())| key);
            assert_eq!(Vec::from_iter(left), model);
        }
    }
}
