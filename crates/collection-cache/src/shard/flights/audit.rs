//! For tests: checks that a shard at rest has no flight left.

use super::Flights;

impl<K> Flights<K> {
    pub(crate) fn audit(&self) {
        assert!(self.0.is_empty(), "a flight is still listed");
    }
}
