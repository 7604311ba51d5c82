//! Looking a key up: under its shard's lock, or in a table that is lent to parallel readers.

use equivalent::Equivalent;

use super::Engine;
use super::parallel::Readers;
use super::shards::ShardGuard;
use crate::curve::{Event, SampleId};
use crate::hash::{HashedKey, KeyHash};
use crate::shard::{Hit, SharedRead};
use crate::store::Entry;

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
        answer: impl FnMut(Option<Hit<V>>) -> Option<R>,
    ) -> Probe<'_, K, V, R> {
        match &self.shards.readers {
            None => self.look_up_locked(hash, key, answer, drop),
            Some(readers) => self.look_up_parallel(readers, hash, key, answer),
        }
    }

    #[inline(always)]
    fn look_up_locked<'a, Q: Equivalent<K> + ?Sized, R>(
        &'a self,
        hash: KeyHash,
        key: &Q,
        answer: impl FnOnce(Option<Hit<V>>) -> Option<R>,
        unlock: impl FnOnce(ShardGuard<'a, K, V>),
    ) -> Probe<'a, K, V, R> {
        let mut shard = self.shards.lock_for_lookup(&self.cx, hash);
        let hit = shard.read(&self.cx, hash.tag(), key);
        let is_hit = hit.is_some();
        let Some(result) = answer(hit) else {
            return Probe::Unanswered(shard);
        };
        shard.count_lookup(&self.cx, hash.tag(), is_hit);
        unlock(shard);
        Probe::Answered(result)
    }

    #[inline(never)]
    fn look_up_parallel<Q: Equivalent<K> + ?Sized, R>(
        &self,
        readers: &Readers<K, V>,
        hash: KeyHash,
        key: &Q,
        mut answer: impl FnMut(Option<Hit<V>>) -> Option<R>,
    ) -> Probe<'_, K, V, R> {
        if let Some(result) = self.look_up_lent(hash, key, &mut answer) {
            self.shards.report_due.set_now();
            return Probe::Answered(result);
        }
        let unlock = |shard| self.shards.unlock_after_lookup(readers, shard);
        self.look_up_locked(hash, key, answer, unlock)
    }

    #[inline]
    fn look_up_lent<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        answer: impl FnOnce(Option<Hit<V>>) -> Option<R>,
    ) -> Option<R> {
        let (cx, tag) = (&self.cx, hash.tag());
        let (mut reader, index) = self.shards.borrow(hash)?;
        let views = &mut *reader.views;
        let view = &mut *views.shards[index];
        let table = view.table.as_ref()?.table();
        let (hit, unrecorded) = match table.read_shared(cx, tag, key) {
            SharedRead::Hit(hit, unrecorded) => (Some(hit), unrecorded),
            SharedRead::Miss => (None, None),
            SharedRead::NeedsLock => return None,
        };
        let is_hit = hit.is_some();
        let result = answer(hit)?;
        if cx.curve.samples(tag) {
            let id = SampleId::new(index as u32, tag);
            let meta = || table.peek_shared(cx, tag, key).map(|it| it.1);
            match is_hit {
                true => {
                    cx.curve
                        .record_shared_hit(&cx.limits, id, &mut views.skipped_samples, || {
                            (Event::Hit(meta()), self.lent_traffic())
                        })
                }
                false => cx
                    .curve
                    .record(&cx.limits, id, self.lent_traffic(), Event::Miss),
            }
        }
        unrecorded.into_iter().for_each(|slot| view.defer_use(slot));
        reader.count_lookup(is_hit);
        Some(result)
    }

    /// Passes a live entry to `look`, with no effect on the order or the counts.
    pub(crate) fn peek<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        look: impl FnOnce(&Entry<K, V>) -> R,
    ) -> Option<R> {
        if let Some((reader, index)) = self.shards.borrow(hash)
            && let Some(table) = &reader.views.shards[index].table
        {
            return Some(look(
                table.table().peek_shared(&self.cx, hash.tag(), key)?.0,
            ));
        }
        let mut shard = self.shards.lock_for_lookup(&self.cx, hash);
        let result = shard.peek(&self.cx, hash.tag(), key).map(|it| look(it.0));
        if let Some(readers) = &self.shards.readers {
            self.shards.unlock_after_lookup(readers, shard);
        }
        result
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
        self.look_up(key.hash, key.key, move |hit| {
            let fresh =
                hit.filter(|it| usable(it.value) && !self.cx.clock.has_reached(it.refresh_at));
            fresh.map(|it| it.value.clone())
        })
    }
}
