//! The keys that a write touches, and their invalidation however the write ends.
//!
//! A write inside another shares the outer one's [`Ledger`], even if it belongs to another cache,
//! and leaves the invalidation to it, unless it outlives it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;

use super::{Row, Shared};
use crate::{Encoding, Error};

tokio::task_local! {
    /// The ledger of the write that the running code is inside of.
    static OPEN: Arc<Ledger>;
}

/// Collects the rows that a [`transaction`](super::RowCache::transaction) changes.
///
/// Add a row before the statement that changes it, wherever it is known by then: the future may be
/// dropped at that statement. If a clone outlives the transaction's future, in a spawned task for
/// example, the keys are invalidated again when the last clone is dropped.
#[derive(Clone)]
pub struct Changes {
    ledger: Arc<Ledger>,
    cache: Arc<dyn Invalidate>,
}

impl Changes {
    /// Adds all the keys of `row`. For an update, add both the old row and the new one.
    pub fn add(&self, row: &impl Row) {
        self.ledger.add(&self.cache, row.cache_keys());
    }

    /// Adds one key: a row's, or that of any other value in the cache that the write outdates.
    ///
    /// The primary key alone is enough for a delete, and for an update that changes no unique
    /// column, since index entries are checked when they are read.
    pub fn add_key(&self, key: impl AsRef<str>) {
        self.ledger.add(&self.cache, vec![key.as_ref().to_owned()]);
    }

    /// Whether the running code is inside a write.
    pub(super) fn are_open() -> bool {
        OPEN.try_with(|_| ()).is_ok()
    }

    /// Those of the write that the running code is inside of.
    pub(super) fn enclosing<C: Encoding>(cache: &Arc<Shared<C>>) -> Option<Self> {
        Some(Self {
            ledger: OPEN.try_with(Arc::clone).ok()?,
            cache: Arc::clone(cache) as _,
        })
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}

/// A write under way. Dropped unfinished, it invalidates in the background.
pub(super) struct Write {
    changes: Changes,
    outermost: bool,
    finished: bool,
}

impl Write {
    pub fn begin<C: Encoding>(cache: &Arc<Shared<C>>) -> Self {
        let enclosing = Changes::enclosing(cache);
        Self {
            outermost: enclosing.is_none(),
            changes: enclosing.unwrap_or_else(|| Changes {
                ledger: Arc::default(),
                cache: Arc::clone(cache) as _,
            }),
            finished: false,
        }
    }

    pub async fn run<Fut: Future>(&self, work: impl FnOnce(Changes) -> Fut) -> Fut::Output {
        let changes = self.changes.clone();
        OPEN.scope(Arc::clone(&changes.ledger), async { work(changes).await })
            .await
    }

    pub async fn finish(mut self, succeeded: bool) -> Result<(), Error> {
        let ledger = &self.changes.ledger;
        let in_doubt = ledger.in_doubt.fetch_or(!succeeded, SeqCst) || !succeeded;
        self.finished = true;
        if !self.end() {
            return Ok(());
        }
        let groups = ledger.due();
        let removals = groups.iter().map(|(cache, keys)| {
            if in_doubt {
                cache.remove_later(keys);
            }
            cache.remove(keys)
        });
        // All start in this poll, so none is lost if the future is dropped.
        join_all(removals).await.into_iter().collect()
    }

    /// Whether the invalidation is up to this write, as no outer one is left to see to it.
    fn end(&self) -> bool {
        self.changes.ledger.closed.fetch_or(self.outermost, SeqCst) || self.outermost
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        if !self.finished {
            self.changes.ledger.in_doubt.store(true, SeqCst);
            if self.end() {
                abandon(self.changes.ledger.due());
            }
        }
    }
}

/// A cache, and keys in it.
type Group = (Arc<dyn Invalidate>, Vec<String>);

#[derive(Default)]
struct Ledger {
    groups: Mutex<Vec<Group>>,
    /// Whether some write has failed or been dropped, and so may still commit.
    in_doubt: AtomicBool,
    /// Whether the outermost write has ended.
    closed: AtomicBool,
}

impl Ledger {
    fn add(&self, cache: &Arc<dyn Invalidate>, keys: Vec<String>) {
        let mut groups = self.groups.lock();
        match groups.iter_mut().find(|group| Arc::ptr_eq(&group.0, cache)) {
            Some(group) => group.1.extend(keys),
            None => groups.push((Arc::clone(cache), keys)),
        }
    }

    /// The keys to invalidate now. They also stay, if whoever else has the ledger may still write.
    fn due(self: &Arc<Self>) -> Vec<Group> {
        let mut groups = self.groups.lock();
        match Arc::strong_count(self) {
            1 => std::mem::take(&mut groups),
            _ => groups.clone(),
        }
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        abandon(std::mem::take(self.groups.get_mut()));
    }
}

/// Invalidates for a write whose outcome nobody will learn.
fn abandon(groups: Vec<Group>) {
    for (cache, keys) in groups {
        cache.remove_in_background(&keys);
        cache.remove_later(&keys);
    }
}

/// A row cache, whatever its encoding.
trait Invalidate: Send + Sync {
    fn remove<'a>(&'a self, keys: &'a [String]) -> BoxFuture<'a, Result<(), Error>>;
    fn remove_in_background(&self, keys: &[String]);
    fn remove_later(&self, keys: &[String]);
}

impl<C: Encoding> Invalidate for Shared<C> {
    fn remove<'a>(&'a self, keys: &'a [String]) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(self.cache.remove_many(keys))
    }

    fn remove_in_background(&self, keys: &[String]) {
        self.cache.remove_in_background(keys);
    }

    fn remove_later(&self, keys: &[String]) {
        if !self.repeats.schedule(keys) {
            self.cache.counters().dropped_invalidations.add(keys.len());
        }
    }
}
