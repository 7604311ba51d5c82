//! The choice of eviction policy.

/// Which entry goes when a limit leaves no room.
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
