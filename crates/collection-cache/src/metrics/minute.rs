//! An in-process cache's last minute: its hit ratio, and go-zero's line.

use std::collections::VecDeque;
use std::mem;

use crate::stats::Stats;

const MINUTE: u64 = 60_000_000_000;

#[derive(Default)]
pub(crate) struct LastMinute {
    /// The cache's hits and lookups at the last report, and at the last line.
    at_last_report: (u64, u64),
    at_last_line: (u64, u64),
    /// The time, hits and lookups of each report of the last minute that had any.
    recent: VecDeque<(u64, u64, u64)>,
    line_due: u64,
}

/// Puts later hits and lookups in the place of earlier ones, and returns the difference.
fn advance(earlier: &mut (u64, u64), later: (u64, u64)) -> (u64, u64) {
    let earlier = mem::replace(earlier, later);
    (later.0 - earlier.0, later.1 - earlier.1)
}

impl LastMinute {
    pub(crate) fn new(now: u64) -> Self {
        Self {
            line_due: now.saturating_add(MINUTE),
            ..Self::default()
        }
    }

    /// Takes in the cache's counts, and returns the hits and the lookups of the last minute.
    pub(crate) fn add(&mut self, now: u64, stats: &Stats) -> (u64, u64) {
        let counts = (stats.hits, stats.hits + stats.misses);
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

    /// The line for the minute that has just ended, if one has and it had lookups.
    pub(crate) fn line(&mut self, now: u64, entries: u64) -> Option<String> {
        let late = now.checked_sub(self.line_due)?;
        self.line_due = now.saturating_add(MINUTE - late % MINUTE);
        let (hits, lookups) = advance(&mut self.at_last_line, self.at_last_report);
        let (ratio, misses) = (hits as f64 / lookups as f64 * 100.0, lookups - hits);
        (lookups > 0).then(|| format!("qpm: {lookups}, hit_ratio: {ratio:.1}%, elements: {entries}, hit: {hits}, miss: {misses}"))
    }

    /// When there is something to report even if the cache is not used.
    pub(crate) fn next_change(&self) -> u64 {
        let oldest = self.recent.front().map(|it| it.0.saturating_add(MINUTE));
        oldest.map_or(self.line_due, |it| it.min(self.line_due))
    }
}
