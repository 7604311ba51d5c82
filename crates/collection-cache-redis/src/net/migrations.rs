//! Finds the nodes to which a Cluster's primary is moving keys.
//!
//! `CLUSTER SLOTS` leaves out a node that imports its first slot. But the slot's owner redirects a
//! command on a key that it lacks, so this deletes a key that nobody uses in each slot that may be
//! migrating. A read would do as well, but Redis would track its key.

use std::collections::HashSet;
use std::sync::OnceLock;

use redis::{FromRedisValue, Value};
use tokio::time::Instant;

use super::batch::PIPELINE;
use super::deployment::Address;
use super::errors::{denies_key, server_error};
use super::primary::{Effect, Primary};
use super::slots::{endings, has_primary_without_slots, parse_redirect, parse_stable};
use crate::Error;

/// No key of a cache has this in it, as it is not UTF-8.
const UNUSED: &[u8] = b"!collection-cache-probe:\xff";
const UNKNOWN_TARGET: &str = "a slot is migrating, perhaps to a node that has none yet, and only a user \
                              whose ACL allows every key with the prefix can find out";

/// An unused key in each slot that can have keys with some prefix. They have that prefix too, so that
/// an ACL that allows those keys allows these.
pub(super) struct Probes {
    stem: Vec<u8>,
    endings: OnceLock<Vec<Option<[u8; 2]>>>,
}

impl Probes {
    pub fn new(prefix: &str) -> Self {
        Self {
            stem: [prefix.as_bytes(), UNUSED].concat(),
            endings: OnceLock::new(),
        }
    }

    /// Where `node`, on this `host`, redirects any of its `slots`.
    pub async fn redirects(
        &self,
        node: &Primary,
        host: &str,
        mut slots: Vec<u16>,
    ) -> Result<HashSet<Address>, Error> {
        let nodes = ask_nodes(node).await?;
        let stable = parse_stable(&nodes);
        slots.retain(|&slot| !stable[usize::from(slot)]);
        let keys = Vec::from_iter(slots.into_iter().filter_map(|slot| self.ending(slot)));
        let mut targets = HashSet::new();
        for endings in keys.chunks(PIPELINE) {
            let mut deletions = redis::pipe();
            for ending in endings {
                deletions.cmd("DEL").arg([&self.stem[..], ending].concat());
            }
            let replies = node.send(&deletions, Effect::OtherWrite, Instant::now());
            for reply in replies.await?.values {
                match reply {
                    Value::ServerError(error) if matches!(error.code(), "ASK" | "MOVED") => {
                        targets.insert(parse_redirect(error.details(), host)?);
                    }
                    // The user may still be allowed every key that the scan will find.
                    Value::ServerError(error) if denies_key(&error) => {
                        return match has_primary_without_slots(&nodes) {
                            true => Err(Error::Unavailable(UNKNOWN_TARGET.into())),
                            false => Ok(targets),
                        };
                    }
                    Value::ServerError(error) => return Err(server_error(&error)),
                    _ => {}
                }
            }
        }
        Ok(targets)
    }

    fn ending(&self, slot: u16) -> Option<[u8; 2]> {
        self.endings.get_or_init(|| endings(&self.stem))[usize::from(slot)]
    }
}

/// It is empty if the user may not ask. No slot is then known to be stable.
async fn ask_nodes(node: &Primary) -> Result<String, Error> {
    let mut ask = redis::pipe();
    ask.cmd("CLUSTER").arg("NODES");
    let reply = node
        .send(&ask, Effect::Read, Instant::now())
        .await?
        .values
        .pop();
    let text = reply.and_then(|reply| String::from_redis_value(reply).ok());
    Ok(text.unwrap_or_default())
}
