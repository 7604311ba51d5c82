//! Gets a command to the server that owns its key, within a time limit.
//!
//! The `redis` crate supplies the connections, but not their upkeep. Its managers reconnect
//! behind the caller's back, and tracking belongs to one connection: the local tier has to know
//! of every connection that ends, and each new one has to switch tracking on before its first read.

mod batch;
mod cluster;
mod context;
mod deployment;
mod link;
mod primary;
mod router;
mod sentinel;
mod tracking;

pub(crate) use self::batch::pipelined;
pub(crate) use self::context::{ChangeListener, NetContext};
pub(crate) use self::deployment::{Access, Deployment};
pub(crate) use self::link::bars_writes;
pub(crate) use self::router::{Expiry, Router};
pub(crate) use self::tracking::TrackingDeadline;
