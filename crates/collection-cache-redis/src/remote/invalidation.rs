//! Deleting keys, so that neither a failure nor a dropped future loses the deletion.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::state::Remote;
use crate::Error;
use crate::net::{Effect, Reading, Router, is_scan_refusal, is_transient, pipelined};
use crate::target::Target;

/// Keys whose values in Redis must not survive. Dropped unfinished, it queues their deletion, so
/// that this process no longer serves them, and tries at once in the background.
pub(crate) struct Invalidation {
    remote: Arc<Remote>,
    targets: Vec<Target>,
}

impl Invalidation {
    pub fn new(remote: &Arc<Remote>, targets: Vec<Target>) -> Self {
        targets.iter().for_each(|target| remote.forget(target));
        Self {
            remote: Arc::clone(remote),
            targets,
        }
    }

    pub async fn run(mut self) -> Result<(), Error> {
        let results = pipelined(self.targets.clone(), |target| async {
            // The caller has asked for this deletion, so it goes ahead even without a turn.
            let _turn = self.remote.wait_for_turn(&target).await;
            let result = self.remote.delete(&target).await;
            (target, result)
        })
        .await;
        let (mut failed, mut cause) = (Vec::new(), None);
        for (target, result) in results {
            if let Err(error) = result {
                failed.push(target);
                cause = cause.filter(is_transient).or(Some(error));
            }
        }
        self.targets = failed;
        match cause {
            None => Ok(()),
            Some(cause) if is_scan_refusal(&cause) => {
                self.cancel();
                Err(cause)
            }
            Some(cause) => Err(self.retry_later(cause)),
        }
    }

    /// Nothing needs deleting after all.
    pub(super) fn cancel(mut self) {
        self.targets.clear();
    }

    /// Queues the deletions, and says so.
    pub(super) fn retry_later(mut self, cause: Error) -> Error {
        let mut all_queued = true;
        for target in std::mem::take(&mut self.targets) {
            self.queue(&target);
            all_queued &= self.remote.pending.note_failure(&target, &cause);
        }
        match all_queued {
            true => Error::InvalidationPending(Box::new(cause)),
            false => Error::InvalidationDropped(Box::new(cause)),
        }
    }

    fn queue(&self, target: &Target) {
        // In this order, a read either finds the key pending or has its ticket revoked.
        self.remote.pending.add(target);
        self.remote.forget(target);
    }
}

impl Drop for Invalidation {
    fn drop(&mut self) {
        if !self.targets.is_empty() {
            self.targets.iter().for_each(|target| self.queue(target));
            let (remote, targets) = (Arc::clone(&self.remote), std::mem::take(&mut self.targets));
            (self.remote.runtime).spawn(async move { remote.delete_pending(targets).await });
        }
    }
}

impl Remote {
    /// Deletes `key` first if it is pending by name. Under a pending prefix it may still be stale.
    pub(super) async fn settle(self: &Arc<Self>, key: &str) -> Result<(), Error> {
        if self.pending.covers(key) {
            let target = Target::Key(key.to_owned());
            self.retry_in_task(target).boxed().await?;
        }
        Ok(())
    }

    /// A caller that took the turn itself and was then parked would keep it from all the others.
    async fn retry_in_task(self: &Arc<Self>, target: Target) -> Result<(), Error> {
        let remote = Arc::clone(self);
        let task = (self.runtime).spawn(async move { remote.retry(&target).await });
        // That runtime may be idle or gone. The turn and the deletion have one `timeout` each.
        let limit = self.settings.timeout.saturating_mul(2);
        match timeout(limit, AbortOnDropHandle::new(task)).await {
            Ok(Ok(result)) => result,
            _ => Err(Error::Unavailable("a pending deletion did not end".into())),
        }
    }

    /// A target that is settled before its turn may hold a newer value, and is left alone.
    async fn retry(&self, target: &Target) -> Result<(), Error> {
        match self.wait_for_turn(target).await? {
            Some(_turn) => self.delete(target).await,
            None => Ok(()),
        }
    }

    /// Returns `None` if `target` is not pending, or has been settled meanwhile.
    async fn wait_for_turn(&self, target: &Target) -> Result<Option<OwnedMutexGuard<()>>, Error> {
        let Some(turn) = self.pending.turn(target) else {
            return Ok(None);
        };
        let held = timeout(self.settings.timeout, Arc::clone(&turn).lock_owned()).await;
        let held = held.map_err(|_| Error::Unavailable("a deletion is still under way".into()))?;
        let is_current = (self.pending.turn(target)).is_some_and(|it| Arc::ptr_eq(&it, &turn));
        Ok(is_current.then_some(held))
    }

    /// Returns the targets that failed.
    pub(super) async fn delete_pending(&self, mut targets: Vec<Target>) -> Vec<Target> {
        // Prefixes go last, because their scans can take long.
        targets.sort_by_key(|target| matches!(target, Target::Prefix(_)));
        let failed = pipelined(targets, |target| async move {
            let error = self.retry(&target).await.err()?;
            if is_scan_refusal(&error) {
                tracing::error!(?target, %error, "gave up a pending invalidation");
                self.pending.give_up(&target);
                return None;
            }
            self.pending.note_failure(&target, &error);
            Some(target)
        });
        failed.await.into_iter().flatten().collect()
    }

    async fn delete(&self, target: &Target) -> Result<(), Error> {
        let (sent, delete) = (self.pending.now(), |key: &[u8]| Router::on_key("DEL", key));
        match target {
            Target::Key(key) => {
                (self.call(key, Effect::Overwrite(key), Reading::Nothing, delete)).await?;
            }
            Target::Prefix(prefix) => self.delete_prefix(prefix).boxed().await?,
        }
        // Redis's own notice may come after the reply, and the caller must not get ahead of it.
        self.forget(target);
        self.pending.settled(target, sent);
        Ok(())
    }
}
