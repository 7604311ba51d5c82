//! Finds the columns that show a row to be something other than one lookup: those that say what it
//! does, and those that say how many requests it stands for.

use super::redis_commands::read_keys;
use super::text::{ValueCounts, is_among, parse_count, words};

/// The names of such columns, with their words run together.
const OPERATION_NAMES: &str = "op ops optype opcode opname operation cmd command method verb";
const COUNT_NAMES: &str =
    "count opcount requestcount reqcount numrequests requests repeat repeats frequency freq";

const READS: &str = "get gets gat gats mget getmulti read r head lookup fetch take select hit miss";
const WRITES: &str = "set mset setex setnx hset add replace cas append prepend incr decr touch \
    put post patch write w store insert update upsert evict expire evicted inserted";
/// Evictions and expiry are not among them: those are the traced cache's own doing.
const DELETIONS: &str = "delete del unlink remove invalidate purge deleted removed invalidated";
/// The reads that say how a lookup ended.
const OUTCOMES: &str = "hit miss";

/// A column that may hold operations or counts, and the values that it had in the rows that were kept.
pub(super) struct WatchedColumn {
    pub index: usize,
    /// The column as a flag takes it.
    label: String,
    pub values: ValueCounts,
}

impl WatchedColumn {
    /// Returns the column if its name, or most of its first values, suggest operations or counts.
    pub fn of(index: usize, label: &str, sample: &[&[u8]]) -> Option<Self> {
        (is_named(label, COUNT_NAMES) || names_operations(label, sample)).then(|| Self {
            index,
            label: label.escape_debug().to_string(),
            values: ValueCounts::default(),
        })
    }

    /// What to tell the user, if the column shows that the rows are not one lookup each.
    pub fn doubt(&self, keys: &[usize]) -> Option<String> {
        let (label, values) = (&self.label, &self.values);
        let (kind, mend) = if is_named(label, COUNT_NAMES) {
            let repeats = values.values().any(|it| parse_count(it) > Some(1));
            let is_in_doubt = repeats && !keys.contains(&self.index);
            (
                "counts of requests",
                is_in_doubt.then(|| format!("pass --count {label}"))?,
            )
        } else {
            ("operations", self.mend_for_operations(keys)?)
        };
        Some(format!(
            "column {label} looks like {kind} ({values}); {mend}"
        ))
    }

    fn mend_for_operations(&self, keys: &[usize]) -> Option<String> {
        let (mut reads, others): (Vec<_>, Vec<_>) = self.values.values().partition(|v| is_read(v));
        let writes = others.iter().filter(|it| is_write(it)).count();
        if keys == [self.index] {
            let is_mostly =
                !reads.is_empty() && 2 * (reads.len() + writes) > reads.len() + others.len();
            return is_mostly.then(|| "give --column the keys".to_owned());
        }
        let has_name = is_named(&self.label, OPERATION_NAMES);
        // Without a read, one word such as "post" is an operation only if the column's name says so.
        let is_mixed = if reads.is_empty() {
            writes > 1 || (has_name && (writes > 0 || others.len() > 1))
        } else if reads.iter().all(|it| has_word(it, OUTCOMES)) && !has_name {
            // A proxy's log has other outcomes too, such as `EXPIRED`, and they are all lookups.
            writes > 0
        } else {
            !others.is_empty()
        };
        reads.extend(reads.is_empty().then_some(&b"VALUE"[..]));
        let flag = |value: &[u8]| format!(" --where '{}={}'", self.label, value.escape_ascii());
        let flags = String::from_iter(reads.into_iter().map(flag));
        is_mixed.then(|| format!("keep the reads with{flags}"))
    }
}

/// Whether a column's name, or most of some of its values, are those of operations.
pub(super) fn names_operations(name: &str, values: &[&[u8]]) -> bool {
    let values = Vec::from_iter(values.iter().filter(|value| !value.is_empty()));
    let operations = values.iter().filter(|it| is_read(it) || is_write(it));
    is_named(name, OPERATION_NAMES) || 2 * operations.count() > values.len()
}

pub(super) fn is_deletion(value: &[u8]) -> bool {
    has_word(value, DELETIONS)
}

fn is_write(value: &[u8]) -> bool {
    has_word(value, WRITES) || is_deletion(value)
}

fn is_read(value: &[u8]) -> bool {
    let is_redis_read = || read_keys(&value.to_ascii_uppercase(), &[]).is_some();
    value.len() <= 64 && (has_word(value, READS) || is_redis_read()) && !is_write(value)
}

/// Whether the last part of a dotted label is one of `names`.
fn is_named(label: &str, names: &str) -> bool {
    let name = label.rsplit('.').next().unwrap_or(label);
    is_among(name.replace(['_', '-', ' '], "").as_bytes(), names)
}

/// Whether the value is a name such as `GET`, `cache_get` or `getChunk`, with a word that is `known`.
fn has_word(value: &[u8], known: &str) -> bool {
    let is_name = |byte: &u8| byte.is_ascii_alphabetic() || b"_.-".contains(byte);
    value.iter().all(is_name) && words(value).any(|word| is_among(word, known))
}
