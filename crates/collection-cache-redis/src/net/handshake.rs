//! Asks a server who it is, whether it is a primary, and whether it hangs up on commands.
//!
//! A server or proxy that will not say who it is counts as the same one for as long as its address
//! is, and one that will not say its role counts as a primary.

use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, InfoDict, Value};

use super::context::ChangeListener;
use super::deployment::Endpoint;
use super::link::Link;
use crate::Error;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Identity {
    /// The `run_id`, which changes when the server restarts, or else the address.
    pub process: String,
    /// The `master_replid2`, which each promotion sets. `master_replid` would not do: that also
    /// changes when a first replica attaches.
    promotion: Option<String>,
}

impl Identity {
    /// Whether this server still has every write that `earlier` confirmed. Redis clears the record of
    /// a promotion with its replication backlog, so only a new record counts.
    pub fn continues(&self, earlier: &Self) -> bool {
        self == earlier || self.process == earlier.process && self.promotion.is_none()
    }
}

#[derive(Default)]
pub(super) struct ServerFacts {
    pub identity: Identity,
    /// The command that makes this server name its role.
    pub role_command: Option<Cmd>,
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
    let mut facts = ServerFacts::default();
    facts.identity.process = endpoint.address.to_string();
    // Proxies such as twemproxy hang up on a command that they do not know. One hang-up could be
    // chance, and would make the server pass for another.
    for _ in 0..2 {
        let link = open().await?;
        match ask_facts(&link, &mut facts, tracker.is_some()).await {
            Err(_) if link.has_ended() => {}
            asked => return asked.map(|()| (link, facts)),
        }
    }
    facts.hung_up = true;
    Ok((open().await?, facts))
}

/// Has the server track each key that is read, except behind [`untracked`]. A server that has
/// no such exceptions tracks them all.
///
/// `NOLOOP` is left out. With it, Redis also keeps quiet about a key that it evicts while it runs a
/// command of ours, yet stops tracking that key.
pub(super) async fn start_tracking(link: &Link) -> Result<(), Error> {
    let mut track = redis::cmd("CLIENT");
    track.arg("TRACKING").arg("ON");
    if link.ask(track.clone().arg("OPTOUT")).await.is_ok() {
        match link.ask(&untracked()).await {
            // An ACL can be mended, unlike a server.
            Err(Error::Refused(cause)) if !cause.starts_with("NOPERM") => {}
            // The ping is the command that the exception applies to.
            asked => return asked.and(link.ping().await),
        }
    }
    link.ask(&track).await?;
    tracing::warn!(
        "Redis lacks `CLIENT CACHING`, so it uses memory for each absent key that is read"
    );
    Ok(())
}

/// Keeps the next command's key out of the server's tracking table.
pub(super) fn untracked() -> Cmd {
    let mut command = Cmd::with_capacity(3, 15);
    command.arg("CLIENT").arg("CACHING").arg("NO");
    command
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

async fn ask_facts(link: &Link, facts: &mut ServerFacts, is_resp3: bool) -> Result<(), Error> {
    let reply = link.reply_to(&redis::cmd("INFO")).await?;
    if matches!(&reply, Value::ServerError(error) if error.code() == "NOPERM") {
        let cause = "the user's ACL needs `+info`, to tell a failover from a reconnection";
        return Err(Error::Refused(cause.into()));
    }
    if let Ok(info) = InfoDict::from_redis_value(reply)
        && let Some(process) = info.get("run_id")
    {
        let is_set = |id: &String| id.bytes().any(|digit| digit != b'0');
        let promotion = info.get("master_replid2").filter(is_set);
        facts.identity = Identity { process, promotion };
    }
    // Every user may send `HELLO`, but a proxy may not know it. It names the link's protocol, because
    // some servers take a bare one for `HELLO 2`.
    let mut hello = redis::cmd("HELLO");
    hello.arg(if is_resp3 { 3 } else { 2 });
    for command in [hello, redis::cmd("ROLE")] {
        if let Some(is_replica) = says_replica(&link.reply_to(&command).await?) {
            (facts.role_command, facts.is_replica) = (Some(command), is_replica);
            break;
        }
    }
    Ok(())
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
