//! What restoring a snapshot asks of the shards: to take entries at no other's expense, and none that a write has
//! overtaken.

use super::Core;
use super::limits::Size;
use super::removals::Cause;
use super::write::Locked;
use crate::curve::Event;
use crate::hash::{Hashed, KeyHash, Tag};
use crate::store::Meta;

/// While this lives, the shards note their writes.
pub(crate) struct Restore<'a, K, V>(&'a Core<K, V>);

impl<'a, K, V> Restore<'a, K, V> {
    pub(crate) fn begin(core: &'a Core<K, V>) -> Self {
        for index in 0..core.shards.len() {
            let mut shard = core.lock(core.shard_at(index));
            shard.table.restores.get_or_insert_default().count += 1;
        }
        Self(core)
    }
}

impl<K, V> Drop for Restore<'_, K, V> {
    fn drop(&mut self) {
        for mut shard in self.0.lock_each() {
            match &mut shard.table.restores {
                Some(restores) if restores.count > 1 => restores.count -= 1,
                last => *last = None,
            }
        }
    }
}

impl<K, V> Locked<'_, K, V> {
    /// Whether the key has no live value and no load, and has not been written since the restore began.
    pub(crate) fn is_untouched(&mut self, key: impl Hashed<K>) -> bool {
        let was_written = (self.table.restores.as_deref())
            .is_some_and(|it| it.written.contains(&None) || it.written.contains(&Some(key.tag())));
        !was_written && self.table.loads.find(key).is_none() && !self.find(key).0.is_live
    }
}

impl<K: Eq, V> Restore<'_, K, V> {
    /// Adds an entry if its key is untouched and there is room without an eviction. Returns whether it did.
    pub(crate) fn admit(&self, hash: KeyHash, key: K, value: V, meta: &Meta) -> bool {
        let (core, mut shard) = (self.0, self.0.write(hash));
        if !shard.is_untouched((hash, &key)) {
            return false;
        }
        shard.remove(shard.find((hash, &key)).0, Cause::Expired);
        let claim = Size::default().gain(meta.price.weight);
        while !core.limits.needs_eviction(claim, claim) {
            core.limits.apply(claim);
            if !core.limits.needs_eviction(claim, Size::default()) {
                shard.observe(hash.tag(), || Event::Write(*meta));
                shard.add(hash.tag(), key, value, meta, true);
                shard.note_len(true);
                shard.announce();
                return true;
            }
            // Another shard claimed the room too. That may be a restore that also steps back, so try again.
            core.limits.apply(Size::default().lose(meta.price.weight));
        }
        false
    }

    /// Records a use of an entry in the eviction order alone.
    pub(crate) fn promote(&self, shard: usize, tag: Tag) {
        let mut shard = self.0.lock(self.0.shard_at(shard));
        if let Some((slot, _)) = shard.table.store.find(tag, |it| it.tag == tag) {
            shard.table.store.touch(tag, slot);
            shard.announce();
        }
    }
}
