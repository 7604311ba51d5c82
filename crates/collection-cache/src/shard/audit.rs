//! For tests: checks that a shard's parts agree.

use super::Shard;
use crate::engine::Context;

impl<K: Eq, V> Shard<K, V> {
    /// Returns the weights of its entries.
    pub(crate) fn audit(&mut self, cx: &Context<K, V>) -> Vec<u64> {
        self.flights.audit();
        self.store.audit();
        let entries: Vec<_> = self.store.iter().collect();
        self.ledger.audit(cx, &entries);
        assert!(self.peak >= entries.len());
        let weights = entries.iter().map(|it| self.ledger.terms(it).weight);
        weights.collect()
    }
}
