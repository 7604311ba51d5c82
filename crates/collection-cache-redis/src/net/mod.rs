//! Gets a command to the server that owns its key, within a time limit.
//!
//! The `redis` crate speaks the protocol, over sockets that are opened and maintained here. Its own
//! managers reconnect behind the caller's back, and tracking belongs to one connection: the local
//! tier has to know of every connection that ends, and each new one has to switch tracking on
//! before its first read.
//!
//! From the top down:
//!
//! | module | job |
//! | --- | --- |
//! | [`router`], [`cluster`] | Choose the primary for a key. |
//! | [`survey`] | Finds every primary of a Cluster, for a scan. |
//! | [`primary`] | Sends a call to one primary, and repeats it after an idle close. |
//! | [`supervisor`], [`sentinel`], [`login`] | Connect, ping, follow failovers, renew credentials. |
//! | [`recent`] | Remembers the writes that a failover may lose. |
//! | [`session`], [`handshake`] | A connection that is ready for keys, and its spare for reads. |
//! | [`link`], [`socket`], [`traffic`] | One connection, and whether it is making progress. |

mod batch;
mod cluster;
mod context;
mod deployment;
mod errors;
mod handshake;
mod link;
mod login;
mod primary;
mod recent;
mod router;
mod sentinel;
mod session;
mod slots;
mod socket;
mod supervisor;
mod survey;
#[cfg(feature = "tls")]
mod tls;
mod tracking;
mod traffic;

pub(crate) use self::batch::{PIPELINE, pipelined};
pub(crate) use self::context::{ChangeListener, NetContext};
pub(crate) use self::deployment::{Access, Deployment};
pub(crate) use self::errors::{bars_writes, is_scan_refusal, is_transient};
pub(crate) use self::primary::{Effect, Primary};
pub(crate) use self::recent::LostWrites;
pub(crate) use self::router::{Expiry, KeyReply, Reading, Router};
pub(crate) use self::tracking::TrackingDeadline;
