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
use super::series::CacheFigures;

const MINUTE: u64 = 60_000_000_000;

pub(crate) struct CacheReporter {
    name: Arc<str>,
    clock: Clock,
    due: DueTime,
    reporter: Reporter<CacheFigures>,
    history: Mutex<LastMinute>,
}

#[derive(Default)]
struct LastMinute {
    /// The cache's hits and lookups at the last report, and at the last line.
    at_last_report: (u64, u64),
    at_last_line: (u64, u64),
    durations: Durations,
    /// The time, hits and lookups of each report of the last minute that had any.
    recent: VecDeque<(u64, u64, u64)>,
    line_due: u64,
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
                line_due: clock.now().saturating_add(MINUTE),
                ..LastMinute::default()
            }),
        }
    }

    pub(crate) fn report(&self, read: impl FnOnce() -> (CacheFigures, Durations)) {
        let mut line = None;
        self.reporter.update(|last| {
            let (mut history, (mut figures, durations)) = (self.history.lock(), read());
            (history.durations).advance_to(durations, |bucket, count, nanos| {
                self.reporter.add_durations(bucket, count, nanos)
            });
            let (now, stats) = (self.clock.now(), figures.stats);
            figures.recent = history.add(now, (stats.hits, stats.hits + stats.misses));
            line = history.end_minute(now).map(|it| (it, figures.usage.len));
            // A count may have been written, unseen by this thread, just as the cache stopped being due.
            let is_busy = last.is_some_and(|it| it.stats != stats) && !self.clock.is_manual();
            self.due
                .set_by(if is_busy { now } else { history.next_change() });
            figures
        });
        if let Some(((hits, lookups @ 1..), entries)) = line {
            tracing::info!(
                "cache({}) - qpm: {lookups}, hit_ratio: {:.1}%, elements: {entries}, hit: {hits}, miss: {}",
                self.name.escape_debug(),
                hits as f64 / lookups as f64 * 100.0,
                lookups - hits,
            );
        }
    }
}

/// Puts later hits and lookups in the place of earlier ones, and returns the difference.
fn advance(earlier: &mut (u64, u64), later: (u64, u64)) -> (u64, u64) {
    let earlier = mem::replace(earlier, later);
    (later.0 - earlier.0, later.1 - earlier.1)
}

impl LastMinute {
    /// Takes in the cache's hits and lookups, and returns those of the last minute.
    fn add(&mut self, now: u64, counts: (u64, u64)) -> (u64, u64) {
        let (hits, lookups) = advance(&mut self.at_last_report, counts);
        self.recent.retain(|&(time, ..)| now - time < MINUTE);
        match self.recent.back_mut() {
            _ if lookups == 0 => {}
            // Each scrape of `render` is a report, and there can be any number of those.
            Some(last) if now - last.0 < MINUTE / 240 => {
                (last.1, last.2) = (last.1 + hits, last.2 + lookups);
            }
            _ => self.recent.push_back((now, hits, lookups)),
        }
        (self.recent.iter()).fold((0, 0), |sum, it| (sum.0 + it.1, sum.1 + it.2))
    }

    /// The hits and lookups of the minute that has just ended, if one has.
    fn end_minute(&mut self, now: u64) -> Option<(u64, u64)> {
        let late = now.checked_sub(self.line_due)?;
        self.line_due = now.saturating_add(MINUTE - late % MINUTE);
        Some(advance(&mut self.at_last_line, self.at_last_report))
    }

    /// When there is something to report even if the cache is not used.
    fn next_change(&self) -> u64 {
        let oldest = self.recent.front().map(|it| it.0.saturating_add(MINUTE));
        oldest.map_or(self.line_due, |it| it.min(self.line_due))
    }
}
