//! Reads the output of `redis-cli MONITOR`:
//!
//! ```text
//! 1700000000.123456 [0 127.0.0.1:50000] "MGET" "user:1" "caf\xc3\xa9"
//! ```

use anyhow::{Context, Result};

use super::collector::{Collector, MALFORMED, Omission};
use super::lines::{Lines, NumberedLine};
use super::options::ReadOptions;
use super::redis_commands::{self, KeyArguments};
use super::selection::Selection;
use super::text::{ValueCounts, is_digits, split_once, split_quoted, trim};

const FORMAT: &str = "redis-cli MONITOR output";
const COLUMNS: [&str; 5] = ["time", "db", "client", "command", "key"];
const COMMAND: usize = 3;
const KEY: usize = 4;
const NO_READ: Omission = "lines with no reading command";

/// The time, the database and the client.
type LinePrefix<'a> = [&'a [u8]; 3];

/// Whether the line starts as one of MONITOR's does.
pub(super) fn recognises(line: &[u8]) -> bool {
    split_prefix(line).is_some()
}

pub(super) fn read(
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    collector: &mut Collector<'_>,
) -> Result<()> {
    let selection = Selection::among(&COLUMNS, KEY, None, options);
    let mut selection = selection.with_context(|| format!("read as {FORMAT}"))?;
    selection.ignore_case(COMMAND);
    // A command that the user names counts even if it is no read, and its key comes first.
    let other_keys = selection.filters(COMMAND).then_some(KeyArguments::First);
    let mut counted = ValueCounts::default();
    let (mut line, mut key) = (NumberedLine::default(), Vec::new());

    while !collector.is_full() && lines.read(&mut line)? {
        let text = trim(&line.text);
        if text.is_empty() {
            continue;
        }
        let Some(([time, db, client], words)) = parse(text) else {
            // The first line is the reply to MONITOR itself.
            let is_reply = matches!(text, b"OK" | b"+OK");
            let reason = if is_reply { NO_READ } else { MALFORMED };
            collector.omit(reason, line.number);
            continue;
        };
        let (command, arguments) = (words[0].to_ascii_uppercase(), &words[1..]);
        let keys = redis_commands::read_keys(&command).or(other_keys);
        let keys = keys.map_or(0..0, |keys| keys.among(arguments));

        let mut omission = Some(NO_READ);
        for escaped in &arguments[keys] {
            unescape(escaped, &mut key);
            let values = [time, db, client, &command, &key];
            let scope = if selection.keys.contains(&KEY) {
                db
            } else {
                b""
            };
            let outcome = selection.add(line.number, scope, |at| values[at], collector)?;
            if outcome.is_none() {
                counted.add(&command);
            }
            omission = omission.and(outcome);
        }
        collector.omit(omission, line.number);
    }

    let commands = if other_keys.is_some() {
        "a command that --where names"
    } else {
        "a reading command"
    };
    let mut lookup = format!("each {} of {commands}", selection.key_names(&COLUMNS));
    if counted.values().next().is_some() {
        lookup = format!("{lookup}: {}", counted.summary());
    }
    collector.describe(FORMAT, &lookup);
    selection.finish(collector)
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

fn unescape(mut escaped: &[u8], bytes: &mut Vec<u8>) {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    bytes.clear();
    loop {
        let (byte, rest) = match escaped {
            [] => return,
            [b'\\', b'x', high, low, rest @ ..]
                if let (Some(high), Some(low)) = (hex(high), hex(low)) =>
            {
                ((16 * high + low) as u8, rest)
            }
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', b'a', rest @ ..] => (0x07, rest),
            [b'\\', b'b', rest @ ..] => (0x08, rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
        escaped = rest;
    }
}
