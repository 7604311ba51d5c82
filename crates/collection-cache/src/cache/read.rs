//! Looking a key up: without the shard's mutex where that changes nothing, and otherwise under it.

use super::Core;
use super::columns::Columns;
use super::counts::CountAs;
use super::shard::{Place, Table, TableGuard};
use crate::hash::{Hashed, KeyHash};
use crate::policy::Policy;
use crate::store::Entry;

/// With fewer entries, a batch loses more by its further locks than it gains by prefetching.
const WORTH_PREFETCHING: usize = 1 << 16;

/// A live value that has been read.
pub(crate) struct Hit<'a, V> {
    pub(crate) value: &'a V,
    pub(crate) deadline: u64,
    /// Whether the value's refresh is due.
    is_due: bool,
    /// The hit is stale if the refresh is due, or would be but for the backoff after a failure.
    count_as: CountAs,
}

/// A lookup that has found nothing to answer with, and still has the shard locked.
pub(crate) struct Missed<'a, K, V> {
    pub(super) core: &'a Core<K, V>,
    pub(super) table: TableGuard<'a, K, V>,
    pub(super) place: Place,
    /// Whether the caller accepts the value, if there is one.
    pub(super) is_usable: bool,
}

impl<K, V> Core<K, V> {
    /// Calls `on_hit` with the key's live value, or else `on_miss`. A result from either ends the lookup, and counts it.
    /// Without one, a shared read is repeated under the mutex, and the caller then gets the shard still locked.
    ///
    /// An expired entry is left to its timer, so that a read runs no listener, and keeps its place in the order.
    #[inline(always)]
    pub(super) fn look_up<R>(
        &self,
        key: impl Hashed<K>,
        mut on_hit: impl FnMut(Hit<V>) -> Option<R>,
        on_miss: impl Fn(&Table<K, V>) -> Option<R>,
    ) -> Result<R, Missed<'_, K, V>> {
        let (scope, shard, hash) = (self.enter(), self.shard(key.hash()), key.hash());
        if let Some((table, horizon)) = shard.lock.try_read(|| self.rules.horizon())
            && let Some(hit) = self.read_shared(&table, key, horizon)
            && let count_as = hit.as_ref().map_or(CountAs::Miss, |it| it.count_as)
            && let Some(result) = match hit {
                Some(hit) => on_hit(hit),
                None => on_miss(&table),
            }
        {
            self.count_lookup_in(&table, table.counts(), hash, count_as);
            return Ok(result);
        }

        let mut table = shard.lock.write(scope);
        let (place, hit, has_changed) = self.read_locked(&mut table, key);
        let count_as = hit.as_ref().map_or(CountAs::Miss, |it| it.count_as);
        let result = match hit {
            Some(hit) => on_hit(hit),
            None => on_miss(&table),
        };
        if has_changed && self.shards.len() > 1 {
            shard.announce_rank(&table);
        }
        let Some(result) = result else {
            return Err(Missed {
                core: self,
                table,
                place,
                is_usable: true,
            });
        };
        self.count_lookup(&table, hash, count_as);
        if !has_changed {
            table.unlock_unchanged();
        }
        Ok(result)
    }

    /// A hit, or `Some(None)` for a miss. It is `None` if the lookup has to change the table, and so needs the mutex.
    #[inline(always)]
    fn read_shared<'a>(
        &self,
        table: &'a Table<K, V>,
        key: impl Hashed<K>,
        horizon: u64,
    ) -> Option<Option<Hit<'a, V>>> {
        let has_passed = |deadline| deadline <= horizon && self.clock.has_reached(deadline);
        match table.store.read(key.tag(), |it| key.is(&it.key)) {
            None => Some(None),
            Some((.., changes_order)) if changes_order => None,
            Some((_, entry, _)) if has_passed(entry.deadline) => Some(None),
            Some((slot, ..)) if self.renewal(&table.columns, slot).is_some() => None,
            Some((slot, entry, _)) => Some(Some(self.hit(&table.columns, slot, entry))),
        }
    }

    /// The key's place, its live value if it has one, and whether the lookup has changed the table.
    #[inline(always)]
    fn read_locked<'a>(
        &self,
        table: &'a mut Table<K, V>,
        key: impl Hashed<K>,
    ) -> (Place, Option<Hit<'a, V>>, bool) {
        let (Table { store, columns, .. }, mut place) = (table, Place::vacant(key.tag()));
        let is_live = |slot, entry: &Entry<K, V>| {
            (place.slot, place.is_live) = (Some(slot), !self.clock.has_reached(entry.deadline));
            place.is_live
        };
        let found = store.read_mut(key.tag(), |it| key.is(&it.key), is_live);
        let Some((slot, entry, mut has_changed)) = found else {
            return (place, None, false);
        };
        if let Some((later, all)) = self.renewal(columns, slot).zip(columns.0.as_mut()) {
            // The deadline only gets later, so the timer can stay as it is.
            let (expires_at, idles_at) = &mut all.lifetimes[slot as usize];
            (*idles_at, entry.deadline, has_changed) = (later, later.min(*expires_at), true);
        }
        (place, Some(self.hit(columns, slot, entry)), has_changed)
    }

    #[inline(always)]
    fn hit<'a>(&self, columns: &Columns, slot: u32, entry: &'a Entry<K, V>) -> Hit<'a, V> {
        let refresh = (columns.0.as_ref()).and_then(|it| it.refreshes.get(slot as usize));
        let is_due = refresh.is_some_and(|it| self.clock.has_reached(it.due_at));
        Hit {
            value: &entry.value,
            deadline: entry.deadline,
            is_due,
            count_as: match is_due || refresh.is_some_and(|it| it.backoff > 0) {
                true => CountAs::StaleHit,
                false => CountAs::Hit,
            },
        }
    }

    /// The new idle deadline of an entry that is read now, if it moves far enough to be worth a write.
    #[inline(always)]
    fn renewal(&self, columns: &Columns, slot: u32) -> Option<u64> {
        let (_, idles_at) = *columns.0.as_ref()?.lifetimes.get(slot as usize)?;
        self.rules.idle.as_ref()?.renewal(&self.clock, idles_at)
    }

    /// Passes a live value to `read`. It is a hit if that gives a result, and otherwise a miss.
    #[inline(always)]
    pub(crate) fn get<R>(
        &self,
        key: impl Hashed<K>,
        mut read: impl FnMut(Hit<V>) -> Option<R>,
    ) -> Option<R> {
        let (hash, tag) = (key.hash(), key.tag());
        let on_miss = |it: &Table<K, V>| (!it.store.would_learn_from_miss(tag)).then_some(None);
        let found = self.look_up(key, |hit| read(hit).map(Some), on_miss);
        found.unwrap_or_else(|Missed { mut table, .. }| {
            table.store.learn_from_miss(tag);
            self.count_lookup(&table, hash, CountAs::Miss);
            None
        })
    }

    /// The key's value, counted as a hit, if it is `usable` and not due.
    #[inline(always)]
    pub(crate) fn fresh(
        &self,
        key: impl Hashed<K>,
        mut usable: impl FnMut(&V) -> bool,
    ) -> Result<V, Missed<'_, K, V>>
    where
        V: Clone,
    {
        let mut is_usable = true;
        let fresh = |hit: Hit<V>| {
            is_usable = usable(hit.value);
            (is_usable && !hit.is_due).then(|| hit.value.clone())
        };
        let found = self.look_up(key, fresh, |_| None);
        found.map_err(|it| Missed { is_usable, ..it })
    }

    /// Passes a live entry to `look`, with no effect on the order or the counts.
    pub(crate) fn peek<R>(
        &self,
        key: impl Hashed<K>,
        look: impl Fn(&Entry<K, V>) -> R,
    ) -> Option<R> {
        self.view(key.hash(), |it| it.find(&self.clock, key).1.map(look))
    }

    /// Overlaps the waits for memory of the lookups that are about to be made.
    pub(crate) fn prefetch(&self, hashes: impl Iterator<Item = KeyHash> + Clone) {
        if self.policy != Policy::Lru && self.limits.len() >= WORTH_PREFETCHING {
            for has_bucket in [false, true] {
                for hash in hashes.clone() {
                    self.view(hash, |table| table.store.prefetch(hash.tag(), has_bucket));
                }
            }
        }
    }

    #[inline(always)]
    fn view<R>(&self, hash: KeyHash, look: impl FnOnce(&Table<K, V>) -> R) -> R {
        let (scope, lock) = (self.enter(), &self.shard(hash).lock);
        if let Some((table, ())) = lock.try_read(|| ()) {
            return look(&table);
        }
        let table = lock.write(scope);
        let result = look(&table);
        table.unlock_unchanged();
        result
    }
}
