//! Reporting on an in-process cache: its totals, the last minute's hit ratio, and the line a minute.

use std::collections::VecDeque;
use std::mem;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use timing_wheel::Clock;

use super::due::DueTime;
use super::durations::Durations;
use super::group::Source;
use super::reporter::Reporter;
use super::totals::{Bound, CacheTotals, MeanCurve};
use crate::curve::CurvePoint;
use crate::stats::{Outcomes, Stats, Usage};

const MINUTE: u64 = 60_000_000_000;

/// A cache's figures at one moment.
pub(crate) struct Reading {
    pub(crate) stats: Stats,
    /// These are read before the stats, so that no fetch ends here that has not begun there.
    pub(crate) durations: Durations,
    pub(crate) outcomes: Outcomes,
    pub(crate) usage: Usage,
    pub(crate) curve: Vec<CurvePoint>,
}

pub(crate) struct CacheReporter {
    name: Arc<str>,
    clock: Clock,
    due: DueTime,
    reporter: Reporter<CacheTotals>,
    history: Mutex<LastMinute>,
}

struct LastMinute {
    /// The cache's counts at the last report.
    stats: Stats,
    durations: Durations,
    /// The time, hits and lookups of each report of the last minute that had any.
    recent: VecDeque<(u64, u64, u64)>,
    line_due: u64,
    at_last_line: Stats,
}

impl CacheReporter {
    pub(crate) fn new(
        name: &Arc<str>,
        clock: &Clock,
        source: Weak<dyn Source>,
        due: DueTime,
    ) -> Self {
        Self {
            name: name.clone(),
            clock: clock.clone(),
            reporter: Reporter::new(name, clock, source, due.clone()),
            due,
            history: Mutex::new(LastMinute {
                stats: Stats::default(),
                durations: Durations::default(),
                recent: VecDeque::new(),
                line_due: clock.now().saturating_add(MINUTE),
                at_last_line: Stats::default(),
            }),
        }
    }

    pub(crate) fn report(&self, read: impl FnOnce() -> Reading) {
        let mut line = None;
        self.reporter.update(|| {
            let (mut history, reading, now) = (self.history.lock(), read(), self.clock.now());
            (history.durations).advance_to(reading.durations, |bucket, count, nanos| {
                self.reporter.add_durations(bucket, count, nanos)
            });
            // A count may have been written, unseen by this thread, just as the cache stopped being due.
            let is_busy = history.stats != reading.stats && !self.clock.is_manual();
            history.add(now, reading.stats);
            line = history.end_minute(now).map(|it| (it, reading.usage.len));
            self.due
                .set_by(if is_busy { now } else { history.next_change() });
            history.totals(&reading)
        });
        if let Some((minute, entries)) = line.filter(|(it, _)| it.hits + it.misses > 0) {
            tracing::info!(
                "cache({}) - qpm: {}, hit_ratio: {:.1}%, elements: {}, hit: {}, miss: {}",
                self.name.escape_debug(),
                minute.hits + minute.misses,
                minute.hit_ratio() * 100.0,
                entries,
                minute.hits,
                minute.misses,
            );
        }
    }
}

impl LastMinute {
    fn add(&mut self, now: u64, stats: Stats) {
        let Stats { hits, misses, .. } = stats.minus(mem::replace(&mut self.stats, stats));
        self.recent.retain(|&(time, ..)| now - time < MINUTE);
        match self.recent.back_mut() {
            _ if hits + misses == 0 => {}
            // Each scrape of `render` is a report, and there can be any number of those.
            Some(last) if now - last.0 < MINUTE / 240 => {
                (last.1, last.2) = (last.1 + hits, last.2 + hits + misses);
            }
            _ => self.recent.push_back((now, hits, hits + misses)),
        }
    }

    /// The counts of the minute that has just ended, if one has.
    fn end_minute(&mut self, now: u64) -> Option<Stats> {
        let late = now.checked_sub(self.line_due)?;
        self.line_due = now.saturating_add(MINUTE - late % MINUTE);
        let before = mem::replace(&mut self.at_last_line, self.stats);
        Some(self.stats.minus(before))
    }

    /// When there is something to report even if the cache is not used.
    fn next_change(&self) -> u64 {
        let oldest = self.recent.front().map(|it| it.0.saturating_add(MINUTE));
        oldest.map_or(self.line_due, |it| it.min(self.line_due))
    }

    fn totals(&self, reading: &Reading) -> CacheTotals {
        let recent_lookups = self.recent.iter().map(|it| i128::from(it.2)).sum();
        CacheTotals {
            stats: self.stats,
            outcomes: reading.outcomes.map(i128::from),
            running: self
                .stats
                .loads
                .saturating_sub(reading.durations.count())
                .into(),
            entries: reading.usage.len.into(),
            weight: reading.usage.weight.into(),
            limit: Bound::new(reading.usage.limit),
            weight_limit: Bound::new(reading.usage.weight_limit),
            recent_hits: self.recent.iter().map(|it| i128::from(it.1)).sum(),
            recent_lookups,
            curve: MeanCurve::new(&reading.curve, recent_lookups),
        }
    }
}
