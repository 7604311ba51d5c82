//! What the estimator is told, and the sizes that a curve has points for.

use crate::hash::Tag;
use crate::meta::EntryMeta;

/// The multiples of the present limit that the curve has points for.
pub(crate) const FACTORS: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];

pub(super) type PerFactor<T> = [T; FACTORS.len()];

/// What happened to a sampled key.
pub(crate) enum Event {
    /// This carries the metadata of the value found, if it is still there.
    Hit(Option<EntryMeta>),
    Miss,
    Write(EntryMeta),
    NewDeadline(u64),
    Removal,
}

/// All that is kept of a key: its shard and its tag.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SampleId(u32, u32);

impl SampleId {
    pub(crate) fn new(shard: u32, tag: Tag) -> Self {
        Self(shard, tag.bits())
    }

    pub(super) fn shard(self) -> u32 {
        self.0
    }

    pub(super) fn tag(self) -> u32 {
        self.1
    }
}
