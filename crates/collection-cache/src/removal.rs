//! Values that leave the cache, and those who hear of them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fmt, mem};

use tokio::runtime::{EnterGuard, Handle};

use crate::reentry::{self, Report};
use crate::report::DueTime;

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
/// Returns whether the channel took the removal.
pub(crate) type Channel<K, V> = Box<dyn Fn(&Removal<K, V>) -> bool + Send + Sync>;

/// Those who hear of removals.
pub(crate) struct Listeners<K, V> {
    listener: Option<Listener<K, V>>,
    channel: Option<Channel<K, V>>,
    /// How many removals the channel has not taken.
    dropped: AtomicU64,
    report_due: DueTime,
    /// The tokio runtime in which the cache was built.
    runtime: Option<Handle>,
    /// It knows that the keys and values are `'static`, which a `Drop` cannot ask for.
    defer: fn(Arc<Self>, Removal<K, V>) -> Report,
}

impl<K, V> Listeners<K, V> {
    pub(crate) fn new(
        listener: Option<Listener<K, V>>,
        channel: Option<Channel<K, V>>,
        report_due: DueTime,
    ) -> Arc<Self>
    where
        K: 'static,
        V: 'static,
    {
        Arc::new(Self {
            listener,
            channel,
            dropped: AtomicU64::new(0),
            report_due,
            runtime: Handle::try_current().ok(),
            defer: |this, removal| {
                Box::new(move || {
                    let _runtime = this.enter_runtime();
                    this.dispose_now(removal);
                })
            },
        })
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    #[inline]
    fn are_present(&self) -> bool {
        self.listener.is_some() || self.channel.is_some()
    }

    /// Reports a removal whose value goes back to the caller.
    #[inline]
    pub(crate) fn tell(&self, removal: &Removal<K, V>) {
        if self.are_present() {
            reentry::run_now(&|| self.tell_each(removal));
        }
    }

    fn tell_each(&self, removal: &Removal<K, V>) {
        if let Some(listener) = &self.listener {
            catch_panic(|| listener(&removal.key, &removal.value, removal.cause));
        }
        if let Some(send) = &self.channel
            && catch_panic(|| send(removal)) != Some(true)
        {
            self.dropped.fetch_add(1, Relaxed);
            self.report_due.set_now();
        }
    }

    /// Reports a removal and drops its value.
    #[inline(always)]
    pub(crate) fn dispose(self: &Arc<Self>, removal: Removal<K, V>) {
        if mem::needs_drop::<Removal<K, V>>() || self.are_present() {
            self.dispose_or_defer(removal);
        }
    }

    fn dispose_or_defer(self: &Arc<Self>, removal: Removal<K, V>) {
        let defer = |removal| (self.defer)(self.clone(), removal);
        reentry::run_or_defer(removal, |it| self.dispose_now(it), defer);
    }

    #[inline]
    fn dispose_now(&self, removal: Removal<K, V>) {
        // The user does not choose the thread on which a value expires.
        let _runtime = (removal.cause == Cause::Expired).then(|| self.enter_runtime());
        self.tell_each(&removal);
        catch_panic(|| drop(removal));
    }

    /// Lets a listener or a value's `Drop` call `tokio::spawn` on a thread that is in no runtime.
    pub(crate) fn enter_runtime(&self) -> Option<EnterGuard<'_>> {
        let runtime = self.runtime.as_ref()?;
        let is_outside = Handle::try_current().is_err_and(|error| error.is_missing_context());
        is_outside.then(|| runtime.enter())
    }
}

/// A panic over one value must not cost the others their report, nor fail the unrelated call that
/// happened to evict it.
#[inline]
pub(crate) fn catch_panic<T>(user_code: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(user_code))
        .inspect_err(|_| log_panic())
        .ok()
}

#[cold]
fn log_panic() {
    tracing::error!("a cache's removal listener, or the `Clone` or `Drop` of a value, panicked");
}
