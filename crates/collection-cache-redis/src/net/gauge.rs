//! Keeps the count of primaries that are down, on which `redis_up` rests.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::stats::Counters;

/// Counts as down from its creation until it is dropped, except while an [`UpGuard`] lives. A task
/// holds the guard, so the count is right again if the task goes with its runtime.
pub(super) struct DownGauge(GaugeHandle);

#[derive(Clone)]
pub(super) struct GaugeHandle {
    counters: Arc<Counters>,
    /// How many guards there are. The owner's drop adds one for good.
    guards: Arc<Mutex<usize>>,
}

pub(super) struct UpGuard(GaugeHandle);

impl DownGauge {
    pub fn new(counters: &Arc<Counters>) -> Self {
        counters.nodes_down.add(1);
        Self(GaugeHandle {
            counters: Arc::clone(counters),
            guards: Arc::default(),
        })
    }

    pub fn handle(&self) -> GaugeHandle {
        self.0.clone()
    }
}

impl GaugeHandle {
    pub fn up(&self) -> UpGuard {
        self.add_guard();
        UpGuard(self.clone())
    }

    fn add_guard(&self) {
        let mut guards = self.guards.lock();
        self.counters.nodes_down.sub((*guards == 0).into());
        *guards += 1;
    }
}

impl Drop for DownGauge {
    fn drop(&mut self) {
        self.0.add_guard();
    }
}

impl Drop for UpGuard {
    fn drop(&mut self) {
        let mut guards = self.0.guards.lock();
        *guards -= 1;
        self.0.counters.nodes_down.add((*guards == 0).into());
    }
}
