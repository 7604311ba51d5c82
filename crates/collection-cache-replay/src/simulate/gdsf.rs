//! Greedy-Dual-Size-Frequency (Cherkasova, 1998), which evicts the entry of the lowest priority.
//!
//! A request sets its entry's priority to `floor + frequency * cost / size`. The floor is the
//! priority of the last victim, so an entry that is no longer used falls behind.

use std::collections::BTreeMap;

use super::{Call, Outcome, Simulation};

impl Simulation<'_> {
    pub fn gdsf(&self) -> Outcome {
        // A rank is the priority's bits, which sort as it does, and then the time of the last use.
        let mut ranks = vec![None; self.trace.distinct()];
        let mut entries = BTreeMap::new();
        let (mut floor, mut room, mut now) = (0.0, self.limit, 0_u64);
        self.run(|key, call| {
            let (weight, rank) = (self.weight(key), &mut ranks[key as usize]);
            let found = rank.take().and_then(|rank| entries.remove(&rank));
            room += found.map_or(0, |_| weight);
            let (frequency, cost) = match (call, found) {
                (Call::Get, Some((_, frequency, cost))) => (frequency + 1.0, cost),
                (Call::Insert(cost), _) => (1.0, cost as f64),
                _ => return false,
            };
            while room < weight
                && let Some(((priority, _), (freed, ..))) = entries.pop_first()
            {
                floor = f64::from_bits(priority);
                room += freed;
            }
            now += 1;
            let priority: f64 = floor + frequency * (cost / weight as f64);
            entries.insert(
                *rank.insert((priority.to_bits(), now)),
                (weight, frequency, cost),
            );
            room -= weight;
            true
        })
    }
}
