//! What all connections of a cache share.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::tracking::{CLOCK, TrackingDeadline};
use crate::stats::Counters;

/// Is told when a key that was read has changed in Redis.
pub(crate) trait ChangeListener: Send + Sync {
    fn key_changed(&self, key: &[u8]);
    /// Any key may have changed, or may change without a notice from now on.
    fn anything_changed(&self);
    fn tracking_deadline(&self) -> &TrackingDeadline;
}

pub(crate) struct NetContext {
    pub timeout: Duration,
    pub heartbeat: Duration,
    pub listener: Option<Arc<dyn ChangeListener>>,
    pub counters: Arc<Counters>,
    /// This is signalled when a call that has failed may now succeed.
    pub recovered: Arc<Notify>,
}

impl NetContext {
    /// The listener, if Redis is to send it notices.
    pub(super) fn tracker(&self) -> Option<&Arc<dyn ChangeListener>> {
        self.listener
            .as_ref()
            .filter(|_| self.counters.uses_tracking)
    }

    /// The time at which a link that answers now will count as silent, unless it answers again.
    pub(super) fn next_tracking_deadline(&self) -> u64 {
        CLOCK.after(self.heartbeat + self.timeout)
    }
}
