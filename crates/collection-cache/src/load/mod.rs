//! Singleflight: one fetch a key, shared by every thread and task that wants it.
//!
//! A caller that misses either becomes the leader of a new load, or waits for the one that its shard has.
//! The leader stores its result only if no write has revoked the load. If the leader goes away, one waiter
//! takes over.
//!
//! A miss that nobody shares locks its shard twice: once to miss and start the load, and once to store.

mod batch;
mod detached;
mod fetched;
mod leader;
mod lookup;
mod owned;
mod role;
mod single;
mod waiter;

pub(crate) use self::batch::take_many;
pub(crate) use self::detached::take_detached;
pub use self::fetched::Fetched;
pub(crate) use self::fetched::{FetchResult, SharedResult};
pub(crate) use self::owned::OwnedLeader;
pub(crate) use self::role::{LoadKey, Role, Settled, any};
pub(crate) use self::single::{load, load_async};
