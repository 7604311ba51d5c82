//! Redis Cluster: the map from slots to primaries, and redirects.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use redis::{ConnectionInfo, Pipeline, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::context::NetContext;
use super::deployment::{Access, Address, at, host};
use super::link::{Link, unexpected};
use super::primary::{Locator, Primary};
use crate::Error;

const SLOTS: u16 = 16_384;
const MAX_REDIRECTS: usize = 16;
/// The least time between two readings of the map, however many calls are redirected.
const REFRESH_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct ClusterRouter {
    inner: Arc<ClusterInner>,
    _maintenance: AbortOnDropHandle<()>,
}

struct ClusterInner {
    /// There is at least one. Every node is reached with the first one's scheme and login.
    seeds: Vec<ConnectionInfo>,
    context: Arc<NetContext>,
    map: RwLock<SlotMap>,
    outdated: Notify,
}

#[derive(Default)]
struct SlotMap {
    /// These are sorted by their first slot.
    ranges: Vec<SlotRange>,
    nodes: HashMap<Address, Arc<Primary>>,
}

#[derive(PartialEq)]
struct SlotRange {
    first: u16,
    last: u16,
    primary: Address,
}

impl ClusterRouter {
    pub async fn connect(
        urls: &[String],
        access: &Access,
        context: &Arc<NetContext>,
    ) -> Result<Self, Error> {
        let seeds = access.parse_all("cluster", urls)?;
        let inner = Arc::new(ClusterInner {
            seeds: seeds.into_iter().map(|seed| access.log_in(seed)).collect(),
            context: Arc::clone(context),
            map: RwLock::default(),
            outdated: Notify::new(),
        });
        inner.refresh().await?;
        for node in inner.nodes() {
            match node.first_attempt().await {
                // The other primaries can serve while one is down.
                Ok(()) | Err(Error::Unavailable(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let maintenance = tokio::spawn(maintain(Arc::clone(&inner)));
        Ok(Self {
            inner,
            _maintenance: AbortOnDropHandle::new(maintenance),
        })
    }

    /// Follows a redirect only if the first command got it. If a later one did, the first has
    /// already run, and must not run again.
    pub async fn send(
        &self,
        key: &[u8],
        commands: &Pipeline,
        deadline: Instant,
    ) -> Result<Vec<Value>, Error> {
        let (mut address, mut node) = self.inner.owner(slot(key))?;
        let mut asking = false;
        for _ in 0..MAX_REDIRECTS {
            let replies = if asking {
                let replies = node.send(&with_asking(commands), deadline).await?;
                replies.into_iter().skip(1).step_by(2).collect()
            } else {
                node.send(commands, deadline).await?
            };
            let Some(Value::ServerError(error)) = replies.first() else {
                return Ok(replies);
            };
            asking = match error.code() {
                "ASK" => true,
                "MOVED" => false,
                _ => return Ok(replies),
            };
            if !asking {
                self.inner.outdated.notify_one();
            }
            address = redirect(error.details(), &address.0).ok_or_else(|| unexpected("a key"))?;
            node = self.inner.node(&mut self.inner.map.write(), &address);
        }
        Err(Error::Unavailable(
            "the Cluster's nodes disagree on who owns a slot".into(),
        ))
    }

    pub async fn primaries(&self) -> Result<Vec<Arc<Primary>>, Error> {
        self.inner.refresh().await?;
        Ok(self.inner.nodes())
    }
}

/// Reads the map on every heartbeat too: local hits meet no redirect that would reveal a failover.
async fn maintain(inner: Arc<ClusterInner>) {
    loop {
        let _ = timeout(inner.context.heartbeat, inner.outdated.notified()).await;
        if let Err(error) = inner.refresh().await {
            tracing::debug!(%error, "could not read the Cluster's slots");
        }
        sleep(REFRESH_PAUSE).await;
    }
}

impl ClusterInner {
    fn owner(&self, slot: u16) -> Result<(Address, Arc<Primary>), Error> {
        let map = self.map.read();
        map.ranges
            .get(map.ranges.partition_point(|range| range.last < slot))
            .filter(|range| range.first <= slot)
            .and_then(|range| map.nodes.get_key_value(&range.primary))
            .map(|(address, node)| (address.clone(), Arc::clone(node)))
            .ok_or_else(|| Error::Unavailable(format!("no node of the Cluster serves slot {slot}")))
    }

    fn nodes(&self) -> Vec<Arc<Primary>> {
        self.map.read().nodes.values().cloned().collect()
    }

    fn node(&self, map: &mut SlotMap, address: &Address) -> Arc<Primary> {
        let start = || {
            Primary::start(
                Locator::Fixed(at(&self.seeds[0], address.clone())),
                &self.context,
            )
        };
        Arc::clone(map.nodes.entry(address.clone()).or_insert_with(start))
    }

    async fn refresh(&self) -> Result<(), Error> {
        let ranges = self.read_ranges().await?;
        let mut map = self.map.write();
        if map.ranges == ranges {
            // A node that only an `ASK` named stays while it is up: its first slot is on its way.
            let in_use = |address: &Address| ranges.iter().any(|range| range.primary == *address);
            map.nodes
                .retain(|address, node| in_use(address) || !matches!(node.link(), Some(Err(_))));
            return Ok(());
        }
        let nodes = ranges
            .iter()
            .map(|r| (r.primary.clone(), self.node(&mut map, &r.primary)));
        let nodes = nodes.collect();
        let old = std::mem::replace(&mut *map, SlotMap { ranges, nodes });
        drop(map);
        drop(old);
        // A slot's new owner does not know what was read from the old one.
        if let Some(listener) = &self.context.listener {
            listener.anything_changed();
        }
        self.context.recovered.notify_one();
        Ok(())
    }

    /// Asks a random node, so that one that is cut off from the rest is not believed for long.
    async fn read_ranges(&self) -> Result<Vec<SlotRange>, Error> {
        let mut links: Vec<_> = self
            .nodes()
            .iter()
            .filter_map(|node| node.link()?.ok())
            .collect();
        fastrand::shuffle(&mut links);
        for link in links {
            if let Ok(ranges) = ask_ranges(&link).await {
                return Ok(ranges);
            }
        }
        let mut result = Ok(Vec::new());
        for seed in &self.seeds {
            result = match Link::plain(seed.clone(), self.context.timeout).await {
                Ok(link) => ask_ranges(&link).await,
                Err(error) => Err(error),
            };
            if result.is_ok() {
                break;
            }
        }
        result
    }
}

async fn ask_ranges(link: &Link) -> Result<Vec<SlotRange>, Error> {
    let reply = link.ask(redis::cmd("CLUSTER").arg("SLOTS")).await?;
    let rows = reply.as_sequence().unwrap_or_default().iter();
    let ranges: Option<Vec<_>> = rows.map(|row| parse_range(row, host(&link.info))).collect();
    let mut ranges = ranges.ok_or_else(|| unexpected("CLUSTER SLOTS"))?;
    if ranges.is_empty() {
        return Err(Error::Unavailable(format!(
            "{} knows of no slots",
            link.info.addr()
        )));
    }
    ranges.sort_by_key(|range| range.first);
    Ok(ranges)
}

fn parse_range(row: &Value, asked_host: &str) -> Option<SlotRange> {
    let [Value::Int(first), Value::Int(last), primary, ..] = row.as_sequence()? else {
        return None;
    };
    let [host, Value::Int(port), ..] = primary.as_sequence()? else {
        return None;
    };
    let host = match host {
        Value::BulkString(host) => str::from_utf8(host).ok()?,
        _ => "",
    };
    Some(SlotRange {
        first: (*first).try_into().ok()?,
        last: (*last).try_into().ok()?,
        primary: address(host, (*port).try_into().ok()?, asked_host),
    })
}

/// Reads `3999 127.0.0.1:6381`.
fn redirect(details: Option<&str>, asked_host: &str) -> Option<Address> {
    let (host, port) = details?.split_once(' ')?.1.rsplit_once(':')?;
    Some(address(host, port.parse().ok()?, asked_host))
}

/// An empty host means the one that was asked.
fn address(host: &str, port: u16, asked_host: &str) -> Address {
    (
        if host.is_empty() { asked_host } else { host }.to_owned(),
        port,
    )
}

/// `ASKING` holds for one command.
fn with_asking(commands: &Pipeline) -> Pipeline {
    let mut asking = redis::pipe();
    for command in commands.cmd_iter() {
        asking.cmd("ASKING").add_command(command.clone());
    }
    asking
}

/// Only the text inside the first `{}` is hashed, if there is any.
fn slot(key: &[u8]) -> u16 {
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?])
    });
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(hashed) % SLOTS
}
