//! The choice of eviction policy.

use std::fmt;

/// Which entry goes when a limit leaves no room.
///
/// It is displayed, parsed and, with the feature `serde`, stored as its name in lower case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// The one least recently read or written.
    ///
    /// The order is exact with one shard or a limit of at most 1,024. Otherwise it is exact within
    /// each shard, and close to exact among them.
    #[default]
    Lru,
    /// One that is unlikely to be used again soon, judged by the time between its uses.
    ///
    /// It resists scans and loops, follows recency when that is what pays, and needs no tuning. It
    /// is also the faster of the two. Choose it unless you depend on the order of eviction.
    Adaptive,
}

impl Policy {
    pub(crate) const ALL: [Self; 2] = [Self::Lru, Self::Adaptive];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Adaptive => "adaptive",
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
