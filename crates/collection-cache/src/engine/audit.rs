//! For tests: checks that a cache at rest is consistent.

use super::Engine;

impl<K: Eq, V> Engine<K, V> {
    pub(crate) fn audit(&self) {
        let (budget, mut len, mut weight) = (&self.cx.budget, 0, 0);
        for index in 0..self.shard_count() {
            let weights = self.lock_shard(index).audit(&self.cx);
            len += weights.len();
            weight += weights.iter().sum::<u64>();
        }
        assert_eq!((budget.len(), budget.weight()), (len, weight), "the totals");
        assert_eq!(budget.excess(), 0, "over a limit");
    }
}
