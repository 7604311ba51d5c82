//! What the estimator is told, and the sizes that a curve has points for.

use crate::hash::Tag;
use crate::store::Meta;

/// The multiples of the present limit that the curve has points for.
pub(crate) const FACTORS: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];

pub(super) type PerFactor<T> = [T; FACTORS.len()];

/// What happened to a sampled key.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    /// This carries the value found, if it is still there.
    Hit(Option<Meta>),
    Miss,
    /// A write has looked for the present value. That is no lookup, but it is demand for room in a pool.
    ReadByWrite(Option<Meta>),
    Write(Meta),
    NewDeadline(u64),
    Removal,
}

/// All that is kept of a key: its shard and its tag.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SampleId {
    pub(crate) shard: usize,
    pub(crate) tag: Tag,
}
