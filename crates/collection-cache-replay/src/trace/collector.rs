//! Gathers the events that a format's reader finds, and counts the lines that gave none.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use bytesize::ByteSize;
use foldhash::{HashMap, HashSet};
use prefetch_index::prefetch_index;

use super::events::{Operation, Trace};
use super::lines::{Line, Lines};
use super::options::ReadOptions;
use super::rejection::{MALFORMED, Rejection, RowResult};
use super::text::trim;
use super::{costs, time};
use crate::progress::Progress;
use crate::report::grouped;

/// About how many bytes a key takes beside its text: its allocation, its size and its map slot.
const KEY_OVERHEAD: u64 = 80;

const MAX_EVENTS: u64 = u32::MAX as u64;

#[derive(Clone, Copy)]
pub(super) enum Key<'a> {
    Text(&'a [u8]),
    Number(u64),
}

/// What a reader knows of an event, beside its key. A deletion needs no time, as only the events
/// after it can tell that it happened.
#[derive(Default, Clone, Copy)]
pub(super) struct Event {
    pub operation: Operation,
    pub size: Option<u64>,
    pub cost: Option<f64>,
    pub time: Option<u64>,
}

/// Numbers keys as they come, keeping each only once.
#[derive(Default)]
pub(super) struct Collector {
    pub options: ReadOptions,
    pub progress: Progress,
    pub trace: Trace,
    text_ids: HashMap<Box<[u8]>, u32>,
    number_ids: HashMap<u64, u32>,
    /// The cost of each event up to the last that has one, with NaN in the gaps.
    costs: Vec<f64>,
    /// For each prefix that has been cleared, how many events there were then.
    cleared_at: HashMap<Vec<u8>, usize>,
    memory: u64,
    /// For each reason to leave lines out, how many there were, and the first.
    left_out: BTreeMap<&'static str, (u64, u64)>,
}

impl Collector {
    /// How many more requests `--first` asks for.
    pub fn wanted(&self) -> u64 {
        self.options.first.unwrap_or(u64::MAX) - self.trace.totals.requests
    }

    /// Passes each line that is not blank to `add`.
    pub fn read_lines(
        &mut self,
        lines: &mut Lines<'_>,
        mut add: impl FnMut(&[u8], &mut Self) -> RowResult,
    ) -> Result<()> {
        let mut line = Line::default();
        while self.wanted() > 0 && lines.read(&mut line)? {
            if !trim(&line.text).is_empty() {
                add(&line.text, self).or_else(|it| self.reject(it, line.number))?;
            }
        }
        Ok(())
    }

    /// Counts a line that was rejected, or turns its rejection into an error.
    pub fn reject(&mut self, rejection: Rejection, line: u64) -> Result<()> {
        let reason = match rejection {
            Rejection::LeftOut(reason) => reason,
            Rejection::BadRow(_) if self.options.skip_bad_rows => "bad rows",
            Rejection::BadRow(cause) => {
                bail!("line {line}: {cause}; --skip-bad-rows leaves such rows out")
            }
            Rejection::Fatal(cause) => bail!("line {line}: {cause}"),
        };
        self.left_out.entry(reason).or_insert((0, line)).0 += 1;
        Ok(())
    }

    /// Adds an event, unless it deletes a key that has not come yet.
    #[inline]
    pub fn push(&mut self, key: Key<'_>, event: Event) -> RowResult {
        let known = match key {
            Key::Text(text) => self.text_ids.get(text),
            Key::Number(number) => self.number_ids.get(&number),
        };
        let id = match known {
            _ if self.wanted() == 0 => return Ok(()),
            Some(&id) => id,
            None if event.operation == Operation::Remove => return Ok(()),
            None => self.add_key(key),
        };
        self.append(id, event)
    }

    /// Brings what `push` needs for these keys into the processor's cache. In a loop this short,
    /// the waits for memory overlap.
    pub fn prefetch(&self, numbers: impl Iterator<Item = u64>) {
        let ids = numbers.filter_map(|number| self.number_ids.get(&number));
        ids.for_each(|&id| prefetch_index(&self.trace.sizes, id as usize));
    }

    fn add_key(&mut self, key: Key<'_>) -> u32 {
        let id = self.trace.distinct() as u32;
        self.trace.sizes.push(0);
        self.memory += KEY_OVERHEAD;
        match key {
            Key::Number(number) => self.number_ids.insert(number, id),
            Key::Text(text) => {
                self.memory += text.len() as u64;
                self.text_ids.insert(text.into(), id)
            }
        };
        id
    }

    #[inline]
    fn append(&mut self, id: u32, event: Event) -> RowResult {
        self.memory = self.check_room(1, 0, event)?;
        let (position, trace) = (self.trace.keys.len(), &mut self.trace);
        trace.keys.push(id);
        trace.operations.push(event.operation);
        trace.totals.requests += u64::from(event.operation.is_request());
        if let Some(size) = event.size {
            trace.sizes[id as usize] = size.max(trace.sizes[id as usize]);
        }
        if let Some(cost) = event.cost {
            self.costs.resize(position, f64::NAN);
            self.costs.push(cost);
        }
        trace
            .times
            .extend(event.time.or(trace.times.last().copied()));
        self.progress.count(position);
        Ok(())
    }

    /// Deletes every key that starts with `prefix`.
    pub fn clear(&mut self, prefix: &[u8]) -> RowResult {
        let since = self.cleared_at.get(prefix).copied().unwrap_or(0);
        let recent: HashSet<_> = self.trace.keys[since..].iter().collect();
        let keys = self.text_ids.iter();
        let held = keys.filter(|(key, id)| recent.contains(id) && key.starts_with(prefix));
        let removal = Event {
            operation: Operation::Remove,
            ..Event::default()
        };
        for id in Vec::from_iter(held.map(|(_, &id)| id)) {
            self.append(id, removal)?;
        }
        self.cleared_at.insert(prefix.into(), self.trace.keys.len());
        Ok(())
    }

    /// The memory that the trace would take with `count` more such events on `keys` different keys,
    /// if it would keep to the limits.
    #[inline]
    pub fn check_room(&self, count: u64, keys: u64, event: Event) -> RowResult<u64> {
        let limit = if count > MAX_EVENTS - self.trace.keys.len() as u64 {
            format!("{} requests", grouped(MAX_EVENTS))
        } else {
            let each = 5 + event.cost.map_or(0, |_| 8) + event.time.map_or(0, |_| 8);
            let new_keys = keys.saturating_sub(self.trace.distinct() as u64);
            let memory = self.memory + count * each + new_keys * KEY_OVERHEAD;
            if memory <= self.options.max_memory {
                return Ok(memory);
            }
            format!(
                "{} of memory (--max-memory)",
                ByteSize(self.options.max_memory)
            )
        };
        Err(Rejection::Fatal(format!(
            "after {} requests it passes the limit of {limit}; read a part with --first",
            grouped(self.trace.totals.requests)
        )))
    }

    pub fn note(&mut self, note: String) {
        self.trace.notes.push(note);
    }

    pub fn finish(mut self) -> Result<Trace> {
        let (wanted, options, mut trace) = (self.wanted(), self.options, self.trace);
        for (reason, &(count, first)) in &self.left_out {
            let count = grouped(count);
            let note = format!("{reason}, left out: {count}, the first on line {first}");
            trace.notes.push(note);
        }
        ensure!(
            trace.totals.requests > 0,
            "there are no requests in it{}",
            String::from_iter(trace.notes.iter().map(|note| format!("; {note}")))
        );
        if wanted == 0 {
            trace.notes.push("--first stopped the reading".to_owned());
        }

        // A log may have a title or be cut at its ends, but many malformed lines mean a wrong format.
        let (malformed, first) = self.left_out.get(MALFORMED).copied().unwrap_or_default();
        let lines = trace.keys.len() as u64 + self.left_out.values().map(|it| it.0).sum::<u64>();
        ensure!(
            malformed <= 3.max(lines / 10) || options.skip_bad_rows,
            "{} lines are in another format, the first on line {first}; choose the right one with \
             --input-format, or pass --skip-bad-rows if they hold no lookups",
            grouped(malformed)
        );
        let doubt = "its times go back; sort it by time, oldest first, or check --time";
        options.doubt((!time::put_in_order(&mut trace.times)).then_some(doubt))?;
        if !self.costs.is_empty() {
            self.costs.resize(trace.keys.len(), f64::NAN);
            // In other traces only deletions have no cost, and need none.
            if trace.recorded.is_some() {
                costs::fill_gaps(&mut self.costs, &trace.keys, trace.distinct());
            }
            trace.set_costs(self.costs)?;
        }
        trace.add_up_sizes()?;
        let lacks_sizes = options.size.is_some() && trace.totals.bytes == 0;
        options.doubt(lacks_sizes.then_some("every size is 0 or missing; check --size"))?;
        Ok(trace)
    }
}
