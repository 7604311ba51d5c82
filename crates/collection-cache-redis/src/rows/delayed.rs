//! Invalidates again after a write of unknown outcome.
//!
//! A database may commit a statement after its client has timed out or stopped waiting. A reader
//! can load the old row between the first invalidation and that commit.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use timing_wheel::{Alarm, Clock, Wheel};

use crate::{Encoding, TieredCache};

/// The seconds from the end of the write to each repeated delete.
const AFTER: [u64; 3] = [1, 5, 60];
/// The wheel's tick, in the clock's nanoseconds.
const TICK: u64 = 1_000_000;
/// The most writes whose deletes are repeated in one call from the clock's thread.
const BATCH: usize = 64;

pub(super) struct DelayedDeletes {
    wheel: Arc<Mutex<Wheel<Arc<[String]>>>>,
    clock: Clock,
    alarm: Alarm,
    /// The most timers in the wheel.
    limit: usize,
}

impl DelayedDeletes {
    pub fn new<C: Encoding>(cache: TieredCache<C>) -> Self {
        let settings = cache.settings();
        let clock = settings.clock.clone().map(Clock::from).unwrap_or_default();
        let limit = settings.pending_limit.saturating_mul(AFTER.len());
        let wheel = Arc::new(Mutex::new(Wheel::<Arc<[String]>>::new()));
        let timers = Arc::clone(&wheel);
        let alarm = clock.alarm(move |now| {
            for _ in 0..BATCH {
                let Some(keys) = timers.lock().poll(now / TICK) else {
                    break;
                };
                cache.remove_in_background(&*keys);
            }
            let next = timers.lock().next_deadline()?;
            Some(next.saturating_mul(TICK))
        });
        Self {
            wheel,
            clock,
            alarm,
            limit,
        }
    }

    /// Schedules the repeated deletes of `keys`. It returns false if too many are waiting already.
    pub fn schedule(&self, keys: &[String]) -> bool {
        let keys = Arc::<[String]>::from(keys);
        let ticks = AFTER.map(|seconds| self.clock.after(Duration::from_secs(seconds)) / TICK);
        let mut wheel = self.wheel.lock();
        if wheel.len() + AFTER.len() > self.limit {
            return false;
        }
        for tick in ticks {
            wheel.insert(tick, Arc::clone(&keys));
        }
        self.alarm.ring_by(ticks[0] * TICK);
        true
    }
}
