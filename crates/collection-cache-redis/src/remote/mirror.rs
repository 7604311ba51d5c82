//! The local tier as a mirror of Redis.
//!
//! A reply may be out of date by the time that it is decoded. So whoever wants to keep one takes a
//! [`Ticket`] before sending the command. The ticket counts the changes to its key, and the copy is
//! stored under the lock that changes take, only if the count is as expected.
//!
//! For a read that count is zero. For a write it is one: the write scripts read the key before and
//! after they change it, so Redis sends exactly one notice of the write itself, ahead of the reply
//! to the `PTTL` that follows, and goes on tracking the key.

use std::any::Any;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use collection_cache::Cache;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::net::{Expiry, Hearing, Listener};
use crate::settings::Settings;
use crate::stats::Counters;
use crate::{Cacheable, Error};

const SHARDS: usize = 16;
/// More changes than any ticket expects.
const TOO_MANY: u64 = 2;

/// A value of any type, or `None` for "not found".
pub(crate) type Decoded = Option<Arc<dyn Any + Send + Sync>>;

pub(crate) fn decoded<T: Cacheable>(value: Option<&T>) -> Decoded {
    value.map(|value| Arc::new(value.clone()) as _)
}

/// `None` if the value is of another type.
pub(super) fn typed<T: Cacheable>(value: &Decoded) -> Option<Option<T>> {
    match value {
        Some(value) => value.downcast_ref().cloned().map(Some),
        None => Some(None),
    }
}

pub(crate) struct Mirror {
    copies: Cache<String, Decoded>,
    /// The keys that have tickets out, by hash. A collision only costs a copy.
    watched: [Mutex<HashMap<u64, Watch>>; SHARDS],
    hasher: RandomState,
    hearing: Hearing,
    key_prefix: String,
    /// Set where Redis does not track the copies.
    untracked_ttl: Option<Duration>,
    counters: Arc<Counters>,
}

#[derive(Default)]
struct Watch {
    tickets: usize,
    changes: u64,
}

pub(super) struct Ticket<'a> {
    mirror: &'a Mirror,
    key: &'a str,
    hash: u64,
    changes: u64,
}

impl Mirror {
    pub(super) fn new(settings: &Settings, counters: &Arc<Counters>) -> Result<Self, Error> {
        Ok(Self {
            copies: settings
                .local_tier()
                .build()
                .map_err(|e| Error::Config(e.to_string()))?,
            watched: Default::default(),
            hasher: RandomState::default(),
            hearing: Hearing::new(),
            key_prefix: settings.key_prefix.clone(),
            untracked_ttl: settings.untracked_ttl,
            counters: Arc::clone(counters),
        })
    }

    /// A hit, which may be a not-found marker. A copy of another type is no hit.
    pub fn get<T: Cacheable>(&self, key: &str) -> Option<Option<T>> {
        if self.hearing.is_overdue() {
            return None;
        }
        let hit = typed(&self.copies.get(key)?)?;
        self.counters.local_hits.add(1);
        Some(hit)
    }

    pub(super) fn peek(&self, key: &str) -> Option<Decoded> {
        if self.hearing.is_overdue() {
            return None;
        }
        self.copies.peek(key)
    }

    pub(super) fn ticket<'a>(&'a self, key: &'a str) -> Ticket<'a> {
        let hash = self.hasher.hash_one(key);
        let mut watched = self.shard(hash).lock();
        let watch = watched.entry(hash).or_default();
        watch.tickets += 1;
        Ticket {
            mirror: self,
            key,
            hash,
            changes: watch.changes,
        }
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
        self.copies.retain(|key, _| !key.starts_with(prefix));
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

    fn shard(&self, hash: u64) -> &Mutex<HashMap<u64, Watch>> {
        &self.watched[hash as usize % SHARDS]
    }
}

impl Listener for Mirror {
    fn key_changed(&self, key: &[u8]) {
        self.counters.invalidations.add(1);
        let key = key.strip_prefix(self.key_prefix.as_bytes());
        if let Some(key) = key.and_then(|key| str::from_utf8(key).ok()) {
            self.revoke(key);
        }
    }

    fn anything_changed(&self) {
        self.revoke_all();
    }

    fn hearing(&self) -> &Hearing {
        &self.hearing
    }
}

impl Ticket<'_> {
    /// Keeps what was read, unless the key has changed.
    pub fn keep_read(self, value: Decoded, expiry: Expiry) {
        let watched = self.mirror.shard(self.hash).lock();
        let _replaced =
            (watched[&self.hash].changes == self.changes).then(|| self.insert(value, expiry));
        drop(watched);
    }

    /// Keeps what was written, unless another change has come too. Either way the older copy goes,
    /// and so do the older reads.
    pub fn keep_written(self, value: Decoded, expiry: Option<Expiry>) {
        let own_notices = u64::from(self.mirror.untracked_ttl.is_none());
        let mut watched = self.mirror.shard(self.hash).lock();
        let watch = watched.entry(self.hash).or_default();
        let alone = watch.changes == self.changes + own_notices;
        watch.changes += 1;
        let _replaced = match expiry {
            Some(expiry) if alone => self.insert(value, expiry),
            _ => self.mirror.copies.remove(self.key),
        };
        drop(watched);
    }

    fn insert(&self, value: Decoded, expiry: Expiry) -> Option<Decoded> {
        let ttl = expiry
            .remaining()
            .min(self.mirror.untracked_ttl.unwrap_or(Duration::MAX));
        self.mirror
            .copies
            .insert_with_ttl(self.key.to_owned(), value, ttl)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut watched = self.mirror.shard(self.hash).lock();
        let watch = watched.entry(self.hash).or_default();
        watch.tickets -= 1;
        if watch.tickets == 0 {
            watched.remove(&self.hash);
        }
    }
}
