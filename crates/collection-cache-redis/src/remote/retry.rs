//! Retries the pending invalidations: on their schedule, when Redis recovers, and for a shutdown.

use std::iter;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use futures_util::future::join_all;
use timing_wheel::Expired;
use tokio::sync::Notify;
use tokio::time::{Duration, Instant, sleep, sleep_until, timeout};

use super::state::Remote;
use crate::Error;
use crate::target::Target;

/// The time between two probes while Redis fails deletions for a cause that passes by itself, such
/// as `CLUSTERDOWN`. Nothing announces the end of those.
const PROBE_PAUSE: Duration = Duration::from_millis(500);
/// How many keys of each primary a probe tries.
const PROBE_KEYS: usize = 4;
const RECOVERY_PAUSE: Duration = Duration::from_secs(1);
const FLUSH_PAUSE: Duration = Duration::from_millis(50);

/// Ends with the cache, whose wheel closes the channel.
pub(super) async fn run(
    remote: Weak<Remote>,
    mut due: Expired<Target, ()>,
    recovered: Arc<Notify>,
    transient_failure: Arc<Notify>,
) {
    let mut next_probe = None;
    loop {
        tokio::select! {
            first = due.recv() => {
                let Some(remote) = remote.upgrade() else { return };
                let sent = remote.pending.now();
                let batch = first.into_iter().chain(iter::from_fn(|| due.try_recv().ok()));
                let targets = batch.map(|(target, ())| target).collect();
                for target in remote.delete_pending(targets).await {
                    remote.pending.postpone(&target, sent);
                }
            }
            () = recovered.notified() => {
                let Some(remote) = remote.upgrade() else { return };
                let failed = remote.delete_pending(remote.pending.all()).await;
                drop(remote);
                if !failed.is_empty() {
                    // The deletion itself may end the connection, and each new one would repeat it.
                    sleep(RECOVERY_PAUSE).await;
                }
            }
            () = transient_failure.notified(), if next_probe.is_none() => {
                next_probe = Some(Instant::now() + PROBE_PAUSE);
            }
            () = sleep_until(next_probe.unwrap_or_else(Instant::now)), if next_probe.is_some() => {
                let Some(remote) = remote.upgrade() else { return };
                // A deletion that fails here signals again, and so does a primary that reconnects.
                next_probe = None;
                remote.probe(remote.pending.transient()).await;
            }
        }
    }
}

impl Remote {
    /// Tries a few keys of each primary that is connected, and the rest if any of those succeeds.
    /// A server that is in trouble therefore does not get the whole queue again and again.
    async fn probe(&self, targets: Vec<Target>) {
        let (mut by_primary, mut prefixes) = (HashMap::<_, Vec<_>>::default(), Vec::new());
        for target in targets {
            match &target {
                Target::Key(key) => {
                    if let Some(primary) = self.router.connected_owner(&self.redis_key(key)) {
                        by_primary.entry(primary).or_default().push(target);
                    }
                }
                Target::Prefix(_) => prefixes.push(target),
            }
        }
        let probes = by_primary.into_values().map(async |mut keys| {
            fastrand::shuffle(&mut keys);
            let sample = keys.split_off(keys.len().saturating_sub(PROBE_KEYS));
            let tried = sample.len();
            if self.delete_pending(sample).await.len() < tried {
                self.delete_pending(keys).await;
            }
        });
        join_all(probes).await;
        // While a primary is down, a scan cannot finish, and would only load the others.
        if self.counters.is_all_up() {
            self.delete_pending(prefixes).await;
        }
    }

    /// Retries what is pending until nothing is, or `limit` has passed.
    pub async fn flush(&self, limit: Duration) -> Result<(), Error> {
        let is_pending = || self.counters.pending_invalidations.get() > 0;
        let retries = async {
            while is_pending() {
                self.probe(self.pending.all()).await;
                if is_pending() {
                    sleep(FLUSH_PAUSE).await;
                }
            }
        };
        let _ = timeout(limit, retries).await;
        self.pending.left_over().map_or(Ok(()), Err)
    }
}
