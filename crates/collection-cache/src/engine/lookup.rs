//! Looking a key up: under its shard's lock, or in a table that is lent to parallel readers.

use equivalent::Equivalent;

use super::Engine;
use super::shards::ShardGuard;
use crate::hash::KeyHash;
use crate::shard::{Hit, SharedRead};

/// A lookup that has found no fresh value. It has yet to be counted, and the shard is still locked.
pub(crate) struct NotFresh<'a, K, V> {
    // The lock is declared first, so that the value is dropped after it.
    pub(crate) shard: ShardGuard<'a, K, V>,
    /// The live value, if there is one that is due for a refresh.
    pub(crate) due: Option<V>,
}

impl<K, V> Engine<K, V> {
    /// Passes a live value to `read`, and counts a hit or a miss.
    #[inline(always)]
    pub(crate) fn get<Q, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        read: impl FnOnce(Hit<V>) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        match self.shards.is_lent(hash) {
            true => self.get_parallel(hash, key, read),
            false => self.get_locked(hash, key, read),
        }
    }

    #[inline(always)]
    fn get_locked<Q, R>(&self, hash: KeyHash, key: &Q, read: impl FnOnce(Hit<V>) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut shard = self.shards.lock_for_lookup(&self.cx, hash);
        let found = shard.read(&self.cx, hash.tag(), key).map(read);
        shard.count_lookup(&self.cx, hash.tag(), found.is_some());
        self.shards.unlock_after_lookup(hash, shard);
        found
    }

    #[inline(never)]
    fn get_parallel<Q, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        read: impl FnOnce(Hit<V>) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if !self.cx.curve.samples(hash.tag())
            && let Some((mut views, index)) = self.shards.borrow(hash)
            && let view = &mut *views[index]
            && let Some(table) = &view.table
        {
            match table.table().read_shared(&self.cx, hash.tag(), key) {
                SharedRead::Hit(hit) => {
                    view.hits += 1;
                    return Some(read(hit));
                }
                SharedRead::Miss => {
                    view.misses += 1;
                    return None;
                }
                SharedRead::NeedsLock => {}
            }
        }
        self.get_locked(hash, key, read)
    }

    /// A clone of the key's value, counted as a hit, if it is live and not due for a refresh.
    #[inline(always)]
    pub(crate) fn get_fresh<Q>(&self, hash: KeyHash, key: &Q) -> Result<V, NotFresh<'_, K, V>>
    where
        V: Clone,
        Q: Equivalent<K> + ?Sized,
    {
        if self.shards.is_lent(hash)
            && let Some(value) = self.get_fresh_parallel(hash, key)
        {
            return Ok(value);
        }
        let mut shard = self.shards.lock_for_lookup(&self.cx, hash);
        let Some(hit) = shard.read(&self.cx, hash.tag(), key) else {
            return Err(NotFresh { shard, due: None });
        };
        let (is_due, value) = (self.cx.clock.has_reached(hit.refresh_at), hit.value.clone());
        if is_due {
            let due = Some(value);
            return Err(NotFresh { shard, due });
        }
        shard.count_lookup(&self.cx, hash.tag(), true);
        self.shards.unlock_after_lookup(hash, shard);
        Ok(value)
    }

    #[inline(never)]
    fn get_fresh_parallel<Q>(&self, hash: KeyHash, key: &Q) -> Option<V>
    where
        V: Clone,
        Q: Equivalent<K> + ?Sized,
    {
        if self.cx.curve.samples(hash.tag()) {
            return None;
        }
        let (mut views, index) = self.shards.borrow(hash)?;
        let view = &mut *views[index];
        let table = view.table.as_ref()?.table();
        match table.read_shared(&self.cx, hash.tag(), key) {
            SharedRead::Hit(hit) if !self.cx.clock.has_reached(hit.refresh_at) => {
                view.hits += 1;
                Some(hit.value.clone())
            }
            _ => None,
        }
    }
}
