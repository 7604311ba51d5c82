//! One cache's figure for one series, and how the figures of several caches add up.

use metrics::{Key, Label};

use super::durations::Durations;

/// A label's name and value.
type Pair<'a> = (&'static str, &'a str);

/// A series, with a cache's present figure.
#[derive(Debug)]
pub struct Sample {
    /// The name of the series.
    pub name: &'static str,
    /// Its help text.
    pub help: &'static str,
    /// The name and the value of its label besides `cache`, if it has one.
    pub label: Option<Pair<'static>>,
    /// Its type, and the cache's part in it.
    pub figure: Figure,
}

/// One cache's part in a series. The series appears with the first figure that is not `None`.
#[derive(Debug)]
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
    /// A histogram, which like a counter stays when its cache is dropped.
    Durations(Option<Box<Durations>>),
}

/// A mean is summed in integers, so that taking a figure away leaves no residue.
const PARTS_OF_A_MEAN: f64 = 1e12;

/// What the figures of a series add up to: a part and a whole, or one such pair for each bucket. It is empty until the
/// series is shown, and never after, because a series cannot be withdrawn and so has to be kept true.
pub(super) type Sum = Vec<(u128, u64)>;

impl Figure {
    fn terms(&self) -> Option<Sum> {
        Some(vec![match *self {
            Self::Counter(number) | Self::Gauge(number) => (number.into(), 0),
            Self::Limit(limit) => (limit.unwrap_or(0).into(), limit.is_none().into()),
            Self::Ratio(part, whole) => (part.into(), whole),
            Self::Mean(mean) => {
                let (value, weight) = mean?;
                let parts = (value * PARTS_OF_A_MEAN) as u128;
                (parts * u128::from(weight), weight)
            }
            Self::Up(is_up) => (is_up?.into(), 1),
            Self::Durations(ref durations) => return Some(durations.as_ref()?.0.to_vec()),
        }])
    }

    /// Puts a cache's new figure in the place of its old one. With no new one, a total stays.
    pub(super) fn replace(sum: &mut Sum, old: Option<&Self>, new: Option<&Self>) {
        let is_total = matches!(old, Some(Self::Counter(_) | Self::Durations(_)));
        let old = old.filter(|_| new.is_some() || !is_total);
        let [old, new] = [old, new].map(|it| it.and_then(Self::terms).unwrap_or_default());
        if sum.is_empty() {
            return *sum = new;
        }
        for (sum, new) in sum.iter_mut().zip(new) {
            *sum = (sum.0 + new.0, sum.1.wrapping_add(new.1));
        }
        for (sum, old) in sum.iter_mut().zip(old) {
            *sum = (sum.0 - old.0, sum.1.wrapping_sub(old.1));
        }
    }

    /// The value of a gauge whose figures are of this kind.
    pub(super) fn level(&self, sum: &Sum) -> f64 {
        let (part, whole) = (sum[0].0 as f64, sum[0].1 as f64);
        match self {
            Self::Limit(_) if whole > 0.0 => f64::INFINITY,
            Self::Ratio(..) => part / whole.max(1.0),
            Self::Mean(_) => part / whole / PARTS_OF_A_MEAN,
            Self::Up(_) => (part / whole).floor(),
            _ => part,
        }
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
    pub(super) fn labels<'a>(&self, cache: &'a str) -> impl Iterator<Item = Pair<'a>> {
        let cache = Some(("cache", cache)).filter(|it| !it.1.is_empty());
        cache.into_iter().chain(self.label)
    }

    /// The exporter takes a backslash before a backslash, a quote or a line feed for an escape that is already made,
    /// which would alter such a name and could merge it with another. So all its backslashes are doubled.
    pub(super) fn key(&self, cache: &str) -> Key {
        let is_misread = ["\\\\", "\\\"", "\\\n"].iter().any(|it| cache.contains(it));
        let cache = cache.replace('\\', if is_misread { r"\\" } else { r"\" });
        let label = |(name, value): Pair| Label::new(name, value.to_owned());
        Key::from_parts(self.name, Vec::from_iter(self.labels(&cache).map(label)))
    }
}
