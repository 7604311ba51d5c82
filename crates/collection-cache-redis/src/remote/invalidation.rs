//! Deleting keys, so that neither a failure nor a dropped future loses the deletion.

use std::sync::{Arc, Weak};

use tokio::sync::Notify;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Duration, sleep};

use super::pending::Stamp;
use super::state::Remote;
use super::target::Target;
use crate::Error;
use crate::net::{Router, pipelined};

const RECOVERY_PAUSE: Duration = Duration::from_secs(1);

/// Keys whose values in Redis must not survive. Dropped unfinished, it queues their deletion, so
/// that this process no longer serves them, and tries at once in the background.
pub(crate) struct Invalidation<'a> {
    remote: &'a Arc<Remote>,
    targets: Vec<Target>,
    began: Stamp,
}

impl<'a> Invalidation<'a> {
    pub fn new(remote: &'a Arc<Remote>, targets: Vec<Target>) -> Self {
        targets.iter().for_each(|target| remote.forget(target));
        Self {
            remote,
            targets,
            began: remote.pending.now(),
        }
    }

    pub async fn run(mut self) -> Result<(), Error> {
        let results = pipelined(self.targets.clone(), |target| async {
            let result = self.remote.delete(&target).await;
            (target, result)
        })
        .await;
        let (mut failed, mut cause) = (Vec::new(), None);
        for (target, result) in results {
            if let Err(error) = result {
                failed.push(target);
                cause = Some(error);
            }
        }
        self.targets = failed;
        cause.map_or(Ok(()), |cause| Err(self.retry_later(cause)))
    }

    /// A write has replaced the old values.
    pub(super) fn overwritten(mut self) {
        for target in self.targets.drain(..) {
            self.remote.pending.settled(&target, self.began);
        }
    }

    /// Nothing needs deleting after all.
    pub(super) fn cancel(mut self) {
        self.targets.clear();
    }

    /// Queues the deletions, and says so.
    pub(super) fn retry_later(mut self, cause: Error) -> Error {
        let all_queued = self.queue();
        self.targets.clear();
        match all_queued {
            true => Error::InvalidationPending(Box::new(cause)),
            false => Error::InvalidationDropped(Box::new(cause)),
        }
    }

    fn queue(&self) -> bool {
        let mut all_queued = true;
        for target in &self.targets {
            // In this order, a read either finds the key pending or has its ticket revoked.
            all_queued &= self.remote.pending.add(target);
            self.remote.forget(target);
        }
        all_queued
    }
}

impl Drop for Invalidation<'_> {
    fn drop(&mut self) {
        if !self.targets.is_empty() {
            self.queue();
            let (remote, targets) = (Arc::clone(self.remote), std::mem::take(&mut self.targets));
            self.remote
                .runtime
                .spawn(async move { remote.delete_pending(targets).await });
        }
    }
}

impl Remote {
    /// Deletes `key` first if its invalidation is pending, so that it may be read.
    pub(super) async fn settle(&self, key: &str) -> Result<(), Error> {
        if self.pending.covers(key) {
            Box::pin(self.delete(&Target::Key(key.to_owned()))).await?;
        }
        Ok(())
    }

    /// Returns the targets that failed. One that is settled before its turn may hold a newer value,
    /// and is left alone.
    async fn delete_pending(&self, targets: Vec<Target>) -> Vec<Target> {
        let failed = pipelined(targets, |target| async move {
            let failed = self.pending.holds(&target) && self.delete(&target).await.is_err();
            failed.then_some(target)
        });
        failed.await.into_iter().flatten().collect()
    }

    async fn delete(&self, target: &Target) -> Result<(), Error> {
        let sent = self.pending.now();
        match target {
            Target::Key(key) => self.delete_key(&self.redis_key(key)).await?,
            Target::Prefix(prefix) => Box::pin(self.delete_prefix(prefix)).await?,
        }
        // Redis's own notice may come after the reply, and the caller must not get ahead of it.
        self.forget(target);
        self.pending.settled(target, sent);
        Ok(())
    }

    async fn delete_key(&self, key: &[u8]) -> Result<(), Error> {
        self.router
            .call(key, Router::on_key("DEL", key), false)
            .await
            .map(drop)
    }

    async fn delete_prefix(&self, prefix: &str) -> Result<(), Error> {
        let mut pattern = String::new();
        for c in self.settings.key_prefix.chars().chain(prefix.chars()) {
            if matches!(c, '*' | '?' | '[' | ']' | '\\') {
                pattern.push('\\');
            }
            pattern.push(c);
        }
        pattern.push('*');
        for node in self.router.primaries().await? {
            let mut cursor = 0;
            loop {
                let (next, keys) = self.router.scan(&node, &pattern, cursor).await?;
                let deleted = pipelined(keys, |key| async move { self.delete_key(&key).await });
                deleted.await.into_iter().collect::<Result<(), _>>()?;
                if next == 0 {
                    break;
                }
                cursor = next;
            }
        }
        Ok(())
    }
}

/// Tries each pending deletion when it falls due, and all of them when Redis comes back. Ends with
/// the cache, whose wheel closes the channel.
pub(super) async fn retry(
    remote: Weak<Remote>,
    mut due: Receiver<(Target, ())>,
    recovered: Arc<Notify>,
) {
    loop {
        let mut batch = Vec::new();
        let scheduled = tokio::select! {
            _ = due.recv_many(&mut batch, usize::MAX) => true,
            () = recovered.notified() => false,
        };
        let Some(remote) = remote.upgrade() else {
            return;
        };
        if scheduled {
            let sent = remote.pending.now();
            let targets = batch.into_iter().map(|(target, ())| target).collect();
            for target in remote.delete_pending(targets).await {
                remote.pending.postpone(&target, sent);
            }
        } else {
            let failed = remote.delete_pending(remote.pending.all()).await;
            drop(remote);
            if !failed.is_empty() {
                // The deletion itself may end the connection, and each new one would repeat it.
                sleep(RECOVERY_PAUSE).await;
            }
        }
    }
}
