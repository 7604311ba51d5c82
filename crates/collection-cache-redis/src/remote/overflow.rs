//! The one rule for invalidations whose names there was no room for: any key that starts as they
//! all do may be stale.
//!
//! Such a key may as well be a counter, or another service's, so it is never deleted. This process
//! *doubts* it instead: its value is a miss until the process has written it or seen it absent.

use std::hash::{BuildHasher, RandomState};

use foldhash::HashSet;

use super::pending::Stamp;

/// The most keys that are known to be fresh, in 16 MiB. Past that, all are doubted again.
const MAX_FRESH: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Overflow {
    /// What the names of all the dropped invalidations start with.
    pub prefix: String,
    /// When the last of them was dropped.
    pub since: Stamp,
    /// The time by which every stale value has expired.
    pub until: u64,
    fresh: HashSet<u64>,
    hasher: RandomState,
}

impl Overflow {
    pub fn doubts(&self, key: &str) -> bool {
        key.starts_with(&self.prefix) && !self.fresh.contains(&self.hasher.hash_one(key))
    }

    pub fn trust(&mut self, key: &str) {
        if self.fresh.len() == MAX_FRESH {
            self.fresh.clear();
        }
        self.fresh.insert(self.hasher.hash_one(key));
    }
}
