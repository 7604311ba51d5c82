//! What the workers have done to one cache, from which follows what a read may return.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// A time or a ticket that has not come, or is not known yet.
pub const NEVER: u64 = u64::MAX;

/// The next number in one order of all threads' events.
pub fn ticket() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, SeqCst)
}

/// Nanoseconds into the run.
pub fn now() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    nanos(START.elapsed())
}

pub fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, n: usize) {
        self.0.fetch_add(n as u64, SeqCst);
    }

    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

/// The workers' own counts, to hold the cache's against.
#[derive(Default)]
pub struct Counts {
    pub lookups: Counter,
    pub loads: Counter,
    pub load_failures: Counter,
    pub evictions: Counter,
    pub expirations: Counter,
    pub replacements: Counter,
    pub removals: Counter,
    pub received: Counter,
    pub values_made: Counter,
    pub values_freed: Counter,
    pub values_checked: Counter,
    pub cancellations: Counter,
    pub panics: Counter,
}

/// How far calls of one kind may have put off a key's deadline.
#[derive(Clone, Copy, Default)]
struct Reprieve {
    under_way: u32,
    until: u64,
}

impl Reprieve {
    fn latest(self) -> u64 {
        match self.under_way {
            0 => self.until,
            _ => NEVER,
        }
    }

    fn finish(&mut self, length: u64) {
        self.under_way -= 1;
        self.until = self.until.max(now().saturating_add(length));
    }
}

#[derive(Clone, Copy, Default)]
struct KeyHistory {
    revoked_before: u64,
    ttl: Reprieve,
    idle: Reprieve,
}

/// What was known of a key just before a call on it.
#[derive(Clone, Copy, Debug)]
pub struct Before {
    pub key: u64,
    pub time: u64,
    pub ticket: u64,
    /// The starting ticket of the latest write that had returned.
    pub revoked_before: u64,
    /// The latest deadline that `set_ttl` can have given.
    pub ttl_until: u64,
    /// The latest idle deadline that a use can have given.
    pub idle_until: u64,
}

pub struct History {
    pub name: &'static str,
    /// The cache's idle time.
    pub idle: u64,
    pub counts: Counts,
    /// Keys beyond these are used in one call each, and need no history.
    keys: Vec<Mutex<KeyHistory>>,
}

impl History {
    pub fn new(name: &'static str, keys: usize, idle: Option<Duration>) -> Self {
        Self {
            name,
            idle: idle.map_or(NEVER, nanos),
            counts: Counts::default(),
            keys: (0..keys).map(|_| Mutex::default()).collect(),
        }
    }

    pub fn keys(&self) -> Range<u64> {
        0..self.keys.len() as u64
    }

    /// Precedes a call that leaves the key's idle time alone.
    pub fn look(&self, key: u64) -> Before {
        let guard = self.lock(key);
        let known = guard.as_deref().copied().unwrap_or_default();
        Before {
            key,
            time: now(),
            ticket: ticket(),
            revoked_before: known.revoked_before,
            ttl_until: known.ttl.latest(),
            idle_until: known.idle.latest(),
        }
    }

    /// Surrounds a call that may renew the key's idle time.
    pub fn visit(&self, key: u64) -> Visit<'_> {
        let before = self.look(key);
        self.change(key, |it| it.idle.under_way += 1);
        Visit {
            history: self,
            before,
        }
    }

    /// Surrounds a call that may give the key a new TTL.
    pub fn retime<T>(&self, key: u64, ttl: Duration, call: impl FnOnce() -> T) -> T {
        self.change(key, |it| it.ttl.under_way += 1);
        let result = call();
        self.change(key, |it| it.ttl.finish(nanos(ttl)));
        result
    }

    /// Follows a write that began at `ticket`, and leaves the key no earlier value or fetch.
    pub fn revoke(&self, key: u64, ticket: u64) {
        self.change(key, |it| it.revoked_before = it.revoked_before.max(ticket));
    }

    fn change(&self, key: u64, change: impl FnOnce(&mut KeyHistory)) {
        if let Some(mut known) = self.lock(key) {
            change(&mut known);
        }
    }

    fn lock(&self, key: u64) -> Option<MutexGuard<'_, KeyHistory>> {
        Some(self.keys.get(usize::try_from(key).ok()?)?.lock().unwrap())
    }
}

/// A use of a key, which lasts until this is dropped.
pub struct Visit<'a> {
    history: &'a History,
    pub before: Before,
}

impl Visit<'_> {
    pub fn revoke(&self) {
        self.history.revoke(self.before.key, self.before.ticket);
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        let idle = self.history.idle;
        self.history
            .change(self.before.key, |it| it.idle.finish(idle));
    }
}
