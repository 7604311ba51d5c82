//! Looking a key up: under its shard's lock, or in a table that is lent to parallel readers.

use equivalent::Equivalent;

use super::Engine;
use super::shards::ShardGuard;
use crate::hash::{HashedKey, KeyHash};
use crate::shard::{Hit, SharedRead};

/// How far a lookup has got.
pub(crate) enum Probe<'a, K, V, R> {
    /// The lookup has been counted as a hit or a miss.
    Answered(R),
    /// It is yet to be counted, and the key's shard is still locked.
    Unanswered(ShardGuard<'a, K, V>),
}

impl<K, V> Engine<K, V> {
    /// Shows `answer` the key's live value, or that it has none. After a `None` it may be asked once more.
    #[inline(always)]
    pub(crate) fn look_up<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        mut answer: impl FnMut(Option<Hit<V>>) -> Option<R>,
    ) -> Probe<'_, K, V, R> {
        if self.shards.is_lent(hash)
            && let Some(result) = self.look_up_lent(hash, key, &mut answer)
        {
            return Probe::Answered(result);
        }
        let mut shard = self.shards.lock_for_lookup(&self.cx, hash);
        let hit = shard.read(&self.cx, hash.tag(), key);
        let is_hit = hit.is_some();
        let Some(result) = answer(hit) else {
            return Probe::Unanswered(shard);
        };
        shard.count_lookup(&self.cx, hash.tag(), is_hit);
        self.shards.unlock_after_lookup(shard);
        Probe::Answered(result)
    }

    #[inline(never)]
    fn look_up_lent<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        answer: impl FnOnce(Option<Hit<V>>) -> Option<R>,
    ) -> Option<R> {
        if self.cx.curve.samples(hash.tag()) {
            return None;
        }
        let (mut views, index) = self.shards.borrow(hash)?;
        let view = &mut *views[index];
        let table = view.table.as_ref()?.table();
        match table.read_shared(&self.cx, hash.tag(), key) {
            SharedRead::Hit(hit) => answer(Some(hit)).inspect(|_| view.hits += 1),
            SharedRead::Miss => answer(None).inspect(|_| view.misses += 1),
            SharedRead::NeedsLock => None,
        }
    }

    /// Passes a live value to `read`. It is a hit if that gives a result, and otherwise a miss.
    #[inline(always)]
    pub(crate) fn get<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        mut read: impl FnMut(Hit<V>) -> Option<R>,
    ) -> Option<R> {
        let answer = |hit: Option<Hit<V>>| hit.map_or(Some(None), |hit| read(hit).map(Some));
        match self.look_up(hash, key, answer) {
            Probe::Answered(found) => found,
            Probe::Unanswered(mut shard) => {
                shard.count_lookup(&self.cx, hash.tag(), false);
                None
            }
        }
    }

    /// Answers with a clone of a live value that is `usable`, and not due for a refresh.
    ///
    /// A debug build does not inline it, or its locals would stay on the stack during a recursive fetch.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn look_up_fresh<Q: Equivalent<K> + ?Sized>(
        &self,
        key: HashedKey<'_, Q>,
        mut usable: impl FnMut(&V) -> bool,
    ) -> Probe<'_, K, V, V>
    where
        V: Clone,
    {
        self.look_up(key.hash, key.key, |hit| {
            let fresh =
                hit.filter(|it| usable(it.value) && !self.cx.clock.has_reached(it.refresh_at));
            fresh.map(|it| it.value.clone())
        })
    }
}
