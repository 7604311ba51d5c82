//! Asks a server who it is, whether it is a primary, and whether it hangs up on commands.
//!
//! No permission is needed for any of this. A server that will not say who it is may be another
//! one at each connection, and one that will not say its role counts as a primary.

use std::sync::Arc;
use std::time::Duration;

use redis::{FromRedisValue, InfoDict, Value};

use super::context::ChangeListener;
use super::deployment::Endpoint;
use super::link::Link;
use crate::Error;

#[derive(Clone, PartialEq)]
pub(super) struct Identity {
    /// This changes when the server restarts.
    pub run_id: String,
    /// This also changes when the server has been a replica in between.
    replication_id: Option<String>,
}

#[derive(Default)]
pub(super) struct ServerFacts {
    pub identity: Option<Identity>,
    /// The command that makes this server name its role.
    pub role_command: Option<&'static str>,
    pub is_replica: bool,
    /// Whether it hung up when it was asked for the other facts.
    pub hung_up: bool,
}

/// Opens a link to a server that answers a ping.
pub(super) async fn greet(
    endpoint: &Endpoint,
    limit: Duration,
    tracker: Option<&Arc<dyn ChangeListener>>,
) -> Result<(Link, ServerFacts), Error> {
    let open = async || {
        let link = Link::open(endpoint, limit, tracker).await?;
        link.ping().await.map(|()| link)
    };
    let link = open().await?;
    match ask_facts(&link).await {
        Ok(facts) => Ok((link, facts)),
        // Proxies such as twemproxy hang up on a command that they do not know.
        Err(_) => {
            let facts = ServerFacts {
                hung_up: true,
                ..ServerFacts::default()
            };
            Ok((open().await?, facts))
        }
    }
}

/// Whether the server is seen to hang up on `SCAN`, as twemproxy does. This uses connections of its
/// own, so that no call and no local tier is lost to it.
pub(super) async fn hangs_up_on_scan(endpoint: &Endpoint, limit: Duration) -> bool {
    let hangs_up = async || {
        let link = Link::open(endpoint, limit, None).await?;
        link.ping().await?;
        let reply = link
            .reply_to(redis::cmd("SCAN").arg(0).arg("COUNT").arg(1))
            .await;
        Ok::<_, Error>(reply.is_err() && link.has_ended())
    };
    // One hang-up could be chance.
    hangs_up().await == Ok(true) && hangs_up().await == Ok(true)
}

async fn ask_facts(link: &Link) -> Result<ServerFacts, Error> {
    let info = InfoDict::from_redis_value(link.reply_to(&redis::cmd("INFO")).await?);
    let mut facts = ServerFacts::default();
    if let Ok(info) = info {
        facts.identity = info.get("run_id").map(|run_id| Identity {
            run_id,
            replication_id: info.get("master_replid"),
        });
    }
    // Every user may send `HELLO`, but a server from before Redis 6.2 or a proxy may not know it.
    for command in ["HELLO", "ROLE"] {
        if let Some(is_replica) = says_replica(&link.reply_to(&redis::cmd(command)).await?) {
            (facts.role_command, facts.is_replica) = (Some(command), is_replica);
            break;
        }
    }
    Ok(facts)
}

/// Reads the reply to `HELLO` or `ROLE`. Returns `None` if it names no role.
pub(super) fn says_replica(reply: &Value) -> Option<bool> {
    let text = |value: &Value| String::from_redis_value_ref(value).ok();
    let field = reply
        .as_map_iter()
        .and_then(|mut fields| fields.find(|(name, _)| text(name).as_deref() == Some("role")));
    let role = match field {
        Some((_, role)) => role,
        None => reply.as_sequence()?.first()?,
    };
    match text(role)?.as_str() {
        "master" | "primary" => Some(false),
        "slave" | "replica" => Some(true),
        _ => None,
    }
}
