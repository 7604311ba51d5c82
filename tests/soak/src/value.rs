//! A value that knows its own life, and fails the run if it is read or reported when it must not be.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use collection_cache::Cause;
use serde::{Deserialize, Serialize};

use crate::history::{Before, History, NEVER, nanos, now, ticket};

/// The caches' default TTL, before jitter.
pub const USUAL_TTL: Duration = Duration::from_millis(40);
pub const JITTER: f64 = 0.25;

/// The clones of a value share one record.
#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "Saved", from = "Saved")]
pub struct Value(Arc<Record>);

/// What a value asks of the cache.
#[derive(Clone, Copy)]
pub struct Traits {
    pub weight: u64,
    /// `None` for the usual one.
    pub ttl: Option<Duration>,
    /// Random bits, which decide what the listener does with it.
    pub dice: u8,
}

struct Record {
    history: Arc<History>,
    key: u64,
    traits: Traits,
    life: Mutex<Life>,
}

#[derive(Clone, Copy, Debug)]
struct Life {
    /// The longest that it may live once it is stored.
    longest: u64,
    /// A time by which the cache had stored it, if it ever did.
    stored_by: u64,
    /// Its deadline is no later than this, but for `set_ttl`.
    expires_by: u64,
    /// A write that begins after this ticket must be the end of it.
    ticket: u64,
    /// `None` while it may or may not have been stored, as with the result of a fetch.
    was_stored: Option<bool>,
    /// The cause, and the ticket.
    report: Option<(Cause, u64)>,
}

impl Value {
    pub fn new(history: &Arc<History>, key: u64, traits: Traits) -> Self {
        history.counts.values_made.add(1);
        let life = Life {
            longest: nanos(traits.ttl.unwrap_or(USUAL_TTL.mul_f64(1.0 + JITTER))),
            stored_by: NEVER,
            expires_by: NEVER,
            ticket: NEVER,
            was_stored: None,
            report: None,
        };
        Self(Arc::new(Record {
            history: history.clone(),
            key,
            traits,
            life: Mutex::new(life),
        }))
    }

    /// Marks it as the result of a fetch that is beginning. Any write from now on beats it.
    pub fn fetched(self) -> Self {
        self.life().ticket = ticket();
        self
    }

    /// Marks it as written with a TTL that overrides its own.
    pub fn lasting(self, ttl: Duration) -> Self {
        self.life().longest = nanos(ttl);
        self
    }

    /// Marks it as taking over the deadline of `old`.
    pub fn succeeding(self, old: &Self) -> Self {
        let old = *old.life();
        let mut life = self.life();
        (life.longest, life.expires_by) = (old.longest, old.expires_by);
        drop(life);
        self
    }

    pub fn traits(&self) -> Traits {
        self.0.traits
    }

    /// The call that offered it to the cache has returned.
    pub fn written(&self, was_stored: Option<bool>) {
        let mut life = self.life();
        life.was_stored = was_stored.or(life.was_stored);
        life.settle();
    }

    /// A call that returns only stored values has returned it.
    pub fn found(&self, before: &Before) {
        self.taken(before);
        let was_stored = self.life().was_stored.replace(true);
        self.require(was_stored != Some(false), "a refused value was read");
    }

    /// A `take` has returned it, from the cache or from a fetch.
    pub fn taken(&self, before: &Before) {
        let (history, life) = (&self.0.history, *self.life());
        let expires_by = life.expires_by.max(before.ttl_until);
        let idles_by = life.stored_by.saturating_add(history.idle);
        let gone = life.report.is_some_and(|(_, at)| at < before.ticket);
        for (is_broken, kind) in [
            (self.0.key != before.key, "another key's"),
            (before.time > expires_by, "an expired"),
            (before.time > idles_by.max(before.idle_until), "an idle"),
            (life.ticket < before.revoked_before, "a revoked"),
            (gone, "an already reported"),
        ] {
            let name = history.name;
            assert!(
                !is_broken,
                "{name}: {kind} value was read: {life:?}, {before:?}"
            );
        }
        self.life().settle();
        history.counts.values_checked.add(1);
    }

    /// A write has returned it as the live value that it displaced.
    pub fn displaced(&self, before: &Before, cause: Cause) {
        self.found(before);
        let reported = self.life().report.map(|(cause, _)| cause);
        let problem = "a displaced value was not reported with its true cause";
        self.require(reported == Some(cause), problem);
    }

    /// The listener has been given it.
    pub fn reported(&self, key: u64, cause: Cause) {
        let earlier = self.life().report.replace((cause, ticket()));
        self.require(earlier.is_none(), "a value was reported twice");
        self.require(key == self.0.key, "a value was reported under another key");
    }

    fn require(&self, holds: bool, problem: &str) {
        let Record { history, key, .. } = &*self.0;
        let name = history.name;
        assert!(holds, "{name}: {problem}: key {key}, {:?}", *self.life());
    }

    fn life(&self) -> MutexGuard<'_, Life> {
        self.0.life.lock().unwrap()
    }
}

impl Life {
    /// The cache has stored it by now, or never will.
    fn settle(&mut self) {
        if self.stored_by == NEVER {
            self.stored_by = now();
            let deadline = self.stored_by.saturating_add(self.longest);
            self.expires_by = self.expires_by.min(deadline);
            self.ticket = self.ticket.min(ticket());
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let (name, key, life) = (self.history.name, self.key, self.life.get_mut().unwrap());
        let problem = match (life.was_stored, life.report) {
            (Some(true), None) => "a stored value was never reported",
            (Some(false), Some(_)) => "a write said that it refused a value, but stored it",
            _ => return self.history.counts.values_freed.add(1),
        };
        panic!("{name}: {problem}: key {key}, {life:?}");
    }
}

/// A value in a snapshot. Loading it makes a new one, with a life of its own.
#[derive(Serialize, Deserialize)]
struct Saved {
    key: u64,
    weight: u64,
    dice: u8,
    expires_by: u64,
}

struct Restoring {
    history: Arc<History>,
    saved_after: u64,
    values: Vec<Value>,
}

thread_local! {
    /// Serde has no way to hand a deserializer its context.
    static RESTORING: RefCell<Option<Restoring>> = const { RefCell::new(None) };
}

/// Runs `load`, which loads a snapshot that was saved after the given time.
pub fn restore<T>(history: &Arc<History>, saved_after: u64, load: impl FnOnce() -> T) -> T {
    RESTORING.set(Some(Restoring {
        history: history.clone(),
        saved_after,
        values: Vec::new(),
    }));
    let result = load();
    let values = RESTORING.take().into_iter().flat_map(|it| it.values);
    values.for_each(|value| value.written(None));
    result
}

impl From<Value> for Saved {
    fn from(value: Value) -> Self {
        let Record { history, key, .. } = &*value.0;
        let Traits { weight, dice, .. } = value.traits();
        let ttl_until = history.look(*key).ttl_until;
        Self {
            key: *key,
            weight,
            dice,
            expires_by: value.life().expires_by.max(ttl_until),
        }
    }
}

impl From<Saved> for Value {
    fn from(saved: Saved) -> Self {
        RESTORING.with_borrow_mut(|restoring| {
            let restoring = restoring.as_mut().expect("a load runs within `restore`");
            // No credit is taken for the time since the save, since the wall clock may be set back.
            let left = saved.expires_by.saturating_sub(restoring.saved_after);
            let traits = Traits {
                weight: saved.weight,
                ttl: Some(Duration::from_nanos(left)),
                dice: saved.dice,
            };
            let value = Self::new(&restoring.history, saved.key, traits);
            restoring.values.push(value.clone());
            value
        })
    }
}
