//! The local tier: copies of values in Redis, each dropped when its key changes.
//!
//! A reply may be out of date by the time that it is decoded. So whoever wants to keep one takes a
//! [`Ticket`] before sending the command. The ticket counts the changes to its key, and the copy is
//! stored under the lock that changes take, only if the count is as expected.
//!
//! For a read that count is zero. For a write it is one: the write scripts read the key before and
//! after they change it, so Redis sends exactly one notice of the write itself, ahead of the reply
//! to the `PTTL` that follows, and goes on tracking the key.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use collection_cache::Cache;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::decoded::{Decoded, typed};
use crate::net::{ChangeListener, Expiry, TrackingDeadline};
use crate::settings::Settings;
use crate::stats::Counters;
use crate::{Cacheable, Error};

const SHARDS: usize = 16;
/// Adding this to a count of changes makes it higher than any ticket expects.
const TOO_MANY: u64 = 2;

pub(crate) struct LocalTier {
    /// Each copy with whether it is due for a refresh. One that is not expires when it would be, and
    /// the next read brings it back as due. So a hit reads no clock for that.
    copies: Cache<String, (Decoded, bool)>,
    /// The keys that have tickets out, by hash. A collision only costs a copy.
    watched: [Mutex<HashMap<u64, ChangeCount>>; SHARDS],
    hasher: RandomState,
    tracking_deadline: TrackingDeadline,
    settings: Settings,
    counters: Arc<Counters>,
}

#[derive(Default)]
struct ChangeCount {
    tickets: usize,
    changes: u64,
}

pub(super) struct Ticket<'a> {
    local_tier: &'a LocalTier,
    key: &'a str,
    hash: u64,
    changes: u64,
}

impl LocalTier {
    pub(super) fn new(settings: &Settings, counters: &Arc<Counters>) -> Result<Self, Error> {
        Ok(Self {
            copies: settings.local_tier().build().map_err(Error::config)?,
            watched: Default::default(),
            hasher: RandomState::default(),
            tracking_deadline: TrackingDeadline::new(),
            settings: settings.clone(),
            counters: Arc::clone(counters),
        })
    }

    /// Returns `Some(None)` for a not-found marker, and `None` if there is no copy of type `T`.
    /// A copy that is due is passed over if the caller `would_refresh` it.
    pub fn get<T: Cacheable>(
        &self,
        key: &str,
        would_refresh: impl FnOnce() -> bool,
    ) -> Option<Option<T>> {
        if self.tracking_deadline.is_overdue() {
            return None;
        }
        let (value, is_due) = self.copies.get(key)?;
        if is_due && would_refresh() {
            return None;
        }
        let hit = typed(&value)?;
        self.counters.local_hits.add(1);
        Some(hit)
    }

    pub(super) fn peek(&self, key: &str) -> Option<Decoded> {
        if self.tracking_deadline.is_overdue() {
            return None;
        }
        Some(self.copies.peek(key)?.0)
    }

    pub(super) fn ticket<'a>(&'a self, key: &'a str) -> Ticket<'a> {
        let hash = self.hasher.hash_one(key);
        let mut watched = self.shard(hash).lock();
        let watch = watched.entry(hash).or_default();
        watch.tickets += 1;
        Ticket {
            local_tier: self,
            key,
            hash,
            changes: watch.changes,
        }
    }

    /// Whether a copy of `key` may be on its way.
    pub(super) fn has_ticket(&self, key: &str) -> bool {
        let hash = self.hasher.hash_one(key);
        self.shard(hash).lock().contains_key(&hash)
    }

    /// Drops the copy of a key, and counts a change on its tickets.
    pub fn revoke(&self, key: &str) {
        let hash = self.hasher.hash_one(key);
        if let Some(watch) = self.shard(hash).lock().get_mut(&hash) {
            watch.changes += 1;
        }
        self.copies.remove(key);
    }

    pub(super) fn revoke_prefix(&self, prefix: &str) {
        self.revoke_tickets();
        self.copies.retain_keys(|key| !key.starts_with(prefix));
    }

    pub fn revoke_all(&self) {
        self.revoke_tickets();
        self.copies.clear();
    }

    fn revoke_tickets(&self) {
        for shard in &self.watched {
            shard
                .lock()
                .values_mut()
                .for_each(|watch| watch.changes += TOO_MANY);
        }
    }

    fn shard(&self, hash: u64) -> &Mutex<HashMap<u64, ChangeCount>> {
        &self.watched[hash as usize % SHARDS]
    }
}

impl ChangeListener for LocalTier {
    fn key_changed(&self, key: &[u8]) {
        self.counters.invalidations.add(1);
        let key = key.strip_prefix(self.settings.key_prefix.as_bytes());
        if let Some(key) = key.and_then(|key| str::from_utf8(key).ok()) {
            self.revoke(key);
        }
    }

    fn anything_changed(&self) {
        self.revoke_all();
    }

    fn tracking_deadline(&self) -> &TrackingDeadline {
        &self.tracking_deadline
    }
}

impl Ticket<'_> {
    /// Keeps what was read, unless the key has changed.
    pub fn keep_read(self, value: Decoded, expiry: Expiry) {
        let watched = self.local_tier.shard(self.hash).lock();
        let _replaced =
            (watched[&self.hash].changes == self.changes).then(|| self.insert(value, expiry));
        drop(watched);
    }

    /// Keeps what was written, unless another change has come too. Either way the older copy goes,
    /// and so do the older reads.
    pub fn keep_written(self, value: Decoded, expiry: Option<Expiry>) {
        let own_notices = u64::from(self.local_tier.counters.uses_tracking);
        let mut watched = self.local_tier.shard(self.hash).lock();
        let watch = watched.entry(self.hash).or_default();
        let undisturbed = watch.changes == self.changes + own_notices;
        watch.changes += 1;
        let _replaced = match expiry {
            Some(expiry) if undisturbed => self.insert(value, expiry),
            _ => self.local_tier.copies.remove(self.key),
        };
        drop(watched);
    }

    fn insert(&self, value: Decoded, expiry: Expiry) -> Option<(Decoded, bool)> {
        let (tier, mut ttl) = (self.local_tier, expiry.remaining());
        let due_in = value.as_ref().map_or(ttl, |_| tier.settings.due_in(ttl));
        if !due_in.is_zero() {
            ttl = ttl.min(due_in);
        }
        let ttl = ttl.min(tier.settings.untracked_ttl.unwrap_or(Duration::MAX));
        (tier.copies).insert_with_ttl(self.key.to_owned(), (value, due_in.is_zero()), ttl)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut watched = self.local_tier.shard(self.hash).lock();
        let watch = watched.entry(self.hash).or_default();
        watch.tickets -= 1;
        if watch.tickets == 0 {
            watched.remove(&self.hash);
        }
    }
}
