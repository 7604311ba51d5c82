//! Greedy-Dual-Size-Frequency (Cherkasova, 1998), which evicts the entry of the lowest priority.
//!
//! A request sets its entry's priority to `floor + frequency * cost / size`. The floor is the
//! priority of the last victim, so an entry that is no longer used falls behind.

use std::collections::BTreeMap;

use super::{HitCount, Simulation};

#[derive(Clone, Copy)]
struct Entry {
    frequency: f64,
    cost_by_size: f64,
    /// The priority's bits, which sort as it does, and then the time of the last request.
    rank: (u64, u32),
}

pub(super) fn hits(simulation: &Simulation<'_>) -> HitCount {
    let mut entries: Vec<Option<Entry>> = vec![None; simulation.trace.distinct()];
    let mut ranked = BTreeMap::new();
    let (mut floor, mut held, mut now) = (0.0, 0, 0);
    simulation.run_with_costs(|key, cost| {
        let (found, weight) = (entries[key as usize], simulation.weight(key));
        if let Some(entry) = found {
            ranked.remove(&entry.rank);
        } else if weight > simulation.limit {
            return false;
        } else {
            held += weight;
            while held > simulation.limit
                && let Some(((priority, _), victim)) = ranked.pop_first()
            {
                floor = f64::from_bits(priority);
                held -= simulation.weight(victim);
                entries[victim as usize] = None;
            }
        }
        let frequency = found.map_or(1.0, |it| it.frequency + 1.0);
        let cost_by_size = found.map_or(cost as f64 / weight.max(1) as f64, |it| it.cost_by_size);
        now += 1;
        let rank = ((floor + frequency * cost_by_size).to_bits(), now);
        ranked.insert(rank, key);
        entries[key as usize] = Some(Entry {
            frequency,
            cost_by_size,
            rank,
        });
        found.is_some()
    })
}
