//! The operations that fetch, with fetches that dawdle, fail, panic, nest and are cancelled.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use tokio::task::yield_now;

use crate::history::Visit;
use crate::ops;
use crate::subject::Subject;
use crate::value::Value;
use crate::watch::{planned_panic, survive};

/// Longer than the caches' load patience.
const STALL: Duration = Duration::from_millis(2);

/// A second type of error, so that some waiters cannot use their leader's.
#[derive(Default)]
struct OtherError;

/// One run of a fetch.
struct Fetch<'a> {
    subject: &'a Subject,
    rng: Rng,
    values: Vec<(u64, Value)>,
}

impl<'a> Fetch<'a> {
    fn begin(subject: &'a Subject, keys: &[u64], mut rng: Rng) -> Self {
        subject.history.counts.loads.add(1);
        let value = |&key: &u64| (key, subject.value(key, &mut rng).fetched());
        Self {
            subject,
            values: keys.iter().map(value).collect(),
            rng,
        }
    }

    fn block(mut self) -> Self {
        let (subject, rng) = (self.subject, &mut self.rng);
        match rng.u8(..) {
            0 => thread::sleep(STALL),
            1..5 => thread::yield_now(),
            5..21 => drop(survive(|| take::<()>(subject, subject.hot_key(rng), rng))),
            21..37 => ops::any(subject, rng),
            _ => {}
        }
        self
    }

    async fn wait(mut self) -> Self {
        let (subject, rng) = (self.subject, &mut self.rng);
        match rng.u8(..) {
            0 => tokio::time::sleep(STALL).await,
            1..65 => yield_now().await,
            65..81 => {
                let (key, rng) = (subject.hot_key(rng), rng.fork());
                let fetch = || async move {
                    let fetch = Fetch::begin(subject, &[key], rng);
                    yield_now().await;
                    fetch.one::<()>()
                };
                let take = taken(subject, key, subject.cache.take_async(&key, fetch));
                let _ = AssertUnwindSafe(take).catch_unwind().await;
            }
            81..97 => ops::any(subject, rng),
            _ => {}
        }
        self
    }

    fn one<E: Default>(mut self) -> Result<Value, E> {
        self.may_fail()?;
        Ok(self.values.remove(0).1)
    }

    /// Sometimes finds nothing.
    fn optional(self) -> Result<Option<Value>, ()> {
        Ok(self.many()?.pop().map(|(_, value)| value))
    }

    /// Leaves some keys out.
    fn many(mut self) -> Result<Vec<(u64, Value)>, ()> {
        self.may_fail::<()>()?;
        self.values.retain(|_| self.rng.u8(..8) > 0);
        Ok(self.values)
    }

    fn may_fail<E: Default>(&mut self) -> Result<(), E> {
        let (counts, dice) = (&self.subject.history.counts, self.rng.u8(..64));
        if dice > 4 {
            return Ok(());
        }
        counts.load_failures.add(1);
        if dice == 0 {
            counts.panics.add(1);
            planned_panic();
        }
        Err(E::default())
    }
}

pub fn blocking(subject: &Subject, rng: &mut Rng) {
    let key = subject.key(rng);
    survive(|| match rng.u8(..8) {
        0 => {
            let keys = subject.keys(rng);
            let visits = visit_all(subject, &keys);
            let fetch = |keys: Vec<u64>| Fetch::begin(subject, &keys, rng.fork()).block().many();
            check_all(&visits, subject.cache.take_many(keys, fetch));
        }
        1 => take::<OtherError>(subject, key, rng),
        2 | 3 => {
            let visit = visit_one(subject, key);
            let fetch = || Fetch::begin(subject, &[key], rng.fork()).block().optional();
            if let Ok(Some(value)) = subject.cache.get_or_fetch(&key, fetch) {
                value.taken(&visit.before);
            }
        }
        _ => take::<()>(subject, key, rng),
    });
}

/// One in eight is dropped after a few polls, whether it is fetching or waiting by then.
pub async fn awaited(subject: &Arc<Subject>, rng: &mut Rng) {
    let polls = (rng.u8(..8) == 0).then(|| rng.u8(..3));
    let cancel = async {
        match polls {
            None => std::future::pending().await,
            Some(polls) => {
                for _ in 0..polls {
                    yield_now().await;
                }
            }
        }
    };
    tokio::select! {
        biased;
        _ = AssertUnwindSafe(take_somehow(subject, rng.fork())).catch_unwind() => {}
        () = cancel => subject.history.counts.cancellations.add(1),
    }
}

async fn take_somehow(subject: &Arc<Subject>, mut rng: Rng) {
    let (cache, key) = (&subject.cache, subject.key(&mut rng));
    let (owner, forked) = (subject.clone(), rng.fork());
    let fetch = || async move {
        Fetch::begin(&owner, &[key], forked)
            .wait()
            .await
            .one::<()>()
    };
    match rng.u8(..8) {
        0 => {
            let keys = subject.keys(&mut rng);
            let visits = visit_all(subject, &keys);
            let fetch = |keys: Vec<u64>| {
                let fetch = Fetch::begin(subject, &keys, rng.fork());
                fetch.wait().map(Fetch::many)
            };
            check_all(&visits, cache.take_many_async(keys, fetch).await);
        }
        1..3 => taken(subject, key, cache.take_detached(&key, fetch)).await,
        3 | 4 => {
            let visit = visit_one(subject, key);
            let fetch = || {
                Fetch::begin(subject, &[key], rng)
                    .wait()
                    .map(Fetch::optional)
            };
            if let Ok(Some(value)) = cache.get_or_fetch_async(&key, fetch).await {
                value.taken(&visit.before);
            }
        }
        5 => {
            let fetch = || {
                Fetch::begin(subject, &[key], rng)
                    .wait()
                    .map(Fetch::one::<()>)
            };
            taken(subject, key, cache.take_async(&key, fetch)).await;
        }
        _ => taken(subject, key, cache.take_async(&key, fetch)).await,
    }
}

fn take<E: Default + Send + Sync + 'static>(subject: &Subject, key: u64, rng: &mut Rng) {
    let visit = visit_one(subject, key);
    let fetch = || Fetch::begin(subject, &[key], rng.fork()).block().one::<E>();
    if let Ok(value) = subject.cache.take(&key, fetch) {
        value.taken(&visit.before);
    }
}

async fn taken(subject: &Subject, key: u64, take: impl Future<Output = Result<Value, Arc<()>>>) {
    let visit = visit_one(subject, key);
    if let Ok(value) = take.await {
        value.taken(&visit.before);
    }
}

fn visit_one(Subject { history, .. }: &Subject, key: u64) -> Visit<'_> {
    history.counts.lookups.add(1);
    history.visit(key)
}

fn visit_all<'a>(Subject { history, .. }: &'a Subject, keys: &[u64]) -> HashMap<u64, Visit<'a>> {
    let visits: HashMap<_, _> = keys.iter().map(|&it| (it, history.visit(it))).collect();
    history.counts.lookups.add(visits.len());
    visits
}

fn check_all(visits: &HashMap<u64, Visit<'_>>, found: Result<HashMap<u64, Value>, Arc<()>>) {
    for (key, value) in found.unwrap_or_default() {
        value.taken(&visits[&key].before);
    }
}
