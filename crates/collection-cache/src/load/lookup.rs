//! Counting a lookup whose result is not known while its shard is locked.

use std::mem;

use crate::engine::Engine;
use crate::hash::KeyHash;

/// A lookup that is yet to be counted. If it is dropped, as by an error, a panic or a cancelled
/// future, it is a miss.
pub(super) struct LookupGuard<'a, K, V> {
    engine: &'a Engine<K, V>,
    hash: KeyHash,
}

impl<'a, K, V> LookupGuard<'a, K, V> {
    pub(super) fn new(engine: &'a Engine<K, V>, hash: KeyHash) -> Self {
        Self { engine, hash }
    }

    pub(super) fn hit(self) {
        self.count_hit(false);
    }

    pub(super) fn shared_load(self) {
        self.count_hit(true);
    }

    /// Counts nothing, because the caller is about to look the key up again.
    pub(super) fn start_over(self) {
        mem::forget(self);
    }

    fn count_hit(self, is_shared: bool) {
        let mut shard = self.engine.lock(self.hash);
        shard.count_lookup(&self.engine.cx, self.hash.tag(), true);
        if is_shared {
            shard.count_shared_load();
        }
        mem::forget(self);
    }
}

impl<K, V> Drop for LookupGuard<'_, K, V> {
    fn drop(&mut self) {
        let mut shard = self.engine.lock(self.hash);
        shard.count_lookup(&self.engine.cx, self.hash.tag(), false);
    }
}
