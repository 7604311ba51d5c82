//! For tests: checks that each entry is in the queue that its flag names.

use super::{Adaptive, HOT};

impl<K, V> Adaptive<K, V> {
    pub(crate) fn audit(&self) {
        for (queue, flag) in [(&self.hot, HOT), (&self.cold, 0)] {
            let flags = self
                .slots
                .iter(queue)
                .map(|it| self.slots.get(it).usage & HOT);
            assert_eq!(Vec::from_iter(flags), vec![flag; queue.len() as usize]);
        }
    }
}
