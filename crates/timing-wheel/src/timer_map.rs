//! A [`Wheel`] whose timers are found by key.

use hashbrown::{Equivalent, HashTable};

use crate::lists::TimerId;
use crate::wheel::{Step, Wheel};

/// Room for this many timers is not worth giving back.
const SMALL: usize = 1024;

/// Half of a key's hash. Many timers wait mostly for memory, so their records are kept small.
#[derive(Clone, Copy, PartialEq)]
struct ShortHash(u32);

impl ShortHash {
    fn new(hash: u64) -> Self {
        Self((hash ^ hash >> 32) as u32)
    }

    /// hashbrown reads a hash's lowest and highest bits.
    fn wide(self) -> u64 {
        u64::from(self.0) * (1 << 32 | 1)
    }
}

/// Each timer's index in the wheel. With the hash beside it, the table grows without a visit there.
type Index = HashTable<(ShortHash, u32)>;

fn add_to(index: &mut Index, hash: ShortHash, timer: u32) {
    index.insert_unique(hash.wide(), (hash, timer), |it| it.0.wide());
}

struct KeyedTimer<K, V> {
    hash: ShortHash,
    key: K,
    value: V,
}

pub(crate) struct TimerMap<K, V> {
    wheel: Wheel<KeyedTimer<K, V>>,
    index: Index,
}

impl<K, V> TimerMap<K, V> {
    pub(crate) fn new() -> Self {
        let (wheel, index) = (Wheel::new(), Index::new());
        Self { wheel, index }
    }

    pub(crate) fn len(&self) -> usize {
        self.wheel.len()
    }

    /// The tick from which [`step`](Self::step) has work.
    pub(crate) fn next_deadline(&self) -> Option<u64> {
        self.wheel.next_deadline()
    }

    /// Returns the key and value that were pending, if any.
    pub(crate) fn set(&mut self, hash: u64, key: K, value: V, tick: u64) -> Option<(K, V)>
    where
        K: Eq,
    {
        let (old, hash) = (self.remove(hash, &key), ShortHash::new(hash));
        let id = self.wheel.insert(tick, KeyedTimer { hash, key, value });
        add_to(&mut self.index, hash, id.index());
        old
    }

    pub(crate) fn reschedule(
        &mut self,
        hash: u64,
        key: &(impl Equivalent<K> + ?Sized),
        tick: u64,
    ) -> bool {
        self.find(hash, key)
            .is_some_and(|id| self.wheel.reschedule(id, tick))
    }

    pub(crate) fn remove(
        &mut self,
        hash: u64,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<(K, V)> {
        let id = self.find(hash, key)?;
        let timer = self.wheel.remove(id)?;
        Some(self.forget(id, timer))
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
        let timers = std::iter::from_fn(|| self.wheel.poll(u64::MAX));
        timers.map(|timer| (timer.key, timer.value)).collect()
    }

    pub(crate) fn find(&self, hash: u64, key: &(impl Equivalent<K> + ?Sized)) -> Option<TimerId> {
        let hash = ShortHash::new(hash);
        let mut candidates = self.index.iter_hash(hash.wide()).filter(|it| it.0 == hash);
        candidates.find_map(|&(_, index)| {
            let id = self.wheel.id_at(index)?;
            key.equivalent(&self.wheel.get(id)?.1.key).then_some(id)
        })
    }

    fn forget(&mut self, id: TimerId, timer: KeyedTimer<K, V>) -> (K, V) {
        let entry = (self.index).find_entry(timer.hash.wide(), |it| it.1 == id.index());
        entry.ok().expect("each timer is in the index").remove();
        (timer.key, timer.value)
    }

    /// Gives back the spare memory once most timers have gone, which makes the cost a constant for each.
    pub(crate) fn compact(&mut self) {
        if self.wheel.capacity() > SMALL.max(self.len() * 8) {
            self.index = Index::with_capacity(self.len());
            for (index, timer) in self.wheel.compact() {
                add_to(&mut self.index, timer.hash, index);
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
    fn a_compaction_waits_until_few_timers_are_left_and_keeps_their_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut timers, mut keys) = (TimerMap::new(), Vec::from_iter(0..4_000));
        let tick_of = |key| key % 7 * 50;
        (0..4_000).for_each(|key| _ = timers.set(key, key, (), tick_of(key)));
        while timers.wheel.capacity() == 4_000 {
            let key = keys.remove(rng.usize(..keys.len()));
            assert_eq!(timers.remove(key, &key), Some((key, ())));
            timers.compact();
        }
        assert_eq!((timers.len(), timers.wheel.capacity()), (499, 499));

        (4_000..4_100).for_each(|key| _ = timers.set(key, key, (), tick_of(key)));
        keys.extend(4_000..4_100);
        assert!(keys.iter().all(|key| timers.find(*key, key).is_some()));
        keys.sort_by_key(|&key| tick_of(key));
        assert!(timers.into_vec().into_iter().map(|it| it.0).eq(keys));
    }
}
