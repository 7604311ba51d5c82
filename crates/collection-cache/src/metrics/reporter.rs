//! One cache's part in its group and on its ticker.

use std::sync::{Arc, Weak};

use metrics::Histogram;
use parking_lot::Mutex;
use timing_wheel::Clock;

use super::due::DueTime;
use super::group::{Figures, Group, Source};
use super::ticker::{Subscriber, Ticker};

/// Publishes one cache's figures. Dropping it takes the cache out of the gauges.
#[expect(
    missing_debug_implementations,
    reason = "it is no part of the stable interface"
)]
pub struct Reporter<T: Figures> {
    group: Arc<Group>,
    ticker: Arc<Ticker>,
    /// Its keys among the group's sources and among the ticker's subscribers.
    keys: (usize, usize),
    /// What it has added to its group.
    published: Mutex<Option<T>>,
}

impl<T: Figures> Reporter<T> {
    /// From now on, `source` is asked to report at each tick at which it is `due`.
    pub fn new(name: &str, clock: &Clock, source: Weak<dyn Source>, due: DueTime) -> Self {
        let ((group, in_group), ticker) =
            (Group::join::<T>(name, source.clone()), Ticker::of(clock));
        let on_ticker = ticker.subscribe(Subscriber {
            due,
            source,
            group: group.clone(),
        });
        Self {
            group,
            ticker,
            keys: (in_group, on_ticker),
            published: Mutex::default(),
        }
    }

    /// Publishes the figures that `read` gives, if they have changed. It is shown the last ones. Calls take turns.
    pub fn update(&self, read: impl FnOnce(Option<&T>) -> T) {
        let mut published = self.published.lock();
        let figures = Some(read(published.as_ref()));
        if figures != *published {
            self.group.replace(published.as_ref(), figures.as_ref());
            *published = figures;
        }
    }

    /// The histogram that stands behind the name's [`Durations`](super::Figure::Durations). The recorder gets
    /// them at the next tick.
    pub fn histogram(&self) -> Histogram {
        Histogram::from_arc(self.group.durations.clone())
    }

    pub(super) fn add_durations(&self, bucket: usize, count: u64, nanos: u128) {
        self.group.durations.all.lock().add(bucket, count, nanos);
    }
}

impl<T: Figures> Drop for Reporter<T> {
    fn drop(&mut self) {
        self.group.leave(self.keys.0);
        self.ticker.unsubscribe(self.keys.1);
        self.group.replace(self.published.get_mut().as_ref(), None);
        self.group.durations.send();
    }
}
