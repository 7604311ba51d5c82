//! The writes that one primary has had lately, which a failover or a restart may undo.
//!
//! Redis replicates after it has confirmed a write, and a deposed primary goes on confirming for a
//! while. So a write is remembered until its server has been seen to be the primary a whole
//! [`WINDOW`] later. If another server takes over before that, the write's key is deleted there.
//!
//! Memory is bounded in three steps. The newest keys are kept by name, older ones by fingerprint,
//! and of the oldest it is only known that there were some.

use std::collections::VecDeque;
use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use timing_wheel::Clock;

use crate::target::{MAX_FINGERPRINTS, Target, fingerprint};

const WINDOW: Duration = Duration::from_secs(10);
/// The most text in the names of keys, and again in those of prefixes.
const MAX_NAME_BYTES: usize = 8 << 20;

/// What has to be deleted again.
#[derive(Default)]
pub(crate) struct LostWrites {
    pub targets: Vec<Target>,
    pub fingerprints: Vec<u64>,
    /// Whether there were more writes than these, so that any key may be stale.
    pub incomplete: bool,
}

pub(super) struct RecentWrites {
    clock: Clock,
    /// The most keys that are kept by name.
    limit: usize,
    log: Mutex<WriteLog>,
}

#[derive(Default)]
struct WriteLog {
    keys: NameLog,
    prefixes: NameLog,
    /// Each fingerprint with its time, oldest first.
    fingerprints: VecDeque<(u64, u64)>,
    /// The time of the newest write for which there was no room at all.
    forgotten: Option<u64>,
    answered: u64,
    /// When a Sentinel or the Cluster last named the server. A fixed address has no such witness.
    named: Option<u64>,
}

/// Each name with the time of its last write, oldest first.
#[derive(Default)]
struct NameLog {
    times: LinkedHashMap<String, u64>,
    bytes: usize,
}

impl NameLog {
    fn record(&mut self, name: &str, now: u64) {
        if let Some(time) = self.times.to_back(name) {
            *time = now;
        } else {
            self.bytes += name.len();
            self.times.insert(name.to_owned(), now);
        }
    }

    fn pop_over(&mut self, limit: usize) -> Option<(String, u64)> {
        (self.times.len() > limit || self.bytes > MAX_NAME_BYTES).then(|| self.pop())?
    }

    fn pop(&mut self) -> Option<(String, u64)> {
        let (name, time) = self.times.pop_front()?;
        self.bytes -= name.len();
        Some((name, time))
    }

    fn drop_before(&mut self, horizon: u64) {
        while self.times.front().is_some_and(|(_, time)| *time < horizon) {
            self.pop();
        }
        if self.times.is_empty() {
            *self = Self::default();
        }
    }
}

impl RecentWrites {
    /// With `has_witness`, writes are forgotten only as [`named_at`](Self::named_at) is called too.
    pub fn new(clock: Clock, limit: usize, has_witness: bool) -> Self {
        Self {
            clock,
            limit,
            log: Mutex::new(WriteLog {
                named: has_witness.then_some(0),
                ..WriteLog::default()
            }),
        }
    }

    pub fn record_key(&self, key: &str) {
        let mut log = self.log.lock();
        log.keys.record(key, self.clock.now());
        while let Some((key, time)) = log.keys.pop_over(self.limit) {
            if log.fingerprints.len() == MAX_FINGERPRINTS {
                let oldest = log.fingerprints.pop_front().map(|(_, time)| time);
                log.forgotten = log.forgotten.max(oldest);
            }
            log.fingerprints.push_back((fingerprint(&key), time));
        }
    }

    pub fn record_prefix(&self, prefix: &str) {
        let mut log = self.log.lock();
        log.prefixes.record(prefix, self.clock.now());
        while let Some((_, time)) = log.prefixes.pop_over(self.limit) {
            log.forgotten = log.forgotten.max(Some(time));
        }
    }

    /// The server has answered a heartbeat that was sent at `time`.
    pub fn answered_at(&self, time: u64) {
        let mut log = self.log.lock();
        log.answered = time;
        let confirmed = log.named.map_or(time, |named| named.min(time));
        let horizon = confirmed.saturating_sub(Clock::nanos(WINDOW));
        log.keys.drop_before(horizon);
        log.prefixes.drop_before(horizon);
        let old = log.fingerprints.partition_point(|(_, at)| *at < horizon);
        log.fingerprints.drain(..old);
        if log.fingerprints.is_empty() {
            log.fingerprints.shrink_to_fit();
        }
        log.forgotten.take_if(|at| *at < horizon);
    }

    /// A witness that was asked at `time` has named this server as the primary.
    pub fn named_at(&self, time: u64) {
        self.log.lock().named = Some(time);
    }

    /// Empties the log.
    pub fn take(&self) -> LostWrites {
        let mut log = self.log.lock();
        let keys = std::mem::take(&mut log.keys).times.into_iter();
        let prefixes = std::mem::take(&mut log.prefixes).times.into_iter();
        let fingerprints = std::mem::take(&mut log.fingerprints).into_iter();
        LostWrites {
            targets: (keys.map(|(key, _)| Target::Key(key)))
                .chain(prefixes.map(|(prefix, _)| Target::Prefix(prefix)))
                .collect(),
            fingerprints: fingerprints.map(|(hash, _)| hash).collect(),
            incomplete: log.forgotten.take().is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use timing_wheel::ManualClock;

    use super::*;

    #[test]
    fn past_each_bound_less_is_known_but_nothing_is_ignored() {
        let recent = RecentWrites::new(ManualClock::new().into(), 2, false);
        for (writes, incomplete) in [(5, false), (MAX_FINGERPRINTS + 3, true)] {
            (0..writes).for_each(|n| recent.record_key(&n.to_string()));
            let lost = recent.take();
            assert_eq!(lost.targets.len(), 2);
            assert_eq!(lost.fingerprints.len(), MAX_FINGERPRINTS.min(writes - 2));
            assert_eq!(lost.incomplete, incomplete);
        }
    }

    #[test]
    fn long_keys_are_bounded_by_their_bytes() {
        let recent = RecentWrites::new(ManualClock::new().into(), 100, false);
        (0..10).for_each(|n| recent.record_key(&n.to_string().repeat(1 << 20)));
        let lost = recent.take();
        assert_eq!((lost.targets.len(), lost.fingerprints.len()), (8, 2));
    }

    #[test]
    fn the_window_counts_from_a_keys_last_write() {
        let clock = ManualClock::new();
        let recent = RecentWrites::new(clock.clone().into(), 2, false);
        for key in ["fingerprint", "again", "once"] {
            recent.record_key(key);
        }
        clock.advance(2 * WINDOW);
        recent.record_key("again");
        recent.answered_at(recent.clock.now());
        let lost = recent.take();
        assert_eq!(lost.targets, [Target::Key("again".into())]);
        assert!(lost.fingerprints.is_empty());
    }
}
