//! The caches of one name and kind, whose figures add up to one set of series.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use hashlink::LinkedHashSet;
use metrics::Unit;
use parking_lot::Mutex;
use slab::Slab;
use timing_wheel::PerProcess;

use super::durations::SharedDurations;
use super::sample::{Figure, ORIGIN, Sample, Sum, Value, metrics_label};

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
    label: Arc<str>,
    pub(super) durations: Arc<SharedDurations>,
    pub(super) sources: Mutex<Slab<Weak<dyn Source>>>,
    /// Gives the series, for their names and kinds.
    series: fn() -> Vec<Sample>,
    /// One for each series. This is held while publishing, so that older sums never overwrite newer ones.
    pub(super) sums: Mutex<Vec<Sum>>,
}

impl Group {
    /// Adds a cache to the group of its name. Returns that, and the cache's key among its sources.
    pub(super) fn join<T: Figures>(name: &str, source: Weak<dyn Source>) -> (Arc<Self>, usize) {
        let key: GroupKey = (name.into(), TypeId::of::<T>());
        let new = |key: &GroupKey| {
            Arc::new(Self {
                key: key.clone(),
                label: metrics_label(name),
                durations: Arc::default(),
                sources: Mutex::default(),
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
        if groups.unused.len() > MOST_UNUSED {
            groups
                .unused
                .pop_front()
                .and_then(|oldest| groups.all.remove(&oldest));
        }
    }

    /// Puts one cache's new figures in the place of its old ones, and publishes the sums. With no new ones, its
    /// counters stay.
    pub(super) fn replace<T: Figures>(&self, old: Option<&T>, new: Option<&T>) {
        let mut sums = self.sums.lock();
        for (sum, sample) in sums.iter_mut().zip(new.into_iter().flat_map(T::samples)) {
            sum.add(sample.figure);
        }
        for (sum, sample) in sums.iter_mut().zip(old.into_iter().flat_map(T::samples)) {
            if new.is_some() || !matches!(sample.figure, Figure::Counter(_)) {
                sum.subtract(sample.figure);
            }
        }
        self.publish(&sums);
    }

    pub(super) fn publish_again(&self) {
        self.publish(&self.sums.lock());
    }

    /// The series that are shown.
    pub(super) fn values(&self, sums: &[Sum]) -> impl Iterator<Item = (Value, Sample)> {
        let all = sums.iter().zip((self.series)());
        all.filter_map(|(sum, sample)| Some((sum.value(sample.figure)?, sample)))
    }

    fn publish(&self, sums: &[Sum]) {
        metrics::with_recorder(|recorder| {
            for (value, sample) in self.values(sums) {
                let (name, help) = (sample.name.into(), sample.help.into());
                let key = sample.key(&self.label);
                match value {
                    Value::Counter(total) => {
                        recorder.describe_counter(name, None, help);
                        recorder.register_counter(&key, &ORIGIN).absolute(total);
                    }
                    Value::Gauge(level) => {
                        recorder.describe_gauge(name, None, help);
                        recorder.register_gauge(&key, &ORIGIN).set(level);
                    }
                    Value::Durations => {
                        recorder.describe_histogram(name, Some(Unit::Seconds), help);
                        _ = recorder
                            .register_histogram(self.durations.key.get_or_init(|| key), &ORIGIN);
                    }
                }
            }
        });
    }
}
