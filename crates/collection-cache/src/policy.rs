//! The choice of eviction policy.

use std::fmt;

/// Which entry goes when a limit leaves no room.
///
/// It is displayed, parsed and, with the feature `serde`, stored as `lru`, `adaptive` or `cost-aware`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// The one least recently read or written.
    ///
    /// The order is exact with one shard or a limit of at most 1,024. Otherwise a hit does not move an entry
    /// that is among the newest quarter, or half in a cache that is not full. On public traces that costs under half a
    /// point of hit ratio. It costs more if many keys come back just before exact LRU would evict them.
    #[default]
    Lru,
    /// One that is unlikely to be used again soon, judged by the time between its uses.
    ///
    /// It resists scans and loops, follows recency when that is what pays, and needs no tuning. It
    /// is also the fastest. Choose it unless you depend on the order of eviction.
    Adaptive,
    /// As `Adaptive`, but an entry that is expensive to fetch again stays longer than a cheap one.
    ///
    /// An entry's cost is the time that its fetch took, or what [`cost_by`](crate::Builder::cost_by) says.
    /// Under a weight limit or in a pool, it is the cost for each unit of weight that counts. An entry that was
    /// inserted without a fetch has a typical cost. Choose it where some keys take far longer than others.
    CostAware,
}

impl Policy {
    pub(crate) const ALL: [Self; 3] = [Self::Lru, Self::Adaptive, Self::CostAware];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Adaptive => "adaptive",
            Self::CostAware => "cost-aware",
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for Policy {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
