//! The slots that entries get in a compaction: the same order, with no gaps.
//!
//! It takes two bits a slot, so it stays in the processor's cache while the entries stream past.

use std::iter;

const WIDTH: usize = u64::BITS as usize;

/// A run of [`WIDTH`] old slots.
#[derive(Clone, Copy)]
struct Run {
    /// One bit for each slot that is full.
    full: u64,
    /// The number of full slots before the run.
    before: u32,
}

pub(crate) struct Renumbering {
    runs: Vec<Run>,
    len: u32,
    old_len: usize,
}

impl Renumbering {
    pub(super) fn new<T>(slots: &[T], is_full: impl Fn(&T) -> bool) -> Self {
        let mut len = 0;
        let run = |slots: &[T]| {
            let bits = slots.iter().rev().map(|slot| u64::from(is_full(slot)));
            let (full, before) = (bits.fold(0, |all, bit| all << 1 | bit), len);
            len += full.count_ones();
            Run { full, before }
        };
        let runs = slots.chunks(WIDTH).map(run).collect();
        let old_len = slots.len();
        Self { runs, len, old_len }
    }

    /// The number of entries.
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    /// The number of old slots, full or not.
    pub(super) fn old_len(&self) -> usize {
        self.old_len
    }

    #[inline]
    pub(super) fn new_slot(&self, old: u32) -> u32 {
        let Run { full, before } = self.runs[old as usize / WIDTH];
        before + (full & ((1 << (old as usize % WIDTH)) - 1)).count_ones()
    }

    /// The entries' old slots, in the order of their new ones.
    pub(crate) fn old_slots(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.runs).flat_map(|(number, run)| {
            let mut left = run.full;
            iter::from_fn(move || {
                let bit = (left != 0).then(|| left.trailing_zeros())?;
                left &= left - 1;
                Some(number * WIDTH as u32 + bit)
            })
        })
    }

    /// A copy of what is kept by old slot, by new slot. A column that is not in use stays empty.
    pub(crate) fn apply<T: Copy>(&self, column: &[T]) -> Vec<T> {
        if column.is_empty() {
            return Vec::new();
        }
        let mut packed = Vec::with_capacity(self.len());
        (self.old_slots()).for_each(|old| packed.push(column[old as usize]));
        packed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_closes_the_gaps_and_keeps_the_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (slots, percent_full) in [(0, 0), (63, 50), (64, 100), (65, 100), (500, 2), (500, 60)] {
            let is_full = Vec::from_iter((0..slots).map(|_| rng.u8(..100) < percent_full));
            let full = Vec::from_iter((0..slots).filter(|&it| is_full[it as usize]));
            let renumbering = Renumbering::new(&is_full, |&it| it);
            assert_eq!(renumbering.len(), full.len());
            assert_eq!(renumbering.apply(&Vec::from_iter(0..slots)), full);
            let new_slots = full.iter().map(|&old| renumbering.new_slot(old));
            assert!(new_slots.eq(0..full.len() as u32));
        }
    }
}
