//! What restoring a snapshot asks of the shards: to take entries at no other's expense, and none that a write has
//! overtaken.

use super::Core;
use super::lifetimes::Meta;
use super::limits::Size;
use super::removals::Cause;
use super::write::Locked;
use crate::curve::Event;
use crate::hash::{KeyHash, Tag};

/// While this lives, the shards note their writes.
pub(crate) struct Restore<'a, K, V>(&'a Core<K, V>);

impl<'a, K, V> Restore<'a, K, V> {
    pub(crate) fn begin(core: &'a Core<K, V>) -> Self {
        for index in 0..core.shards.len() {
            let mut shard = core.lock(core.shard_at(index));
            shard.guard.restores.get_or_insert_default().count += 1;
        }
        Self(core)
    }
}

impl<K, V> Drop for Restore<'_, K, V> {
    fn drop(&mut self) {
        for mut shard in self.0.lock_each() {
            shard.guard.restores.take_if(|it| {
                it.count -= 1;
                it.count == 0
            });
        }
    }
}

impl<K, V> Locked<'_, K, V> {
    /// Whether the key has no live value and no load, and has not been written since the restore began.
    pub(crate) fn is_untouched(&mut self, hash: KeyHash, key: &K) -> bool
    where
        K: Eq,
    {
        let (restores, tag) = (self.guard.restores.as_ref(), hash.tag());
        let was_written = restores
            .is_some_and(|it| it.written.contains(&None) || it.written.contains(&Some(tag)));
        !was_written && self.guard.loads.find(tag, key).is_none() && !self.find(tag, key).0.is_live
    }

    /// Records a use of an entry in the eviction order alone.
    fn promote(&mut self, tag: Tag) {
        let epoch = &self.after.core.epoch;
        if let Some((slot, _)) = self.guard.store.find(epoch, tag, |it| it.tag == tag) {
            self.guard.store.touch(epoch, tag, slot);
            self.publish();
        }
    }
}

impl<K: Eq, V> Restore<'_, K, V> {
    /// Adds an entry if its key is untouched and there is room without an eviction. Returns whether it did.
    pub(crate) fn admit(&self, hash: KeyHash, key: K, value: V, meta: &Meta) -> bool {
        let (core, mut shard) = (self.0, self.0.write(hash));
        if !shard.is_untouched(hash, &key) {
            return false;
        }
        shard.remove(shard.find(hash.tag(), &key).0, Cause::Expired);
        let claim = Size::default().gain(meta.price.weight);
        while !core.limits.needs_eviction(claim, claim) {
            core.limits.apply(claim);
            if !core.limits.needs_eviction(claim, Size::default()) {
                shard.observe(hash.tag(), || Event::Write((*meta).into()));
                shard.add(hash.tag(), key, value, meta, true);
                shard.note_len(true);
                shard.publish();
                return true;
            }
            // Another shard claimed the room too. That may be a restore that also steps back, so try again.
            core.limits.apply(Size::default().lose(meta.price.weight));
        }
        false
    }

    pub(crate) fn promote(&self, shard: usize, tag: Tag) {
        self.0.lock(self.0.shard_at(shard)).promote(tag);
    }
}
