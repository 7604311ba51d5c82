//! Reads the output of `redis-cli MONITOR`:
//!
//! ```text
//! 1700000000.123456 [0 127.0.0.1:50000] "MGET" "user:1" "caf\xc3\xa9"
//! ```
//!
//! Redis escapes a key in one way only, so keys are compared as they are written.

use anyhow::Result;
use foldhash::HashMap;

use super::collector::Collector;
use super::events::Operation;
use super::lines::Text;
use super::redis_commands::read_keys;
use super::rejection::{MALFORMED, Rejection::LeftOut, RowResult};
use super::selection::{Selection, find_column};
use super::text::{is_digits, split_once, split_quoted, trim};

const COLUMNS: [&str; 5] = ["time", "db", "client", "command", "key"];
const CLIENT: usize = 2;
const COMMAND: usize = 3;
const KEY: usize = 4;

/// How a lease of `TieredCache` starts.
const LEASE: &[u8] = b"!collection-cache-lease:";

/// The time, the database and the client.
type LinePrefix<'a> = [&'a [u8]; 3];

/// Whether the line starts as one of MONITOR's does.
pub(super) fn recognises(line: &[u8]) -> bool {
    split_prefix(line).is_some()
}

pub(super) fn read(mut text: Text<'_>, collector: &mut Collector) -> Result<()> {
    let find = |column: &_| find_column(&COLUMNS, column);
    let mut selection = Selection::new(Some("key"), &collector.options, find)?;
    collector.note(selection.summary("redis-cli MONITOR output", &COLUMNS, "reading command"));
    let mut rereads = Rereads::default();
    collector.read_lines(&mut text.lines, |line, collector| match trim(line) {
        // The first line is the reply to MONITOR itself.
        b"OK" | b"+OK" => Ok(()),
        line => add(line, &mut selection, &mut rereads, collector),
    })?;
    let are_many = 100 * rereads.count > collector.trace.totals.requests;
    collector.options.doubt(are_many.then_some(
        "a TieredCache has read keys several times for one lookup, which would count as hits; log \
         the keys that your program asks it for, and replay those",
    ))?;
    selection.finish(collector)
}

/// Counts the signs that a `TieredCache` has sent more than one `GET` for a lookup. Its tasks share
/// a connection, so nothing tells which of the `GET`s were lookups.
#[derive(Default)]
struct Rereads {
    count: u64,
    /// The client that holds the lease on each key that has one.
    holders: HashMap<Vec<u8>, Vec<u8>>,
    /// The client that sent the latest script.
    caller: Vec<u8>,
    follows_opt_out: bool,
}

impl Rereads {
    fn watch(&mut self, client: &[u8], words: &[&[u8]], is_lookup: bool) {
        match *words {
            // Other clients poll a leased key, and a hit that is not tracked is read again for the local tier.
            [b"GET", key] if is_lookup => {
                let is_poll = self.holders.get(key).is_some_and(|it| it != client);
                self.count += u64::from(is_poll || self.follows_opt_out);
            }
            // A fill that expects no lease comes after a second look at its key.
            [b"EVAL", _, _, _, b"", b"1024", new, ..] if !new.starts_with(LEASE) => self.count += 1,
            [b"EVAL", ..] => client.clone_into(&mut self.caller),
            [b"SET", key, new, ..] if new.starts_with(LEASE) => {
                self.holders.insert(key.into(), self.caller.clone());
            }
            [b"SET" | b"DEL", key, ..] => _ = self.holders.remove(key),
            _ => {}
        }
        self.follows_opt_out = matches!(words, [b"CLIENT", b"CACHING", b"NO"]);
    }
}

fn add(
    line: &[u8],
    selection: &mut Selection,
    rereads: &mut Rereads,
    collector: &mut Collector,
) -> RowResult {
    let ([time, db, client], words) = parse(line).ok_or(LeftOut(MALFORMED))?;
    let (command, arguments) = (words[0].to_ascii_uppercase(), &words[1..]);
    let scope = selection.keys.contains(&KEY).then_some(db);
    let is_chosen = |column| selection.filters.contains_key(&column);
    // A command that the user names counts even if it is no read, and its key comes first.
    let first = arguments.get(..1).filter(|_| is_chosen(COMMAND));
    let read = read_keys(&command, arguments).or(first);
    let (read, mut result) = match &command[..] {
        b"FLUSHALL" => return collector.clear(b""),
        b"FLUSHDB" => return collector.clear(&[db, b" "].concat()),
        // A script reads to decide on a write, as the Redis tier's do about a lease.
        _ if client == b"lua" && !is_chosen(CLIENT) => (None, Err(LeftOut("commands of scripts"))),
        _ => (read, Err(LeftOut("lines with no reading command"))),
    };
    let deletes = matches!(&command[..], b"DEL" | b"UNLINK" | b"GETDEL");
    let deleted = scope.and(deletes.then_some(arguments));
    for (operation, keys) in [(Operation::Take, read), (Operation::Remove, deleted)] {
        for key in keys.unwrap_or_default() {
            let value_at = |at: usize| [time, db, client, &command, key][at];
            // The line is left out only if all of its keys are.
            result = match selection.add(operation, scope.unwrap_or_default(), value_at, collector)
            {
                Err(LeftOut(reason)) => result.or(Err(LeftOut(reason))),
                added => Ok(added?),
            };
        }
    }
    rereads.watch(client, &words, result.is_ok());
    result
}

/// The prefix, and the rest of the line from its first quote.
fn split_prefix(line: &[u8]) -> Option<(LinePrefix<'_>, &[u8])> {
    // The line keeps the protocol's `+` if it was captured without redis-cli.
    let (time, rest) = split_once(line.strip_prefix(b"+").unwrap_or(line), b" [")?;
    let (seconds, fraction) = split_once(time, b".")?;
    let (db, rest) = split_once(rest, b" ")?;
    let (client, _) = split_once(rest, b"] \"")?;
    let is_valid = [seconds, fraction, db].into_iter().all(is_digits);
    is_valid.then(|| ([time, db, client], &rest[client.len() + 2..]))
}

/// The prefix, and the command with its arguments, which keep their escapes.
fn parse(line: &[u8]) -> Option<(LinePrefix<'_>, Vec<&[u8]>)> {
    let (prefix, mut rest) = split_prefix(line)?;
    let mut words = Vec::new();
    while !rest.is_empty() {
        let (word, after) = split_quoted(rest)?;
        words.push(word);
        rest = after.trim_ascii_start();
    }
    Some((prefix, words))
}
