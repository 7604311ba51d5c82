//! The loads that wait for a turn, in batches. A cache with a fetch for one key has batches of one.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;
use tracing::Span;

use crate::api::fetch_span;
use crate::flight::cycles::LoadId;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) timeout: Duration,
    pub(super) concurrency: usize,
    pub(super) refresh_wait: Duration,
    pub(super) most_keys: usize,
    pub(super) window: Duration,
}

pub(super) struct Batch<J> {
    pub(super) jobs: Vec<J>,
    pub(super) span: Span,
    opened: Instant,
    /// When its last job came.
    latest: Instant,
}

pub(super) struct Queue<J> {
    /// The batches of misses, and those of refreshes.
    lanes: [VecDeque<Batch<J>>; 2],
    /// The fetches that have a turn.
    pub(super) running: HashSet<LoadId>,
    /// Whether one of them has yet to take its batch.
    pub(super) is_gathering: bool,
}

impl<J> Queue<J> {
    pub(super) fn new() -> Self {
        Self {
            lanes: Default::default(),
            running: HashSet::new(),
            is_gathering: false,
        }
    }

    /// Returns whether the job has filled its batch.
    pub(super) fn push(
        &mut self,
        job: J,
        is_refresh: bool,
        cache: &str,
        settings: &Settings,
    ) -> bool {
        let (lane, now) = (&mut self.lanes[usize::from(is_refresh)], Instant::now());
        let batch = match lane
            .back_mut()
            .filter(|it| it.jobs.len() < settings.most_keys)
        {
            Some(open) => {
                open.span.follows_from(Span::current());
                open
            }
            None => lane.push_back_mut(Batch {
                jobs: Vec::new(),
                span: fetch_span(cache),
                opened: now,
                latest: now,
            }),
        };
        batch.jobs.push(job);
        batch.latest = now;
        batch.jobs.len() == settings.most_keys
    }

    /// Gives a turn to a new fetch, if one is needed and allowed.
    pub(super) fn start_turn(&mut self, settings: &Settings) -> Option<LoadId> {
        let is_needed = !self.is_gathering && self.lanes.iter().any(|it| !it.is_empty());
        let id = (is_needed && self.running.len() < settings.concurrency).then(LoadId::new)?;
        self.is_gathering = self.running.insert(id);
        Some(id)
    }

    /// How long the next batch is yet to wait for more jobs.
    pub(super) fn time_to_gather(&self, settings: &Settings) -> Option<Duration> {
        let fronts = self.lanes.iter().filter_map(VecDeque::front);
        let left = |it: &Batch<J>| match it.jobs.len() < settings.most_keys {
            true => settings.window.saturating_sub(it.opened.elapsed()),
            false => Duration::ZERO,
        };
        fronts.map(left).min().filter(|it| !it.is_zero())
    }

    /// Takes out the jobs of the batches whose callers have all timed out.
    pub(super) fn take_overdue(&mut self, timeout: Duration) -> Vec<J> {
        let mut overdue = Vec::new();
        for lane in &mut self.lanes {
            while let Some(batch) = lane.pop_front_if(|it| it.latest.elapsed() >= timeout) {
                overdue.extend(batch.jobs);
            }
        }
        overdue
    }

    /// Misses go first, and take along the next refreshes if those fit.
    pub(super) fn pop(&mut self, most_keys: usize) -> Option<Batch<J>> {
        let [misses, refreshes] = &mut self.lanes;
        let mut batch = misses.pop_front().or_else(|| refreshes.pop_front())?;
        if let Some(more) =
            refreshes.pop_front_if(|it| batch.jobs.len() + it.jobs.len() <= most_keys)
        {
            batch.span.follows_from(more.span);
            batch.jobs.extend(more.jobs);
        }
        Some(batch)
    }
}
