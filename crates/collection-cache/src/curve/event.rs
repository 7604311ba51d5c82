//! What the models are told, and the sizes that they have.

use crate::meta::EntryMeta;

/// The multiples of the present limit that the curve has points for.
pub(crate) const FACTORS: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];

/// What happened to a sampled key.
pub(crate) enum Event {
    /// This carries the metadata of the value found, if it is still there.
    Hit(Option<EntryMeta>),
    Miss,
    Write(EntryMeta),
    NewDeadline(u64),
    Removal,
}
