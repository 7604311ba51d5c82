//! Running the fetches: a task for each, which takes a batch from the queue and ends its loads.

use std::fmt::Display;
use std::hash::Hash;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, select};
use parking_lot::Mutex;
use timing_wheel::Clock;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::timeout;
use tracing::Instrument;

use super::error::LoadError;
use super::queue::{Queue, Settings};
use crate::api::{FetchResult, KeyResult};
use crate::cache::{Core, Leader, OwnedLeader};
use crate::flight::cycles::{self, Dependence, LoadId, Within};

/// The fetch, as one for many keys.
pub(super) type Fetch<K, V, E> =
    Box<dyn Fn(Vec<K>) -> BoxFuture<'static, Result<Vec<(K, V)>, E>> + Send + Sync>;
/// The errors are shared with the load's waiters.
pub(super) type Answer<V, E> = KeyResult<V, LoadError<E>>;

/// One key's load.
pub(super) struct Job<K: Eq, V, E> {
    key: K,
    leader: OwnedLeader<K, V>,
    /// What the load's waiters depend on.
    pub(super) id: LoadId,
    is_refresh: bool,
    reply: oneshot::Sender<Answer<V, E>>,
}

impl<K: Eq, V, E> Job<K, V, E> {
    pub(super) fn new(
        core: &Arc<Core<K, V>>,
        leader: Leader<'_, K, V>,
        key: K,
    ) -> (Self, oneshot::Receiver<Answer<V, E>>) {
        let (reply, receiver) = oneshot::channel();
        let job = Self {
            key,
            id: leader.fetch_id(),
            is_refresh: leader.present.is_some(),
            leader: OwnedLeader::new(core, leader),
            reply,
        };
        (job, receiver)
    }
}

/// What the tasks share. It keeps neither the cache nor its handles alive.
pub(super) struct Runner<K: Eq, V, E> {
    pub(super) fetch: Fetch<K, V, E>,
    pub(super) settings: Settings,
    pub(super) name: Arc<str>,
    pub(super) clock: Clock,
    pub(super) queue: Mutex<Queue<Job<K, V, E>>>,
    /// This tells the fetch that is gathering of a full batch.
    pub(super) filled: Notify,
    /// The handles have the senders.
    pub(super) handles: watch::Receiver<()>,
}

/// A task's turn. If it is dropped unfinished, its runtime or the last handle has gone, and no task might come for
/// the jobs in the queue. So those are cancelled too.
struct Turn<K: Eq, V, E>(Option<Arc<Runner<K, V, E>>>);

impl<K: Eq, V, E> Drop for Turn<K, V, E> {
    fn drop(&mut self) {
        if let Some(runner) = &self.0 {
            let _cancelled = std::mem::replace(&mut *runner.queue.lock(), Queue::new());
        }
    }
}

impl<K, V, E> Runner<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Display + Send + Sync + 'static,
{
    pub(super) fn push(self: &Arc<Self>, job: Job<K, V, E>) {
        let is_refresh = job.is_refresh;
        if (self.queue.lock()).push(job, is_refresh, &self.name, &self.settings) {
            self.filled.notify_one();
        }
        self.end_turns(&[]);
    }

    /// Takes their turns from these fetches, and starts the next if it may have one.
    pub(super) fn end_turns(self: &Arc<Self>, fetches: &[LoadId]) {
        let mut queue = self.queue.lock();
        fetches.iter().for_each(|id| _ = queue.running.remove(id));
        let Some(id) = queue.start_turn(&self.settings) else {
            return;
        };
        drop(queue);
        let (runner, mut turn) = (self.clone(), Turn(Some(self.clone())));
        tokio::spawn(async move {
            let work = async {
                runner.run(id).await;
                turn.0.take().inspect(|it| it.end_turns(&[id]));
            };
            select(pin!(runner.handles.clone().changed()), pin!(work)).await;
        });
    }

    async fn run(self: &Arc<Self>, id: LoadId) {
        let time_to_gather = || self.queue.lock().time_to_gather(&self.settings);
        while let Some(left) = time_to_gather() {
            _ = timeout(left, self.filled.notified()).await;
        }
        let (overdue, batch) = {
            let mut queue = self.queue.lock();
            queue.is_gathering = false;
            (
                queue.take_overdue(self.settings.timeout),
                queue.pop(self.settings.most_keys),
            )
        };
        self.end_turns(&[]);
        self.finish(overdue, Err(LoadError::TimedOut), 0);
        if let Some(batch) = batch {
            self.fetch(batch.jobs, id).instrument(batch.span).await;
        }
    }

    /// The fetch has the whole timeout, however long its keys have waited. Otherwise, once the queue was long, none
    /// would have time to fill the cache.
    pub(super) async fn fetch(&self, mut jobs: Vec<Job<K, V, E>>, id: LoadId) {
        let _waits = Vec::from_iter(jobs.iter().map(|it| Dependence::between(it.id, id)));
        // A key has several loads if it was written in between.
        let mut seen = foldhash::HashSet::default();
        let keys = Vec::from_iter(
            jobs.iter()
                .map(|it| &it.key)
                .filter(|&it| seen.insert(it))
                .cloned(),
        );
        jobs[0].leader.count_fetch();
        let began = self.clock.now();
        let fetch = pin!(AssertUnwindSafe(async { (self.fetch)(keys).await }).catch_unwind());
        let result = match timeout(self.settings.timeout, Within(id, fetch)).await {
            Ok(Ok(result)) => result.map_err(|error| LoadError::Fetch(Arc::new(error))),
            Ok(Err(_)) => Err(LoadError::Panicked),
            Err(_) => Err(LoadError::TimedOut),
        };
        // Storing one value can run a listener, which may take a key whose load has yet to end.
        cycles::within(id, || self.finish(jobs, result, self.clock.now() - began));
    }

    fn finish(
        &self,
        jobs: Vec<Job<K, V, E>>,
        result: Result<Vec<(K, V)>, LoadError<E>>,
        nanos: u64,
    ) {
        let (ended, nanos_each) = (self.clock.now(), nanos / jobs.len().max(1) as u64);
        let result = result.map(foldhash::HashMap::from_iter).map_err(Arc::new);
        for mut job in jobs {
            let answer = KeyResult(
                result
                    .as_ref()
                    .map(|it| it.get(&job.key).cloned())
                    .map_err(Arc::clone),
            );
            job.leader.end(|it| match &answer.0 {
                Ok(_) => it.finish_at(answer.answer(), None, ended, nanos_each),
                Err(error) => it.fail(Some(error.clone()), error),
            });
            _ = job.reply.send(answer);
        }
    }
}
