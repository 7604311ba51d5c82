//! The series of pools. They have no label, and the pools of a process add up.

use crate::metrics::Figure::{Gauge, Ratio};
use crate::metrics::{Figures, Sample};

#[derive(Default, PartialEq)]
pub(super) struct PoolFigures {
    pub(super) caches: u64,
    pub(super) limit: u64,
    pub(super) weight: u64,
    /// The nanoseconds of fetching that the recent traffic needs.
    pub(super) fetching: u64,
    pub(super) saved_if_doubled: u64,
}

impl Figures for PoolFigures {
    #[rustfmt::skip]
    fn samples(&self) -> Vec<Sample> {
        vec![
            Sample::new("cache_pool_caches", Gauge(self.caches), "Caches that are in a pool."),
            Sample::new("cache_pool_weight", Gauge(self.weight), "The total weight of the pool's caches."),
            Sample::new("cache_pool_weight_limit", Gauge(self.limit), "The most weight that the pool allows."),
            Sample::new("cache_pool_doubling_savings_ratio", Ratio(self.saved_if_doubled, self.fetching), "The estimated share of fetch time that a pool twice the size would save."),
        ]
    }
}
