//! The caches of one name and kind, whose figures add up to one set of series.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use hashlink::LinkedHashSet;
use metrics::{Level, Metadata, Unit};
use parking_lot::Mutex;
use slab::Slab;
use timing_wheel::PerProcess;

use super::durations::Durations;
use super::sample::{Figure, Sample, Sum};

static ORIGIN: Metadata<'_> = Metadata::new(module_path!(), Level::INFO, None);

/// What one kind of cache reports.
pub trait Figures: Default + PartialEq + Send + 'static {
    /// Always the same series, in the same order.
    fn samples(&self) -> Vec<Sample>;
}

/// A cache that reports.
pub trait Source: Send + Sync {
    /// Gives the cache's present figures to its [`Reporter`](super::Reporter). All caches take
    /// turns at this, so it must not wait for the cache's users.
    fn report(&self);
}

/// A group outlives its caches, as its series do in the recorder: a counter must not go back when a
/// cache is replaced by another of its name. This many are kept so.
const MOST_UNUSED: usize = 1_024;

type GroupKey = (Arc<str>, TypeId);

#[derive(Default)]
pub(super) struct Groups {
    pub(super) all: BTreeMap<GroupKey, Arc<Group>>,
    /// The groups that have no cache, from the one that has been so the longest.
    unused: LinkedHashSet<GroupKey>,
}

pub(super) static GROUPS: PerProcess<Mutex<Groups>> = PerProcess::new();

pub(super) struct Group {
    key: GroupKey,
    pub(super) sources: Mutex<Slab<Weak<dyn Source>>>,
    /// Gives the series, for their names and kinds.
    series: fn() -> Vec<Sample>,
    /// One for each series. This is held while publishing, so that older sums never overwrite newer ones.
    pub(super) sums: Mutex<Vec<Sum>>,
    /// The durations that the recorder has been given, by their series.
    sent: Mutex<BTreeMap<&'static str, Durations>>,
}

impl Group {
    /// Adds a cache to the group of its name. Returns that, and the cache's key among its sources.
    pub(super) fn join<T: Figures>(name: &str, source: Weak<dyn Source>) -> (Arc<Self>, usize) {
        let key: GroupKey = (name.into(), TypeId::of::<T>());
        let new = |key: &GroupKey| {
            Arc::new(Self {
                key: key.clone(),
                sources: Mutex::default(),
                sent: Mutex::default(),
                series: || T::default().samples(),
                sums: Mutex::new(vec![Sum::default(); T::default().samples().len()]),
            })
        };
        let mut groups = GROUPS.get().lock();
        groups.unused.remove(&key);
        let group = groups.all.entry(key).or_insert_with_key(new);
        (group.clone(), group.sources.lock().insert(source))
    }

    pub(super) fn leave(&self, source: usize) {
        let (mut groups, mut sources) = (GROUPS.get().lock(), self.sources.lock());
        sources.remove(source);
        if sources.is_empty() {
            groups.unused.insert(self.key.clone());
        }
        if groups.unused.len() > MOST_UNUSED
            && let Some(oldest) = groups.unused.pop_front()
        {
            groups.all.remove(&oldest);
        }
    }

    /// Puts one cache's new figures in the place of its old ones, and publishes the sums.
    pub(super) fn replace(&self, old: &[Sample], new: &[Sample]) {
        let mut sums = self.sums.lock();
        for (index, sum) in sums.iter_mut().enumerate() {
            let [old, new] = [old, new].map(|it| Some(&it.get(index)?.figure));
            Figure::replace(sum, old, new);
        }
        drop(sums);
        self.publish();
    }

    /// Gives the recorder the new durations. That can take a while, so it is left to the tick.
    pub(super) fn send_durations(&self) {
        let (mut sent, sums) = (self.sent.lock(), { self.sums.lock().clone() });
        for (sum, sample) in self.shown(&sums) {
            if let Figure::Durations(_) = sample.figure {
                // No handle is kept, since a recorder that forgets an idle series loses what goes to an old one.
                let key = sample.key(&self.key.0);
                let histogram = metrics::with_recorder(|it| it.register_histogram(&key, &ORIGIN));
                (sent.entry(sample.name).or_default()).catch_up(sum, &histogram);
            }
        }
    }

    /// The series that have had a figure, with their sums.
    pub(super) fn shown<'a>(&self, sums: &'a [Sum]) -> impl Iterator<Item = (&'a Sum, Sample)> {
        (sums.iter().zip((self.series)())).filter(|it| !it.0.is_empty())
    }

    pub(super) fn publish(&self) {
        let sums = self.sums.lock();
        metrics::with_recorder(|recorder| {
            for (sum, sample) in self.shown(&sums) {
                let (name, help) = (sample.name.into(), sample.help.into());
                let key = &sample.key(&self.key.0);
                match sample.figure {
                    Figure::Counter(_) => {
                        recorder.describe_counter(name, None, help);
                        (recorder.register_counter(key, &ORIGIN)).absolute(sum[0].0 as u64);
                    }
                    Figure::Durations(_) => {
                        recorder.describe_histogram(name, Some(Unit::Seconds), help);
                        _ = recorder.register_histogram(key, &ORIGIN);
                    }
                    gauge => {
                        recorder.describe_gauge(name, None, help);
                        recorder.register_gauge(key, &ORIGIN).set(gauge.level(sum));
                    }
                }
            }
        });
    }
}
