//! Redis Cluster's slots: which one a key has, and how a node says who serves them.

use redis::Value;

use super::deployment::Address;
use super::errors::unexpected;
use crate::Error;

const SLOTS: u16 = 16_384;

type Crc = crc16::State<crc16::XMODEM>;

#[derive(PartialEq)]
pub(super) struct SlotRange {
    pub first: u16,
    pub last: u16,
    /// This is `None` if the node's address is unknown.
    pub primary: Option<Address>,
}

pub(super) fn slot(key: &[u8]) -> u16 {
    Crc::calculate(hash_tag(key).unwrap_or(key)) % SLOTS
}

/// Only the text inside the first `{}` is hashed, if there is any.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?])
    });
    tag.filter(|tag| !tag.is_empty())
}

/// For each slot, two bytes that make `stem` a key of that slot. If `stem` has a hash tag, only one
/// slot has them.
pub(super) fn endings(stem: &[u8]) -> Vec<Option<[u8; 2]>> {
    let mut endings = vec![None; SLOTS.into()];
    if hash_tag(stem).is_some() {
        endings[usize::from(slot(stem))] = Some([0; 2]);
        return endings;
    }
    let mut after_stem = Crc::new();
    after_stem.update(stem);
    let all = (0..=u16::MAX).map(u16::to_be_bytes);
    for ending in all.filter(|ending| !ending.contains(&b'}')) {
        let mut crc = after_stem;
        crc.update(&ending);
        endings[usize::from(crc.get() % SLOTS)] = Some(ending);
    }
    endings
}

/// For each slot, whether the node that gave this reply to `CLUSTER NODES` owns it and is not
/// migrating it. Its own line ends in fields such as `0-99`, `101` and `[101->-id]`.
pub(super) fn parse_stable(nodes: &str) -> Vec<bool> {
    let is_own = |line: &&str| {
        line.split(' ')
            .nth(2)
            .is_some_and(|it| it.contains("myself"))
    };
    let own = nodes.lines().find(is_own).unwrap_or("");
    let mut stable = vec![false; SLOTS.into()];
    for field in own.split(' ').skip(8) {
        let migrating = field.strip_prefix('[').and_then(|it| it.split_once("->-"));
        let slots = migrating.map_or(field, |(slot, _)| slot);
        let (first, last) = slots.split_once('-').unwrap_or((slots, slots));
        if let (Ok(first), Ok(last)) = (first.parse::<usize>(), last.parse())
            && let Some(slots) = stable.get_mut(first..=last)
        {
            slots.fill(migrating.is_none());
        }
    }
    stable
}

/// Whether a reply to `CLUSTER NODES` has a primary whose line ends before the slots.
pub(super) fn has_primary_without_slots(nodes: &str) -> bool {
    nodes.lines().any(|line| {
        let fields = Vec::from_iter(line.split(' '));
        fields.len() == 8 && fields[2].contains("master")
    })
}

/// Reads the reply to `CLUSTER SLOTS`, and sorts it by slot.
pub(super) fn parse_ranges(reply: &Value, asked_host: &str) -> Result<Vec<SlotRange>, Error> {
    let rows = reply.as_sequence().unwrap_or_default().iter();
    let ranges: Option<Vec<_>> = rows.map(|row| parse_range(row, asked_host)).collect();
    let mut ranges = ranges.ok_or_else(|| unexpected("CLUSTER SLOTS"))?;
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
        last: (*last).try_into().ok().filter(|&last| last < SLOTS)?,
        primary: address(host, (*port).try_into().ok()?, asked_host),
    })
}

/// Reads the details of a `MOVED` or `ASK`, such as `3999 127.0.0.1:6381`.
pub(super) fn parse_redirect(details: Option<&str>, asked_host: &str) -> Result<Address, Error> {
    let parts = details.and_then(|details| {
        let (host, port) = details.split_once(' ')?.1.rsplit_once(':')?;
        Some((host, port.parse().ok()?))
    });
    let (host, port) = parts.ok_or_else(|| unexpected("a key"))?;
    address(host, port, asked_host).ok_or_else(unknown_endpoint)
}

/// A null or empty host means the one that was asked. `?` means an unknown node, which need not be
/// on that host.
fn address(host: &str, port: u16, asked_host: &str) -> Option<Address> {
    match host {
        "?" => None,
        "" => Some((asked_host.to_owned(), port)),
        _ => Some((host.to_owned(), port)),
    }
}

pub(super) fn unknown_endpoint() -> Error {
    let cause = "a node of the Cluster announces the unknown endpoint \"?\"; \
                 set its `cluster-announce-hostname`";
    Error::Unavailable(cause.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endings_reach_every_slot_that_the_stem_allows() {
        for (stem, slots) in [
            ("", SLOTS),
            ("a{b", SLOTS),
            ("{}{a}", SLOTS),
            ("}{", SLOTS),
            ("{a}b", 1),
        ] {
            let endings = (0..).zip(endings(stem.as_bytes()));
            let right = endings.filter(|(wanted, ending)| {
                ending.is_some_and(|it| slot(&[stem.as_bytes(), &it].concat()) == *wanted)
            });
            assert_eq!(right.count(), usize::from(slots), "{stem}");
        }
    }

    #[test]
    fn a_slot_is_stable_if_it_is_owned_and_not_migrating() {
        let nodes = "a :1@2 master - 0 0 1 connected 9-20\n\
                     b :3@4,myself myself,master - 0 0 2 connected 0-2 5 [1->-a] [9-<-a]\n";
        let stable = (0..).zip(parse_stable(nodes)).filter(|(_, it)| *it);
        assert_eq!(Vec::from_iter(stable.map(|(slot, _)| slot)), [0, 2, 5]);
    }
}
