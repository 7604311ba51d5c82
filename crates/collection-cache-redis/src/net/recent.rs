//! The writes that one primary has had lately, which a failover or a restart may undo.
//!
//! Redis replicates after it has confirmed a write, and a deposed primary goes on confirming for a
//! while. So a write is remembered until its server has been seen to be the primary a whole
//! [`WINDOW`] later. If another server takes over before that, the write's key is deleted there.
//!
//! Memory is bounded: of writes past the limit it is only known how all their names start.

use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use timing_wheel::Clock;

use crate::target::Target;

const WINDOW: Duration = Duration::from_secs(10);
/// The most text in the names of keys and prefixes.
const MAX_NAME_BYTES: usize = 16 << 20;

/// What has to be deleted again.
pub(crate) struct LostWrites {
    pub targets: Vec<Target>,
    /// If there were more writes than these, what all their names start with.
    pub forgotten: Option<String>,
}

pub(super) struct RecentWrites {
    clock: Clock,
    /// The most names that are kept.
    limit: usize,
    log: Mutex<WriteLog>,
}

#[derive(Default)]
struct WriteLog {
    /// Each target with the time of its last write, oldest first.
    times: LinkedHashMap<Target, u64>,
    bytes: usize,
    /// What the writes for which there was no room start with, and the time of the newest.
    forgotten: Option<(String, u64)>,
    /// When a Sentinel or the Cluster last named the server as a primary. Nobody names a fixed address.
    named: Option<u64>,
}

impl WriteLog {
    fn drop_oldest(&mut self) -> Option<(Target, u64)> {
        let (target, time) = self.times.pop_front()?;
        self.bytes -= target.name().len();
        Some((target, time))
    }
}

impl RecentWrites {
    /// With `is_named`, writes are forgotten only as [`named_at`](Self::named_at) is called too.
    pub fn new(clock: Clock, limit: usize, is_named: bool) -> Self {
        Self {
            clock,
            limit,
            log: Mutex::new(WriteLog {
                named: is_named.then_some(0),
                ..WriteLog::default()
            }),
        }
    }

    pub fn record(&self, target: Target) {
        let (mut log, bytes) = (self.log.lock(), target.name().len());
        if log.times.insert(target, self.clock.now()).is_none() {
            log.bytes += bytes;
        }
        while (log.times.len() > self.limit || log.bytes > MAX_NAME_BYTES)
            && let Some((target, time)) = log.drop_oldest()
        {
            let earlier = log.forgotten.take().map(|(prefix, _)| prefix);
            log.forgotten = Some((target.shared_start(earlier), time));
        }
    }

    /// The server has answered a heartbeat that was sent at `time`.
    pub fn answered_at(&self, time: u64) {
        let mut log = self.log.lock();
        let confirmed = log.named.map_or(time, |named| named.min(time));
        let horizon = confirmed.saturating_sub(Clock::nanos(WINDOW));
        while log.times.front().is_some_and(|(_, at)| *at < horizon) {
            log.drop_oldest();
        }
        if log.times.is_empty() {
            log.times = LinkedHashMap::new();
        }
        log.forgotten.take_if(|(_, at)| *at < horizon);
    }

    /// A Sentinel or a node that was asked at `time` has named this server as the primary.
    pub fn named_at(&self, time: u64) {
        self.log.lock().named = Some(time);
    }

    /// Empties the log.
    pub fn take(&self) -> LostWrites {
        let mut log = self.log.lock();
        let times = std::mem::take(&mut log.times);
        log.bytes = 0;
        LostWrites {
            targets: times.into_iter().map(|(target, _)| target).collect(),
            forgotten: log.forgotten.take().map(|(prefix, _)| prefix),
        }
    }
}

#[cfg(test)]
mod tests {
    use timing_wheel::ManualClock;

    use super::*;

    #[test]
    fn past_either_bound_less_is_known_but_nothing_is_ignored() {
        let recent = RecentWrites::new(ManualClock::new().into(), 9, false);
        for (writes, bytes, kept) in [(9, 1, 9), (10, 1, 9), (9, 2 << 20, 8)] {
            (0..writes).for_each(|n| recent.record(Target::Key(n.to_string().repeat(bytes))));
            let lost = recent.take();
            assert_eq!(lost.targets.len(), kept);
            assert_eq!(lost.forgotten.is_some(), kept < writes);
        }
    }

    #[test]
    fn the_window_counts_from_a_keys_last_write() {
        let clock = ManualClock::new();
        let recent = RecentWrites::new(clock.clone().into(), 2, false);
        for key in ["forgotten", "again", "once"] {
            recent.record(Target::Key(key.into()));
        }
        clock.advance(2 * WINDOW);
        recent.record(Target::Key("again".into()));
        recent.answered_at(recent.clock.now());
        let lost = recent.take();
        assert_eq!(lost.targets, [Target::Key("again".into())]);
        assert_eq!(lost.forgotten, None);
    }
}
