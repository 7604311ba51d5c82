//! For tests: checks that a store's order and its map hold the same entries.

use std::ptr;

use super::Store;

impl<K: Eq, V> Store<K, V> {
    pub(crate) fn audit(&mut self) {
        let entries: Vec<_> = self.iter().collect();
        assert_eq!(entries.len(), self.len());
        for (index, entry) in entries.iter().enumerate() {
            assert!(
                entries[..index].iter().all(|it| it.key != entry.key),
                "a key twice"
            );
        }
        let places: Vec<_> = entries
            .iter()
            .map(|&it| (it.tag, ptr::from_ref(it)))
            .collect();
        for (tag, address) in places {
            assert!(
                self.find(tag, |it| ptr::eq(it, address)).is_some(),
                "not in the map"
            );
        }
        if let Self::Adaptive(store) = self {
            store.audit();
        }
    }
}
