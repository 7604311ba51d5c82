//! What all connections of a cache share.

use std::sync::Arc;

use timing_wheel::Clock;
use tokio::sync::Notify;

use super::recent::LostWrites;
use super::tracking::{LinkDeadline, TrackingDeadline};
use crate::settings::Settings;
use crate::stats::Counters;

/// Is told when a key that was read has changed in Redis.
pub(crate) trait ChangeListener: Send + Sync {
    fn key_changed(&self, key: &[u8]);
    /// Any key may have changed, or may change without a notice from now on.
    fn anything_changed(&self);
    fn tracking_deadline(&self) -> &TrackingDeadline;
}

pub(crate) struct NetContext {
    pub settings: Settings,
    pub listener: Option<Arc<dyn ChangeListener>>,
    /// Is told of the writes that a failover or a restart may have undone, before any call is sent to
    /// the server that has taken over.
    pub writes_lost: Box<dyn Fn(LostWrites) + Send + Sync>,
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

    /// The link has answered what was sent at `time`, and counts as silent unless it soon does again.
    pub(super) fn heard_at(&self, time: u64) -> Option<LinkDeadline<'_>> {
        let deadline = time + Clock::nanos(self.settings.heartbeat + self.settings.timeout);
        Some(self.tracker()?.tracking_deadline().add(deadline))
    }
}
