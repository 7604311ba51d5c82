//! The most hits that a policy could get if it knew the future.
//!
//! With a limit in bytes the exact optimum is NP-hard, so two easier problems bound it from above.

use std::collections::BinaryHeap;

use super::{HitCount, Simulation};
use crate::trace::Trace;

const NEVER: u32 = u32::MAX;

/// For each request, the position of the next one for the same key.
fn next_uses(trace: &Trace) -> Vec<u32> {
    let mut next_use = vec![NEVER; trace.requests().len()];
    let mut upcoming = vec![NEVER; trace.distinct()];
    for (at, &key) in trace.requests().iter().enumerate().rev() {
        next_use[at] = std::mem::replace(&mut upcoming[key as usize], at as u32);
    }
    next_use
}

/// Belady's rule, in a cache that may keep a part of an entry: it drops the weight that is needed
/// last, which may be what was just fetched. `is_hit` is told how much of each requested entry was
/// held.
fn drop_latest_needed(
    simulation: &Simulation<'_>,
    mut is_hit: impl FnMut(u64) -> bool,
) -> HitCount {
    let (requests, limit) = (simulation.trace.requests(), simulation.limit);
    let mut next_use = next_uses(simulation.trace).into_iter();
    // A held key is known by the position of its next use. Positions that have passed stay in
    // the heap, but below every held one, so they are never popped.
    let mut positions = BinaryHeap::new();
    let mut held = vec![0; simulation.trace.distinct()];
    let mut total = 0;
    simulation.run(|key| {
        let (found, weight) = (
            std::mem::take(&mut held[key as usize]),
            simulation.weight(key),
        );
        total -= found;
        if let Some(next) = next_use
            .next()
            .filter(|&next| next != NEVER && weight <= limit)
        {
            positions.push(next);
            held[key as usize] = weight;
            total += weight;
        }
        while total > limit
            && let Some(&last) = positions.peek()
        {
            let victim = &mut held[requests[last as usize] as usize];
            let dropped = (total - limit).min(*victim);
            *victim -= dropped;
            total -= dropped;
            if *victim == 0 {
                positions.pop();
            }
        }
        is_hit(found)
    })
}

/// The optimum where every entry weighs one, so that none is ever kept in part.
pub(super) fn belady(simulation: &Simulation<'_>) -> HitCount {
    drop_latest_needed(simulation, |found| found > 0)
}

/// A cache that may keep a part of an entry hits at least as many bytes as one that may not.
pub(super) fn most_byte_hits(simulation: &Simulation<'_>) -> u64 {
    let mut bytes = 0;
    drop_latest_needed(simulation, |found| {
        bytes += found;
        found > 0
    });
    bytes
}

/// A hit costs its entry's weight for as long as the entry waits for it. A cache that need keep its
/// limit only on average buys the cheapest hits first, and gets at least as many as a real one.
pub(super) fn most_request_hits(simulation: &Simulation<'_>) -> u64 {
    let requests = simulation.trace.requests();
    let cost = |(at, next): (usize, u32)| {
        let weight = simulation.weight(requests[at].into());
        let can_hit = next != NEVER && weight <= simulation.limit;
        can_hit.then(|| weight.saturating_mul(u64::from(next) - at as u64))
    };
    let next_use = next_uses(simulation.trace).into_iter();
    let mut costs: Vec<_> = next_use.enumerate().filter_map(cost).collect();
    costs.sort_unstable();
    let budget = u128::from(simulation.limit) * requests.len() as u128;
    let left = costs.iter().scan(budget, |left, &cost| {
        *left = left.checked_sub(cost.into())?;
        Some(())
    });
    left.count() as u64
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroUsize;

    use super::*;
    use crate::progress::Progress;
    use crate::simulate::LimitUnit;
    use crate::trace::{ReadOptions, TraceColumn};

    /// The most hits that any choice of victims gets. `held` has a bit for each key.
    fn best(keys: &[u32], held: u32, limit: u32) -> u64 {
        let Some((key, rest)) = keys.split_first() else {
            return 0;
        };
        let with_key = held | 1 << key;
        if with_key.count_ones() <= limit {
            return u64::from(with_key == held) + best(rest, with_key, limit);
        }
        let victims = (0..u32::BITS)
            .map(|bit| 1 << bit)
            .filter(|bit| with_key & bit != 0);
        victims
            .map(|victim| best(rest, with_key ^ victim, limit))
            .max()
            .unwrap()
    }

    #[test]
    fn the_optimum_equals_an_exhaustive_search() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..200 {
            let trace = Trace::from_keys("random", (0..12).map(|_| rng.u32(0..5)));
            for limit in 1..=3 {
                let size = NonZeroUsize::new(limit as usize).unwrap();
                let progress = Progress::default();
                let hits = Simulation::new(&trace, size, LimitUnit::Entries, &progress)
                    .optimum()
                    .requests;
                assert_eq!(
                    hits,
                    best(trace.requests(), 0, limit),
                    "{trace:?} at {limit}"
                );
            }
        }
    }

    /// The most that any choice of entries gains, where a hit on a key gains `gain(key)`.
    fn best_weighted(
        keys: &[u32],
        held: u32,
        fits: &dyn Fn(u32) -> bool,
        gain: &dyn Fn(u32) -> u64,
    ) -> u64 {
        let Some((&key, rest)) = keys.split_first() else {
            return 0;
        };
        let with_key = held | 1 << key;
        let choices = (0..=with_key).filter(|&kept| kept & !with_key == 0 && fits(kept));
        let later = choices.map(|kept| best_weighted(rest, kept, fits, gain));
        later.max().unwrap() + if with_key == held { gain(key) } else { 0 }
    }

    #[test]
    fn no_choice_of_entries_beats_the_bounds_in_bytes() {
        let mut rng = fastrand::Rng::with_seed(7);
        let options = ReadOptions {
            key: vec![TraceColumn::Name("key".to_owned())],
            size: Some(TraceColumn::Name("size".to_owned())),
            ..ReadOptions::default()
        };
        let (mut bounds, mut optima) = (0, 0);
        for _ in 0..100 {
            let rows: String = (0..8)
                .map(|_| rng.u32(1..5))
                .map(|it| format!("{it},{it}\n"))
                .collect();
            let trace =
                Trace::read("random", format!("key,size\n{rows}").as_bytes(), &options).unwrap();
            let (sizes, limit) = (trace.sizes().unwrap(), rng.usize(1..7));
            let fits = |kept: u32| {
                let held = sizes
                    .iter()
                    .enumerate()
                    .filter(|(key, _)| kept >> key & 1 == 1);
                held.map(|(_, size)| size).sum::<u64>() <= limit as u64
            };
            let requests = best_weighted(trace.requests(), 0, &fits, &|_| 1);
            let bytes = best_weighted(trace.requests(), 0, &fits, &|key| sizes[key as usize]);

            let (limit, progress) = (NonZeroUsize::new(limit).unwrap(), Progress::default());
            let bound = Simulation::new(&trace, limit, LimitUnit::Bytes, &progress).optimum();
            assert!(
                bound.requests >= requests && bound.bytes >= bytes,
                "{trace:?} at {limit}"
            );
            bounds += bound.requests + bound.bytes;
            optima += requests + bytes;
        }
        assert!(
            4 * bounds < 5 * optima,
            "the bounds are loose: {bounds} for {optima}"
        );
    }
}
