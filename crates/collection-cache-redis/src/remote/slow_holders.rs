//! Bounds the time that a take inside a fetch waits for the lease of another cache.
//!
//! No process can see a circle that passes through another. But every such circle has a take that is
//! inside a fetch and waits for another's lease. That take gives up after `lease_ttl`, by when the
//! lease of a holder that died has lapsed.

use std::time::Duration;

use collection_cache::__private::LoadId;
use foldhash::HashMap;
use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A holder that has been forgotten costs one more wait.
const REMEMBERED: usize = 1024;

/// The holders that have outlasted a wait. Without this, a fetch that takes the keys of another's
/// batch one by one would wait anew for each.
pub(super) struct SlowHolders(Mutex<LruCache<LoadId, ()>>);

/// Until when one take waits for each holder that it has met.
#[derive(Default)]
pub(super) struct Deadlines(Mutex<HashMap<LoadId, Instant>>);

impl SlowHolders {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }

    /// Until when a take waits for `holder`, or `None` if it waits no longer.
    pub fn deadline(&self, holder: LoadId, take: &Deadlines, limit: Duration) -> Option<Instant> {
        let now = Instant::now();
        let deadline = *take.0.lock().entry(holder).or_insert(now + limit);
        let mut slow = self.0.lock();
        if deadline <= now {
            slow.insert(holder, ());
        }
        slow.get(&holder).is_none().then_some(deadline)
    }
}
