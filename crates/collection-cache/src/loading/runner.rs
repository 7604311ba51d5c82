//! Running the fetches: a task for each, which takes a batch from the queue and ends its loads.

use std::fmt::Display;
use std::hash::Hash;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, poll_fn, select};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::timeout;
use tracing::Instrument;

use super::error::LoadError;
use super::queue::{Answer, Job, Queue, Settings};
use crate::api::{FetchResult, Shared};
use crate::background::catch_panic;
use crate::cache::{Caller, Core, Leader, OwnedLeader, Role};
use crate::flight::cycles::{self, Dependence, LoadId, Within};
use crate::hash::KeyHash;

/// The fetch, as one for many keys.
pub(super) type Fetch<K, V, E> =
    Box<dyn Fn(Vec<K>) -> BoxFuture<'static, Result<Vec<(K, V)>, E>> + Send + Sync>;

/// What the handles and the tasks share.
pub(super) struct Runner<K: Eq, V, E> {
    pub(super) core: Arc<Core<K, V>>,
    pub(super) fetch: Fetch<K, V, E>,
    pub(super) settings: Settings,
    pub(super) caller: Caller,
    pub(super) queue: Mutex<Queue<K, V, E>>,
    /// This tells a task that waits for more jobs of a full batch.
    pub(super) filled: Notify,
    /// The handles have the senders.
    pub(super) handles: watch::Receiver<()>,
}

/// A task's turn. If it is dropped unfinished, its runtime or the last handle has gone. If no other task is left to
/// come for the jobs in the queue, those are cancelled too.
struct Turn<K: Eq, V, E>(Arc<Runner<K, V, E>>, LoadId);

impl<K: Eq, V, E> Drop for Turn<K, V, E> {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        if queue.running.remove(&self.1) && queue.running.is_empty() {
            let _cancelled = std::mem::replace(&mut *queue, Queue::new(self.0.settings));
            drop(queue);
        }
    }
}

impl<K, V, E> Runner<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Display + Send + Sync + 'static,
{
    pub(super) fn job(
        &self,
        leader: Leader<'_, K, V>,
        key: K,
    ) -> (Job<K, V, E>, oneshot::Receiver<Answer<V, E>>) {
        let (reply, receiver) = oneshot::channel();
        let job = Job {
            key,
            id: leader.fetch_id(),
            is_refresh: leader.present.is_some(),
            leader: OwnedLeader::new(&self.core, leader),
            asked: None,
            reply,
        };
        (job, receiver)
    }

    /// Calls that come during the load of an earlier one share one more load after it. If each revoked the one
    /// before, a key that changes often would never get a new value.
    pub(super) fn refresh(self: &Arc<Self>, hash: KeyHash, key: K) {
        let (again, copy, mut queue) = (Arc::default(), key.clone(), self.queue.lock());
        if let Some(again) = queue.asked.get(&key).and_then(Weak::upgrade) {
            return again.store(true, Relaxed);
        }
        queue.asked.insert(copy, Arc::downgrade(&again));
        drop(queue);
        let mut caller = self.caller;
        (caller.is_lookup, caller.failures_left) = (false, 0);
        let missed = self.core.force_miss((hash, &key));
        if let Role::Lead(leader) = missed.begin((hash, &key), &caller) {
            let (mut job, _) = self.job(leader, key);
            job.asked = Some((hash, again));
            self.push(job);
        }
    }

    pub(super) fn push(self: &Arc<Self>, job: Job<K, V, E>) {
        if self.queue.lock().push(job, &self.core.name) {
            self.filled.notify_one();
        }
        self.pass_turn(None);
    }

    /// Starts a task if there is a batch for it, once that which has `ended` is gone.
    pub(super) fn pass_turn(self: &Arc<Self>, ended: Option<LoadId>) {
        let (mut queue, id) = (self.queue.lock(), LoadId::new());
        if let Some(ended) = ended {
            queue.running.remove(&ended);
        }
        if queue.next().is_some() {
            queue.running.insert(id);
            drop(queue);
            let turn = Turn(self.clone(), id);
            tokio::spawn(async move {
                let Turn(runner, id) = &turn;
                let mut handles = runner.handles.clone();
                select(pin!(handles.changed()), pin!(runner.run(*id))).await;
            });
        }
    }

    async fn run(self: &Arc<Self>, id: LoadId) {
        let overdue = self.queue.lock().take_overdue();
        // No call of `refresh` goes without a fetch.
        for (_, again) in overdue.iter().flat_map(|it| &it.asked) {
            again.store(true, Relaxed);
        }
        self.finish(overdue, Err(LoadError::TimedOut), 0);
        let batch = loop {
            let left = {
                let mut queue = self.queue.lock();
                queue.running.remove(&id);
                let next = queue.next();
                queue.running.insert(id);
                match next {
                    Some((.., left)) if !left.is_zero() => left,
                    next => break next.and_then(|(lane, place, _)| queue.take(lane, place)),
                }
            };
            _ = timeout(left, self.filled.notified()).await;
        };
        if let Some(batch) = batch {
            self.fetch(batch.jobs, id).instrument(batch.span).await;
        }
        self.pass_turn(Some(id));
    }

    /// The fetch has the whole timeout, however long its keys have waited, so that it can still fill the cache.
    pub(super) async fn fetch(self: &Arc<Self>, mut jobs: Vec<Job<K, V, E>>, id: LoadId) {
        let _waits = Vec::from_iter(jobs.iter().map(|it| Dependence::between(it.id, id)));
        // A key has several loads if it was written in between.
        let mut seen = foldhash::HashSet::default();
        let keys = jobs.iter().map(|it| &it.key).filter(|&it| seen.insert(it));
        let keys = Vec::from_iter(keys.cloned());
        jobs[0].leader.count_fetch();
        let began = self.core.clock.now();
        let mut fetch = pin!(AssertUnwindSafe(async { (self.fetch)(keys).await }).catch_unwind());
        // With each poll the fetch may have come to wait for a load, and so have a turn to lend.
        let fetch = pin!(poll_fn(|cx| (fetch.poll_unpin(cx), self.pass_turn(None)).0));
        let result = match timeout(self.settings.timeout, Within(id, fetch)).await {
            Ok(Ok(result)) => result.map_err(|error| LoadError::Fetch(Arc::new(error))),
            Ok(Err(_)) => Err(LoadError::Panicked),
            Err(_) => Err(LoadError::TimedOut),
        };
        // Storing one value can run a listener, which may take a key whose load has yet to end.
        let nanos = self.core.clock.now() - began;
        cycles::within(id, || self.finish(jobs, result, nanos));
    }

    fn finish(
        self: &Arc<Self>,
        jobs: Vec<Job<K, V, E>>,
        result: Result<Vec<(K, V)>, LoadError<E>>,
        nanos: u64,
    ) {
        let (ended, nanos_each) = (self.core.clock.now(), nanos / jobs.len().max(1) as u64);
        let result = result.map(foldhash::HashMap::from_iter).map_err(Arc::new);
        for mut job in jobs {
            let answer = catch_panic(|| {
                let value = result.as_ref().map(|it| it.get(&job.key).cloned());
                let answer = Shared(value.map_err(Arc::clone));
                job.leader.end(|it| match &answer.0 {
                    Ok(_) => it.finish_at(answer.answer(), None, ended, nanos_each),
                    Err(error) => it.fail(Some(error.clone()), error),
                });
                answer
            });
            let panicked = || Shared(Err(LoadError::Panicked.into()));
            _ = job.reply.send(answer.unwrap_or_else(panicked));
            if let Some((hash, again)) = job.asked {
                self.queue.lock().asked.remove(&job.key);
                if again.load(Relaxed) {
                    self.refresh(hash, job.key);
                }
            }
        }
    }
}
