//! Publishing a cache's counts: to the `metrics` recorder, and as go-zero's line a minute.
//!
//! Lookups only count in their shards. Twice a second the driver thread reads those counts and
//! publishes totals, which also serves a recorder that is installed after the cache was built.

mod family;
mod series;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use timing_wheel::{Alarm, Clock};

use self::family::{Family, Member};
pub(crate) use self::series::LoadDurations;
pub use self::series::{DURATION_BUCKETS, metrics_label};
use crate::curve::CurvePoint;
use crate::stats::Stats;

const PERIOD: Duration = Duration::from_millis(500);
const MINUTE: u64 = 60_000_000_000;

/// A cache's state at one moment.
pub(crate) struct Reading {
    pub(crate) stats: Stats,
    pub(crate) entries: u64,
    pub(crate) weight: u64,
    pub(crate) limit: Option<u64>,
    pub(crate) weight_limit: Option<u64>,
    pub(crate) curve: Vec<CurvePoint>,
}

pub(crate) struct Reporter {
    name: Arc<str>,
    clock: Clock,
    alarm: Alarm,
    family: Arc<Family>,
    state: Mutex<State>,
}

struct State {
    member: Member,
    minute_ends: u64,
    at_minute_start: Stats,
}

impl Reporter {
    /// `report` is to call [`publish`](Self::publish). After the first call it is run each period.
    pub(crate) fn new(
        name: &Arc<str>,
        clock: &Clock,
        report: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.clone(),
            clock: clock.clone(),
            alarm: clock.alarm(move |_| {
                report();
                None
            }),
            family: Family::named(name),
            state: Mutex::new(State {
                member: Member::default(),
                minute_ends: clock.now().saturating_add(MINUTE),
                at_minute_start: Stats::default(),
            }),
        }
    }

    pub(crate) fn publish(&self, read: impl FnOnce() -> Reading) {
        let mut state = self.state.lock();
        let (now, reading) = (self.clock.now(), read());
        self.family.update(&mut state.member, now, &reading);
        let minute = state.end_minute(now, reading.stats);
        self.alarm
            .ring_by(self.clock.after(PERIOD).min(state.minute_ends));
        drop(state);

        if let Some(minute) = minute.filter(|it| it.hits + it.misses > 0) {
            tracing::info!(
                "cache({}) - qpm: {}, hit_ratio: {:.1}%, elements: {}, hit: {}, miss: {}",
                self.name.escape_debug(),
                minute.hits + minute.misses,
                minute.hit_ratio() * 100.0,
                reading.entries,
                minute.hits,
                minute.misses,
            );
        }
    }

    /// Publishes a dropped cache's last counts, and takes it out of the gauges.
    pub(crate) fn retire(&self, stats: Stats) {
        self.family.retire(&mut self.state.lock().member, stats);
    }
}

impl State {
    /// The counts of the minute that has just ended, if one has.
    fn end_minute(&mut self, now: u64, stats: Stats) -> Option<Stats> {
        let late = now.checked_sub(self.minute_ends)?;
        self.minute_ends = now.saturating_add(MINUTE - late % MINUTE);
        Some(stats.minus(std::mem::replace(&mut self.at_minute_start, stats)))
    }
}
