//! Seeded synthetic traffic.

use std::iter::repeat_with;

use fastrand::Rng;

use crate::trace::Trace;

/// Draws ranks from `0..keys`, where rank `r` has a weight of `1 / (r + 1)^0.99`.
#[derive(Debug)]
pub struct Zipf {
    cumulative: Vec<f64>,
    rng: Rng,
}

impl Zipf {
    /// The same `keys` always give the same stream.
    pub fn new(keys: u32) -> Self {
        let cumulative = (1..=keys).scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-0.99);
            Some(*sum)
        });
        Self {
            cumulative: cumulative.collect(),
            rng: Rng::with_seed(1),
        }
    }

    /// The next rank.
    pub fn draw(&mut self) -> u32 {
        let point = self.rng.f64() * self.cumulative[self.cumulative.len() - 1];
        self.cumulative.partition_point(|&sum| sum < point) as u32
    }
}

const KEYS: u32 = 20_000;
const REQUESTS: u32 = 200_000;

/// A few keys are popular and most are rare.
pub fn zipf() -> Trace {
    let mut zipf = Zipf::new(KEYS);
    Trace::from_keys("zipf", repeat_with(|| zipf.draw()).take(REQUESTS as usize))
}

/// Zipf traffic in which the last 5,000 of every 20,000 requests are for keys used only once.
pub fn scan() -> Trace {
    let mut zipf = Zipf::new(KEYS);
    let key = |at| {
        if at % 20_000 < 15_000 {
            zipf.draw()
        } else {
            KEYS + at
        }
    };
    Trace::from_keys("scan", (0..REQUESTS).map(key))
}

/// The same 5,000 keys in the same order, again and again.
pub fn looping() -> Trace {
    Trace::from_keys("loop", (0..REQUESTS).map(|at| at % 5_000))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_draws_each_rank_by_its_weight() {
        let mut zipf = Zipf::new(3);
        let mut counts = [0.0; 3];
        (0..100_000).for_each(|_| counts[zipf.draw() as usize] += 1e-5);
        for (share, expected) in counts.into_iter().zip([0.5433, 0.2736, 0.1831]) {
            assert!(f64::abs(share - expected) < 0.01, "{counts:?}");
        }
    }
}
