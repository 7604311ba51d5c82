//! Values that leave the cache, and the listeners that are notified of them.

use std::fmt;
use std::mem::{self, ManuallyDrop};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use tokio::runtime::{EnterGuard, Handle};

use super::reentry::{self, Deferred};
use crate::background::catch_panic;
use crate::metrics::DueTime;

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Cause {
    /// Its deadline passed. This wins over the other causes, whatever call came upon it.
    Expired,
    /// A limit left no room for it.
    Evicted,
    /// Another value was written under its key.
    Replaced,
    /// `remove`, `retain` or `clear` took it out, `get_or_reserve` rejected it, or the cache was dropped.
    Removed,
}

/// In lower case, as in the metrics' label `cause`.
impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Expired => "expired",
            Self::Evicted => "evicted",
            Self::Replaced => "replaced",
            Self::Removed => "removed",
        })
    }
}

/// A value that has left the cache, as [`send_removals_to`](crate::Builder::send_removals_to)
/// delivers it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Removal<K, V> {
    /// Its key.
    pub key: K,
    /// The value.
    pub value: V,
    /// Why it left.
    pub cause: Cause,
}

pub(crate) type Listener<K, V> = Box<dyn Fn(&K, &V, Cause) + Send + Sync>;
/// Given a removal and the longest backlog allowed, it returns whether it took the removal.
pub(crate) type Channel<K, V> = Box<dyn Fn(&Removal<K, V>, usize) -> bool + Send + Sync>;

/// Those who are notified of removals.
pub(crate) struct Listeners<K, V> {
    listener: Option<Listener<K, V>>,
    channel: Option<Channel<K, V>>,
    /// The most entries that a cache with a channel has held.
    peak: AtomicUsize,
    /// How many removals the channel has not taken.
    pub(super) dropped: AtomicU64,
    metrics_due: DueTime,
    /// The tokio runtime in which the cache was built.
    runtime: Option<Handle>,
    /// This function knows that the keys and values are `'static`, which a `Drop` cannot ask for.
    defer: fn(Arc<Self>, Removal<K, V>) -> Deferred,
}

impl<K: 'static, V: 'static> Listeners<K, V> {
    pub(super) fn new(
        listener: Option<Listener<K, V>>,
        channel: Option<Channel<K, V>>,
        metrics_due: DueTime,
    ) -> Arc<Self> {
        Arc::new(Self {
            listener,
            channel,
            peak: AtomicUsize::new(0),
            dropped: AtomicU64::new(0),
            metrics_due,
            runtime: Handle::try_current().ok(),
            defer: |this, removal| {
                Box::new(move || {
                    let _runtime = this.enter_runtime();
                    this.dispose_now(removal);
                })
            },
        })
    }
}

impl<K, V> Listeners<K, V> {
    pub(super) fn note_growth(&self, len: impl FnOnce() -> usize) {
        if self.channel.is_some() {
            self.peak.fetch_max(len(), Relaxed);
        }
    }

    pub(super) fn are_present(&self) -> bool {
        self.listener.is_some() || self.channel.is_some()
    }

    pub(super) fn notify(&self, removal: &Removal<K, V>) {
        if let Some(listener) = &self.listener {
            catch_panic(|| listener(&removal.key, &removal.value, removal.cause));
        }
        if let Some(send) = &self.channel
            && catch_panic(|| send(removal, self.peak.load(Relaxed))) != Some(true)
        {
            self.dropped.fetch_add(1, Relaxed);
            self.metrics_due.set_now();
        }
    }

    /// Notifies of a removal and drops its value.
    #[inline]
    fn dispose(self: &Arc<Self>, removal: Removal<K, V>) {
        let defer = |removal| (self.defer)(self.clone(), removal);
        reentry::run_or_defer(removal, |it| self.dispose_now(it), defer);
    }

    #[inline]
    fn dispose_now(&self, removal: Removal<K, V>) {
        // The user does not choose the thread on which a value expires.
        let _runtime = (removal.cause == Cause::Expired).then(|| self.enter_runtime());
        self.notify(&removal);
        catch_panic(|| drop(removal));
    }

    /// Lets a listener or a value's `Drop` call `tokio::spawn` on a thread that is in no runtime.
    pub(crate) fn enter_runtime(&self) -> Option<EnterGuard<'_>> {
        let runtime = self.runtime.as_ref()?;
        let is_outside = Handle::try_current().is_err_and(|error| error.is_missing_context());
        is_outside.then(|| runtime.enter())
    }
}

/// What a call has taken out of the cache. Dropping it notifies the listeners and drops the values, in order.
pub(super) struct Removals<'a, K, V> {
    listeners: &'a Arc<Listeners<K, V>>,
    /// The usual single removal allocates nothing. Only `drop` empties these, so that a call with none pays one test.
    first: ManuallyDrop<Option<Removal<K, V>>>,
    rest: ManuallyDrop<Vec<Removal<K, V>>>,
}

impl<'a, K, V> Removals<'a, K, V> {
    pub(super) fn new(listeners: &'a Arc<Listeners<K, V>>) -> Self {
        Self {
            listeners,
            first: ManuallyDrop::default(),
            rest: ManuallyDrop::default(),
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, removal: Removal<K, V>) {
        let is_unseen = !mem::needs_drop::<Removal<K, V>>() && !self.listeners.are_present();
        match *self.first {
            _ if is_unseen && !is_displaced(&removal) => {}
            None => _ = self.first.get_or_insert(removal),
            Some(_) if is_unseen => {}
            Some(_) => self.rest.push(removal),
        }
    }

    /// Takes back the live value that the call has replaced or removed, which comes before any that it evicts.
    pub(super) fn take_displaced(&mut self) -> Option<Removal<K, V>> {
        self.first.take_if(|it| is_displaced(it))
    }

    #[inline(never)]
    fn dispose(&mut self) {
        if let Some(first) = self.first.take() {
            self.listeners.dispose(first);
        }
        if !self.rest.is_empty() {
            (mem::take(&mut *self.rest).into_iter()).for_each(|it| self.listeners.dispose(it));
        }
    }
}

fn is_displaced<K, V>(removal: &Removal<K, V>) -> bool {
    matches!(removal.cause, Cause::Replaced | Cause::Removed)
}

impl<K, V> Drop for Removals<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.first.is_some() || !self.rest.is_empty() {
            self.dispose();
        }
    }
}
