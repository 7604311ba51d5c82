//! Finds a column that says what each row does, so that writes are not taken for lookups.

use super::redis_commands;
use super::text::{ValueCounts, is_among};

const COLUMN_NAMES: &str = "op ops op_type optype opcode operation cmd command method verb";
const READS: &str = "get gets gat gats mget getmulti read r head lookup fetch take select hit miss";
const WRITES: &str = "set mset setex setnx hset add replace cas append prepend incr decr touch \
    put post patch write w store insert update upsert delete del unlink remove invalidate evict \
    expire evicted inserted invalidated";
/// The reads that say how a lookup ended.
const OUTCOMES: &str = "hit miss";

/// A column that may hold operations, and the values that it had in the rows that were kept.
pub(super) struct OperationColumn {
    pub index: usize,
    /// The column as `--where` takes it.
    label: String,
    counts: ValueCounts,
}

impl OperationColumn {
    /// Returns the column if its name, or most of its first values, are those of operations.
    pub fn suspect<'a>(
        index: usize,
        label: String,
        sample: impl Iterator<Item = &'a [u8]>,
    ) -> Option<Self> {
        let (mut values, mut operations) = (0, 0);
        for value in sample.filter(|value| !value.is_empty()) {
            values += 1;
            operations += usize::from(is_operation(value));
        }
        (is_named_so(&label) || 2 * operations > values).then(|| Self {
            index,
            label,
            counts: ValueCounts::default(),
        })
    }

    pub fn count(&mut self, value: &[u8]) {
        if !value.is_empty() {
            self.counts.add(value);
        }
    }

    /// What to tell the user, if the column shows that the requests are not all lookups of keys.
    pub fn warning(&self, keys: &[usize]) -> Option<String> {
        let (reads, others): (Vec<_>, Vec<_>) = self.counts.values().partition(|it| is_read(it));
        let writes = others.iter().filter(|it| has_word(it, WRITES)).count();
        let (label, summary) = (&self.label, self.counts.summary());
        let finding = format!("column {label} looks like operations ({summary})");
        if keys == [self.index] {
            let is_mostly =
                !reads.is_empty() && 2 * (reads.len() + writes) > reads.len() + others.len();
            return is_mostly.then(|| format!("{finding}; give --column the keys"));
        }
        // Without a read, one word such as "post" is an operation only if the column's name says so.
        let is_mixed = if reads.is_empty() {
            writes > 1 || (is_named_so(label) && (writes > 0 || others.len() > 1))
        } else if reads.iter().all(|it| has_word(it, OUTCOMES)) && !is_named_so(label) {
            // A proxy's log has other outcomes too, such as `EXPIRED`, and they are all lookups.
            writes > 0
        } else {
            !others.is_empty()
        };
        let flag = |value: &[u8]| {
            let condition = format!("{label}={}", String::from_utf8_lossy(value));
            let is_plain = |c: char| c.is_alphanumeric() || "=._-:".contains(c);
            if condition.chars().all(is_plain) {
                format!("--where {condition}")
            } else {
                format!("--where {condition:?}")
            }
        };
        let flags = if reads.is_empty() {
            flag(b"VALUE")
        } else {
            reads.into_iter().map(flag).collect::<Vec<_>>().join(" ")
        };
        is_mixed.then(|| {
            format!("{finding}, and every row counts as a lookup; keep the reads with {flags}")
        })
    }
}

pub(super) fn is_operation(value: &[u8]) -> bool {
    is_read(value) || has_word(value, WRITES)
}

fn is_named_so(label: &str) -> bool {
    let name = label.rsplit('.').next().unwrap_or(label);
    is_among(name.as_bytes(), COLUMN_NAMES)
}

fn is_read(value: &[u8]) -> bool {
    let is_redis_read = || redis_commands::read_keys(&value.to_ascii_uppercase()).is_some();
    value.len() <= 32 && (has_word(value, READS) || is_redis_read()) && !has_word(value, WRITES)
}

/// Whether the value is a name such as `GET` or `cache_get`, with a part that is one of `words`.
fn has_word(value: &[u8], words: &str) -> bool {
    let is_separator = |byte: &u8| b"_.-".contains(byte);
    let is_name = |byte: &u8| byte.is_ascii_alphabetic() || is_separator(byte);
    value.iter().all(is_name) && value.split(is_separator).any(|part| is_among(part, words))
}
