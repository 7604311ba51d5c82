//! One cache's figure for one series, and how the figures of several caches add up.

use std::sync::Arc;

use metrics::{Key, Label, Level, Metadata, Recorder};

pub(super) static ORIGIN: Metadata<'_> = Metadata::new(module_path!(), Level::INFO, None);

/// A series, with a cache's present figure.
#[derive(Debug)]
pub struct Sample {
    /// The name of the series.
    pub name: &'static str,
    /// Its help text.
    pub help: &'static str,
    /// The name and the value of its label besides `cache`, if it has one.
    pub label: Option<(&'static str, &'static str)>,
    /// Its type, and the cache's part in it.
    pub figure: Figure,
}

/// One cache's part in a series. The series appears with the first figure that is not `None`.
#[derive(Clone, Copy, Debug)]
pub enum Figure {
    /// A total that never goes back, and stays when its cache is dropped.
    Counter(u64),
    /// A level.
    Gauge(u64),
    /// A level that is infinite if it is `None` for any cache.
    Limit(Option<u64>),
    /// A part and its whole. With no whole the ratio is 0.
    Ratio(u64, u64),
    /// A value from 0 to 1 and its weight. With no cache that has one, the mean is NaN.
    Mean(Option<(f64, u64)>),
    /// The series is 1 if this is true for all the caches that have it, and NaN if there are none.
    Up(Option<bool>),
    /// The histogram of the durations that the caches of this name have recorded.
    Durations,
}

/// A mean is summed in integers, so that taking a figure away leaves no residue.
const PARTS_OF_A_MEAN: f64 = 1e12;

impl Figure {
    fn terms(self) -> Option<(u128, u64)> {
        Some(match self {
            Self::Counter(number) | Self::Gauge(number) => (number.into(), 0),
            Self::Limit(limit) => (limit.unwrap_or(0).into(), limit.is_none().into()),
            Self::Ratio(part, whole) => (part.into(), whole),
            Self::Mean(mean) => {
                let (value, weight) = mean?;
                let parts = (value * PARTS_OF_A_MEAN) as u128;
                (parts * u128::from(weight), weight)
            }
            Self::Up(is_up) => (is_up?.into(), 1),
            Self::Durations => (0, 0),
        })
    }
}

/// The sum of the caches' figures for one series.
#[derive(Clone, Copy, Default)]
pub(super) struct Sum {
    part: u128,
    whole: u64,
    /// Once set this stays set, because a series cannot be withdrawn and so has to be kept true.
    is_shown: bool,
}

/// What a series shows.
#[derive(Clone, Copy)]
pub(super) enum Value {
    Counter(u64),
    Gauge(f64),
    Durations,
}

impl Sum {
    pub(super) fn add(&mut self, figure: Figure) {
        if let Some((part, whole)) = figure.terms() {
            (self.part, self.whole) = (self.part + part, self.whole.wrapping_add(whole));
            self.is_shown = true;
        }
    }

    pub(super) fn subtract(&mut self, figure: Figure) {
        let (part, whole) = figure.terms().unwrap_or_default();
        (self.part, self.whole) = (self.part - part, self.whole.wrapping_sub(whole));
    }

    /// The value of a series whose figures are of this `kind`.
    pub(super) fn value(self, kind: Figure) -> Option<Value> {
        let (part, whole) = (self.part as f64, self.whole as f64);
        self.is_shown.then_some(match kind {
            Figure::Counter(_) => Value::Counter(self.part as u64),
            Figure::Limit(_) if whole > 0.0 => Value::Gauge(f64::INFINITY),
            Figure::Gauge(_) | Figure::Limit(_) => Value::Gauge(part),
            Figure::Ratio(..) => Value::Gauge(part / whole.max(1.0)),
            Figure::Mean(_) => Value::Gauge(part / whole / PARTS_OF_A_MEAN),
            Figure::Up(_) => Value::Gauge((part / whole).floor()),
            Figure::Durations => Value::Durations,
        })
    }
}

impl Sample {
    /// A sample with no label but `cache`.
    pub fn new(name: &'static str, figure: Figure, help: &'static str) -> Self {
        Self {
            name,
            help,
            label: None,
            figure,
        }
    }

    /// Adds a label.
    #[must_use]
    pub fn with(self, label: &'static str, value: &'static str) -> Self {
        let label = Some((label, value));
        Self { label, ..self }
    }

    /// The series of pools have an empty name, and so no `cache` label.
    pub(super) fn key(&self, cache: &Arc<str>) -> Key {
        let other = self.label.map(|(name, value)| Label::new(name, value));
        let cache = (!cache.is_empty()).then(|| Label::new("cache", cache.clone()));
        let labels = cache.into_iter().chain(other);
        Key::from_parts(self.name, Vec::from_iter(labels))
    }
}

/// The value of the `cache` label that Prometheus reads back as `name`.
///
/// The exporter takes a backslash before a backslash, a quote or a line feed for an escape that is
/// already made, which would alter such a name and could merge it with another.
pub(super) fn metrics_label(name: &str) -> Arc<str> {
    let misread = ["\\\\", "\\\"", "\\\n"];
    if misread.iter().any(|pair| name.contains(pair)) {
        name.replace('\\', "\\\\").into()
    } else {
        name.into()
    }
}

/// A number that changes when a recorder is installed.
pub(super) fn recorder_id(recorder: &dyn Recorder) -> usize {
    std::ptr::from_ref(recorder).addr()
}
