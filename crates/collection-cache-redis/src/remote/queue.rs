//! The contents of the queue of pending invalidations.

use foldhash::HashMap;

use super::fingerprints::Fingerprints;
use super::overflow::Overflow;
use crate::Error;
use crate::target::Target;

/// A moment in the queue's history. A deletion settles only the failures from before it was sent.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Stamp(pub u64);

#[derive(Default)]
pub(super) struct RetryQueue {
    pub keys: HashMap<String, Retry>,
    pub prefixes: HashMap<String, Retry>,
    pub dropped: Option<Dropped>,
    /// This also holds the stamp of the last addition.
    pub fingerprints: Option<(Fingerprints, Stamp)>,
    pub last_error: Option<Error>,
}

/// The invalidations that failed while the queue was full.
pub(super) struct Dropped {
    pub targets: Overflow,
    pub last: Stamp,
    /// The time by which their stale values have expired.
    pub until: u64,
}

pub(super) struct Retry {
    pub failed: Stamp,
    pub tries: usize,
    /// Seconds from the failure to the next try.
    pub waited: u64,
    /// Whether the last try failed for a cause that passes by itself.
    pub transient: bool,
}

impl RetryQueue {
    /// How many targets are kept by name.
    pub fn len(&self) -> usize {
        self.keys.len() + self.prefixes.len()
    }

    /// How many targets await a retry, by name or by fingerprint.
    pub fn left(&self) -> usize {
        self.len() + self.fingerprints.as_ref().map_or(0, |(all, _)| all.len())
    }

    pub fn has_fingerprint_of(&self, key: &str) -> bool {
        (self.fingerprints.as_ref()).is_some_and(|(all, _)| all.contains(key))
    }

    pub fn targets(&self, wanted: impl Fn(&Retry) -> bool) -> impl Iterator<Item = Target> {
        let keys = self.keys.iter().map(|it| (Target::Key as fn(_) -> _, it));
        let prefixes = self.prefixes.iter().map(|it| (Target::Prefix as _, it));
        keys.chain(prefixes)
            .filter(move |(_, (_, retry))| wanted(retry))
            .map(|(target, (name, _))| target(name.clone()))
    }

    pub fn overflow(&mut self) -> Option<&mut Overflow> {
        self.dropped.as_mut().map(|dropped| &mut dropped.targets)
    }

    pub fn place<'a>(&mut self, target: &'a Target) -> (&mut HashMap<String, Retry>, &'a str) {
        match target {
            Target::Key(key) => (&mut self.keys, key),
            Target::Prefix(prefix) => (&mut self.prefixes, prefix),
        }
    }
}
