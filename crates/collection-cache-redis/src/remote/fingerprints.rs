//! Keys that a failover may have left stale, and whose names there was no room for.

use foldhash::HashSet;

use crate::target::{MAX_FINGERPRINTS, fingerprint};

#[derive(Default)]
pub(super) struct Fingerprints {
    hashes: HashSet<u64>,
    /// The time by which the stale values of all these keys have expired.
    pub until: u64,
}

impl Fingerprints {
    /// Returns false if there is no room.
    pub fn add(&mut self, hash: u64) -> bool {
        // A full log of fingerprints comes together with the names that the queue had no room for.
        let has_room = self.hashes.len() < MAX_FINGERPRINTS * 3 / 2;
        if has_room {
            self.hashes.insert(hash);
        }
        has_room
    }

    pub fn contains(&self, key: &str) -> bool {
        !self.hashes.is_empty() && self.hashes.contains(&fingerprint(key))
    }

    pub fn remove(&mut self, key: &str) {
        if !self.hashes.is_empty() {
            self.hashes.remove(&fingerprint(key));
        }
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }
}
