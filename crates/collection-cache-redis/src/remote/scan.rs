//! Deletes the keys that a scan of every primary finds.

use futures_util::future::join_all;

use super::state::Remote;
use crate::Error;
use crate::net::{Effect, Primary, Router, is_scan_refusal, pipelined};
use crate::target::Target;

/// Which keys to delete.
#[derive(Clone, Copy)]
pub(super) enum Selection<'a> {
    Prefix(&'a str),
    /// The keys whose invalidation is pending under their fingerprint.
    Fingerprinted,
}

impl<'a> Selection<'a> {
    fn prefix(self) -> Option<&'a str> {
        match self {
            Self::Prefix(prefix) => Some(prefix),
            Self::Fingerprinted => None,
        }
    }
}

impl Remote {
    /// A primary that fails does not keep the others from being cleared.
    pub(super) async fn scan_and_delete(&self, selection: Selection<'_>) -> Result<(), Error> {
        let start = [&self.settings.key_prefix, selection.prefix().unwrap_or("")].concat();
        let (primaries, complete) = self.router.primaries(&start).await;
        let pattern = pattern(&start);
        let scans = primaries
            .iter()
            .map(|node| self.scan_one(node, &pattern, selection));
        let results = join_all(scans).await.into_iter().chain([complete]);
        // An error that is worth a retry wins over a refusal, which ends the retries.
        let error = results.filter_map(Result::err).min_by_key(is_scan_refusal);
        error.map_or(Ok(()), Err)
    }

    async fn scan_one(
        &self,
        node: &Primary,
        pattern: &str,
        selection: Selection<'_>,
    ) -> Result<(), Error> {
        let (prefix, mut cursor) = (selection.prefix(), 0);
        loop {
            let (next, keys) = self.router.scan(node, pattern, cursor, prefix).await?;
            let deleted = pipelined(keys, |key| async move {
                self.delete_found(&key, selection).await
            });
            deleted.await.into_iter().collect::<Result<(), _>>()?;
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }

    async fn delete_found(&self, redis_key: &[u8], selection: Selection<'_>) -> Result<(), Error> {
        if let Selection::Prefix(_) = selection {
            // The prefix is remembered for a failover, so its keys need not be.
            let delete = Router::on_key("DEL", redis_key);
            let deleted = self
                .router
                .call(redis_key, delete, Effect::OtherWrite, false);
            return deleted.await.map(drop);
        }
        let key = redis_key.strip_prefix(self.settings.key_prefix.as_bytes());
        match key.and_then(|key| str::from_utf8(key).ok()) {
            Some(key) if self.pending.has_fingerprint_of(key) => {
                let sent = self.pending.now();
                self.delete_in_redis(key).await?;
                self.note_deleted(&Target::Key(key.to_owned()), sent);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

/// The pattern for the keys that start with this text.
fn pattern(prefix: &str) -> String {
    let mut pattern = String::new();
    for c in prefix.chars() {
        if matches!(c, '*' | '?' | '[' | ']' | '\\') {
            pattern.push('\\');
        }
        pattern.push(c);
    }
    pattern + "*"
}
