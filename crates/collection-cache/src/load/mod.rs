//! Singleflight: one fetch a key, shared by every thread and task that wants it.
//!
//! A caller that misses either becomes the leader of a new load, or waits for the one that its shard
//! lists. The leader stores its result only if the load is still listed, which is how a write beats a
//! load. If the leader goes away, the waiters start over.
//!
//! A miss that nobody shares locks its shard twice: once to miss and list, and once to store.

mod batch;
mod detached;
mod fetched;
mod leader;
mod lookup;
mod role;
mod single;

pub(crate) use self::batch::take_many;
pub(crate) use self::detached::take_detached;
pub use self::fetched::Fetched;
pub(crate) use self::fetched::SharedResult;
pub(crate) use self::single::{load, load_async};
