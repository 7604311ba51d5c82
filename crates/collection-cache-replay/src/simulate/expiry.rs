//! Keeps the age of each key's value on a trace's own times.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use super::Outcome;
use crate::trace::{Operation, Trace};

pub(super) struct Expiry<'a> {
    trace: &'a Trace,
    ttl: Option<Duration>,
    /// When each key was last stored, unless it has been deleted since. Eviction leaves this as it is.
    /// A time before the trace's 0 wraps around.
    stored_at: Vec<Option<u64>>,
    /// The times and keys of the values that were stored within the last TTL, oldest first.
    stores: VecDeque<(u64, u32)>,
}

impl<'a> Expiry<'a> {
    /// There is none for a trace with no times.
    pub fn of(trace: &'a Trace, ttl: Option<Duration>) -> Option<Self> {
        trace.duration().map(|_| Self {
            trace,
            ttl,
            stored_at: vec![None; trace.distinct()],
            stores: VecDeque::new(),
        })
    }

    /// The next key whose time is up by the event at `position`.
    pub fn next_due(&mut self, position: usize) -> Option<u32> {
        let (now, ttl) = (self.trace.times[position], self.ttl?.as_micros());
        let is_due = |store: &mut (u64, u32)| u128::from(now.wrapping_sub(store.0)) >= ttl;
        loop {
            let (time, key) = self.stores.pop_front_if(is_due)?;
            if self.stored_at[key as usize] == Some(time) {
                return Some(key);
            }
        }
    }

    /// Notes what the event at `position` came to.
    pub fn observe(&mut self, position: usize, is_hit: bool, stored: bool, outcome: &mut Outcome) {
        let (now, operation) = (self.trace.times[position], self.trace.operations[position]);
        let (key, spent) = (self.trace.keys[position], &self.trace.spent);
        let stored_at = &mut self.stored_at[key as usize];
        match stored_at.map(|stored_at| Duration::from_micros(now.wrapping_sub(stored_at))) {
            _ if operation == Operation::Remove => *stored_at = None,
            Some(age) if is_hit => {
                outcome.total_age += age.as_micros();
                outcome.oldest = outcome.oldest.max(Some(age));
            }
            Some(age) if operation.is_request() => {
                outcome.expired += u64::from(self.ttl.is_some_and(|ttl| age >= ttl));
            }
            _ => {}
        }
        if stored {
            let age = |(ttl, share): (Duration, _)| (ttl.as_micros() as f64 * share) as u64;
            let time = now.wrapping_sub(self.ttl.zip(spent.get(position)).map_or(0, age));
            *stored_at = Some(time);
            self.stores.extend(self.ttl.map(|_| (time, key)));
        }
        if position + 1 == spent.len() {
            let stores = self.stores.make_contiguous();
            stores.sort_by_key(|&(time, _)| Reverse(now.wrapping_sub(time)));
        }
    }
}
