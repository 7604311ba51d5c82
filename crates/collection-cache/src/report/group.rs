//! The caches of one name and kind, whose figures add up to one set of series.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use metrics::Unit;
use parking_lot::Mutex;
use slab::Slab;
use timing_wheel::PerProcess;

use super::durations::Durations;
use super::sample::{ORIGIN, Sample, SampleValue, metrics_label};

/// The figures of one kind of cache, in a form that can be added and taken away.
pub trait Totals: Clone + Default + PartialEq + Send + 'static {
    /// Adds a cache's figures.
    fn add(&mut self, other: &Self);
    /// Takes away figures that have been added.
    fn subtract(&mut self, other: &Self);
    /// What is left of a cache's figures once it has been dropped: its counters.
    #[must_use]
    fn lasting(&self) -> Self;
    /// The series.
    fn samples(&self) -> Vec<Sample>;
}

/// A cache that reports.
pub trait Source: Send + Sync {
    /// Gives the cache's present figures to its [`Reporter`](super::Reporter). It runs on the timers'
    /// thread, and so must not wait for the cache's users.
    fn report(&self);
}

/// A group outlives its caches, as its series do in the recorder: a counter must not go back when a
/// cache is replaced by another of its name.
pub(super) type Groups = BTreeMap<(Arc<str>, TypeId), Arc<Group>>;

pub(super) static GROUPS: PerProcess<Mutex<Groups>> = PerProcess::new();

pub(super) struct Group {
    label: Arc<str>,
    pub(super) durations: Arc<Durations>,
    pub(super) sources: Mutex<Slab<Weak<dyn Source>>>,
    /// This is held while publishing, so that older totals never overwrite newer ones.
    totals: Mutex<Box<dyn AnyTotals>>,
}

trait AnyTotals: Any + Send {
    fn samples(&self) -> Vec<Sample>;
}

impl<T: Totals> AnyTotals for T {
    fn samples(&self) -> Vec<Sample> {
        Totals::samples(self)
    }
}

impl Group {
    pub(super) fn named<T: Totals>(name: &str) -> Arc<Self> {
        let new = || {
            Arc::new(Self {
                label: metrics_label(name),
                durations: Arc::new(Durations::new()),
                sources: Mutex::default(),
                totals: Mutex::new(Box::new(T::default())),
            })
        };
        let mut groups = GROUPS.get().lock();
        let group = groups.entry((name.into(), TypeId::of::<T>()));
        group.or_insert_with(new).clone()
    }

    /// Puts one cache's new figures in the place of its old ones, and publishes the sums.
    pub(super) fn replace<T: Totals>(&self, old: &T, new: &T) {
        let mut totals = self.totals.lock();
        let any: &mut dyn Any = &mut **totals;
        let sums: &mut T = any.downcast_mut().expect("a group is of one kind");
        sums.add(new);
        sums.subtract(old);
        self.publish(totals.samples());
    }

    pub(super) fn publish_again(&self) {
        let totals = self.totals.lock();
        self.publish(totals.samples());
    }

    #[cfg(feature = "prometheus")]
    pub(super) fn samples(&self) -> Vec<Sample> {
        self.totals.lock().samples()
    }

    fn publish(&self, samples: Vec<Sample>) {
        metrics::with_recorder(|recorder| {
            for sample in samples {
                let (name, help) = (sample.name.into(), sample.help.into());
                let key = sample.key(&self.label);
                match sample.value {
                    SampleValue::Counter(total) => {
                        recorder.describe_counter(name, None, help);
                        recorder.register_counter(&key, &ORIGIN).absolute(total);
                    }
                    SampleValue::Gauge(level) => {
                        recorder.describe_gauge(name, None, help);
                        recorder.register_gauge(&key, &ORIGIN).set(level);
                    }
                    SampleValue::Durations => {
                        recorder.describe_histogram(name, Some(Unit::Seconds), help);
                        self.durations.register(recorder, key);
                    }
                }
            }
        });
    }
}
