//! Plays a trace through one cache at one limit and one TTL.
//!
//! The simulation keeps the deadlines itself, and removes each entry as its time is up. So expiry is
//! exact, and the same in every cache.

mod caches;
mod expiry;
mod gdsf;
mod optimum;

use std::time::Duration;

use foldhash::HashMap;
use prefetch_index::prefetch_index;

use self::expiry::Expiry;
use crate::limit::LimitUnit;
use crate::progress::Progress;
use crate::trace::{Amounts, Operation, Trace};

/// A key's size is brought in from memory this many events early.
const LOOK_AHEAD: usize = 16;

/// What a simulation asks of a cache about one key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    /// The cache answers whether the key is there. Its answer to the other calls is not used.
    Get,
    /// This carries the cost. The key may be there already. Its weight is always the same, and within the limit.
    Insert(u64),
    Remove,
}

/// How one cache did.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    /// The sums over the requests that hit.
    pub hits: Amounts,
    /// The misses of keys that had never been stored. Only a cache with no limit counts them.
    pub(crate) new: u64,
    /// The misses that came a TTL or more after their key was stored.
    pub(crate) expired: u64,
    /// The misses after which a value was stored.
    pub(crate) fetches: u64,
    /// The sum of the ages of the values that were served, in microseconds.
    total_age: u128,
    /// The age of the oldest of them, if the trace has times.
    pub(crate) oldest: Option<Duration>,
}

impl Outcome {
    pub(crate) fn mean_age(&self) -> Option<Duration> {
        let mean = self.total_age.checked_div(self.hits.requests.into())?;
        self.oldest.map(|_| Duration::from_micros(mean as u64))
    }
}

/// A trace at one limit and one TTL. Each run starts with an empty cache.
#[derive(Debug)]
pub(crate) struct Simulation<'a> {
    trace: &'a Trace,
    limit: u64,
    unit: LimitUnit,
    ttl: Option<Duration>,
    progress: &'a Progress,
}

impl<'a> Simulation<'a> {
    /// A limit in bytes needs a trace with sizes, and a TTL one with times.
    pub fn new(
        trace: &'a Trace,
        (limit, unit): (u64, LimitUnit),
        ttl: Option<Duration>,
        progress: &'a Progress,
    ) -> Self {
        // Far more room than the keys need changes nothing, and a peer may allocate it all.
        let ample = match unit {
            LimitUnit::Entries => trace.distinct() as u64,
            LimitUnit::Bytes => trace.size_of_keys().saturating_add(trace.distinct() as u64),
        };
        Self {
            trace,
            limit: limit.min(ample.saturating_mul(2)),
            unit,
            ttl,
            progress,
        }
    }

    /// How much of the limit a key's entry takes.
    fn weight(&self, key: u32) -> u64 {
        match self.unit {
            LimitUnit::Entries => 1,
            LimitUnit::Bytes => self.trace.sizes[key as usize].max(1),
        }
    }

    /// Passes each event's position, key and operation to `handle`.
    fn for_each_event(&self, mut handle: impl FnMut(usize, u32, Operation)) {
        let events = self.trace.keys.iter().zip(&self.trace.operations);
        for (at, (&key, &operation)) in events.enumerate() {
            let later = self.trace.keys.get(at + LOOK_AHEAD).unwrap_or(&0);
            prefetch_index(&self.trace.sizes, *later as usize);
            handle(at, key, operation);
            self.progress.count(at);
        }
    }

    fn run(&self, mut cache: impl FnMut(u32, Call) -> bool) -> Outcome {
        let mut outcome = Outcome::default();
        let mut expiry = Expiry::of(self.trace, self.ttl);
        // Whether each key's last `Get` hit. If it did, this cache would not have made the fetch.
        let mut awaited = HashMap::<u32, bool>::default();
        self.for_each_event(|at, key, operation| {
            while let Some(key) = expiry.as_mut().and_then(|it| it.next_due(at)) {
                cache(key, Call::Remove);
            }
            let is_hit = operation.is_request() && cache(key, Call::Get);
            if is_hit {
                outcome.hits.add(self.trace, at);
            }
            // Whether the lookup hit, if this event ends one. Only a miss is followed by a fetch.
            let lookup = match operation {
                Operation::Take => Some(is_hit),
                Operation::Get => awaited.insert(key, is_hit).and(None),
                Operation::Insert | Operation::Remove => awaited.remove(&key),
            };
            let stores = matches!(operation, Operation::Take | Operation::Insert);
            outcome.fetches += u64::from(stores && lookup == Some(false));
            let stores = stores && lookup != Some(true) && self.weight(key) <= self.limit;
            if stores {
                cache(key, Call::Insert(*self.trace.costs.get(at).unwrap_or(&1)));
            } else if operation == Operation::Remove {
                cache(key, Call::Remove);
            }
            if let Some(expiry) = &mut expiry {
                expiry.observe(at, is_hit, stores, &mut outcome);
            }
        });
        outcome
    }
}
