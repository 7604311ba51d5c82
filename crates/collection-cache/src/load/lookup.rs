//! Counting a lookup whose result is not known while its shard is locked.

use crate::engine::Engine;
use crate::hash::KeyHash;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum CountAs {
    Miss,
    Hit,
    /// A hit on the value of another caller's fetch.
    SharedLoad,
    /// The caller looks the key up again, and that is counted instead.
    Nothing,
}

/// A lookup that is counted when this is dropped. It starts as a miss, which is what an error, a panic or
/// a cancelled future leaves it.
pub(super) struct LookupGuard<'a, K, V> {
    pub(super) engine: &'a Engine<K, V>,
    pub(super) hash: KeyHash,
    pub(super) count_as: CountAs,
}

impl<'a, K, V> LookupGuard<'a, K, V> {
    pub(super) fn new(engine: &'a Engine<K, V>, hash: KeyHash) -> Self {
        Self {
            engine,
            hash,
            count_as: CountAs::Miss,
        }
    }

    pub(super) fn end(mut self, count_as: CountAs) {
        self.count_as = count_as;
    }
}

impl<K, V> Drop for LookupGuard<'_, K, V> {
    fn drop(&mut self) {
        if self.count_as == CountAs::Nothing {
            return;
        }
        let mut shard = self.engine.lock(self.hash);
        shard.count_lookup(
            &self.engine.cx,
            self.hash.tag(),
            self.count_as != CountAs::Miss,
        );
        if self.count_as == CountAs::SharedLoad {
            shard.count_shared_load();
        }
    }
}
