//! The loads that wait for a turn, in batches, and which goes next. A cache with a fetch for one key has batches of one.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Span;

use super::error::LoadError;
use crate::api::{Shared, fetch_span};
use crate::cache::OwnedLeader;
use crate::flight::cycles::{self, LoadId};
use crate::hash::KeyHash;

const MISSES: usize = 0;
const REFRESHES: usize = 1;

/// The errors are shared with the load's waiters.
pub(super) type Answer<V, E> = Shared<Option<V>, LoadError<E>>;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) timeout: Duration,
    pub(super) concurrency: usize,
    pub(super) refresh_wait: Duration,
    pub(super) most_keys: usize,
    pub(super) window: Duration,
}

/// One key's load.
pub(super) struct Job<K: Eq, V, E> {
    pub(super) key: K,
    pub(super) leader: OwnedLeader<K, V>,
    /// What the load's waiters depend on.
    pub(super) id: LoadId,
    pub(super) is_refresh: bool,
    /// If a call of `refresh` began the load: the key's hash, and whether another load is to follow.
    pub(super) asked: Option<(KeyHash, Arc<AtomicBool>)>,
    pub(super) reply: oneshot::Sender<Answer<V, E>>,
}

pub(super) struct Batch<K: Eq, V, E> {
    pub(super) jobs: Vec<Job<K, V, E>>,
    pub(super) span: Span,
    opened: Instant,
    /// When its last job came.
    latest: Instant,
}

pub(super) struct Queue<K: Eq, V, E> {
    settings: Settings,
    /// In each lane, all batches but the last are full.
    lanes: [VecDeque<Batch<K, V, E>>; 2],
    /// The ids of their jobs.
    queued: HashSet<LoadId>,
    /// The tasks that have a turn, by the ids of their fetches.
    pub(super) running: HashSet<LoadId>,
    /// The keys whose load a call of `refresh` began, each with its job's flag.
    pub(super) asked: HashMap<K, Weak<AtomicBool>>,
}

impl<K: Eq, V, E> Queue<K, V, E> {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            settings,
            lanes: Default::default(),
            queued: HashSet::new(),
            running: HashSet::new(),
            asked: HashMap::new(),
        }
    }

    /// Returns whether the job has filled its batch.
    pub(super) fn push(&mut self, job: Job<K, V, E>, cache: &str) -> bool {
        let lane = &mut self.lanes[if job.is_refresh { REFRESHES } else { MISSES }];
        let (now, most_keys) = (Instant::now(), self.settings.most_keys);
        let batch = match lane.back_mut().filter(|it| it.jobs.len() < most_keys) {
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
        self.queued.insert(job.id);
        batch.jobs.push(job);
        batch.latest = now;
        batch.jobs.len() == most_keys
    }

    /// The batch for one more task, by its lane and its place, and how long it is yet to wait for more jobs.
    pub(super) fn next(&self) -> Option<(usize, usize, Duration)> {
        let (settings, lanes) = (self.settings, &self.lanes);
        let is_full = |it: &Batch<K, V, E>| it.jobs.len() == settings.most_keys;
        let places = if self.running.len() < settings.concurrency {
            // Were the oldest misses to go first when their callers cannot wait any more, all would time out.
            let is_late = lanes[MISSES].front().is_some_and(|it| {
                it.opened.elapsed() > settings.timeout / 2
                    || it.jobs.iter().all(|job| job.reply.is_closed())
            });
            let newest = is_late.then(|| lanes[MISSES].iter().rposition(is_full));
            [newest.flatten().or(Some(0)), Some(0)]
        } else {
            // A fetch that waits for a load lends it its turn, or all the turns could wait for ever.
            let (awaited, waiting) = cycles::awaited_by(&self.running);
            if awaited.is_disjoint(&self.queued)
                || self.running.len() - waiting >= settings.concurrency
            {
                return None;
            }
            let is_awaited =
                |it: &Batch<K, V, E>| it.jobs.iter().any(|it| awaited.contains(&it.id));
            lanes.each_ref().map(|it| it.iter().rposition(is_awaited))
        };
        let choices = [MISSES, REFRESHES].into_iter().filter_map(|lane| {
            let (place, batch) = (places[lane]?, lanes[lane].get(places[lane]?)?);
            let window = Some(settings.window).filter(|_| !is_full(batch));
            let left = window.map(|it| it.saturating_sub(batch.opened.elapsed()));
            Some((lane, place, left.unwrap_or_default()))
        });
        choices.min_by_key(|it| it.2)
    }

    /// Takes out the jobs of the batches whose callers have all timed out.
    pub(super) fn take_overdue(&mut self) -> Vec<Job<K, V, E>> {
        let (mut overdue, timeout) = (Vec::new(), self.settings.timeout);
        for lane in &mut self.lanes {
            while let Some(batch) = lane.pop_front_if(|it| it.latest.elapsed() >= timeout) {
                overdue.extend(batch.jobs);
            }
            lane.shrink_to(16.max(4 * lane.len()));
        }
        self.forget(&overdue);
        overdue
    }

    /// Takes out a batch, with the next refreshes if those fit.
    pub(super) fn take(&mut self, lane: usize, place: usize) -> Option<Batch<K, V, E>> {
        let mut batch = self.lanes[lane].remove(place)?;
        let room = self.settings.most_keys - batch.jobs.len();
        if let Some(more) = self.lanes[REFRESHES].pop_front_if(|it| it.jobs.len() <= room) {
            batch.span.follows_from(more.span);
            batch.jobs.extend(more.jobs);
        }
        self.forget(&batch.jobs);
        Some(batch)
    }

    fn forget(&mut self, jobs: &[Job<K, V, E>]) {
        jobs.iter().for_each(|it| _ = self.queued.remove(&it.id));
        self.queued.shrink_to(16.max(4 * self.queued.len()));
    }
}
