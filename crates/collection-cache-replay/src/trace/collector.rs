//! Gathers the requests that a format's reader finds, and what the user should hear about them.

use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;

use super::costs;
use super::options::{ReadOptions, TraceFormat};
use super::text::byte_size;
use crate::progress::Progress;
use crate::report::grouped;

/// About how many bytes a key takes beside its text: its allocation, its size and its map slot.
const KEY_OVERHEAD: u64 = 80;

const MAX_REQUESTS: u64 = u32::MAX as u64;

/// Why a line was left out, as the subject of a note: "rows with an empty key".
pub(super) type Omission = &'static str;

/// The line is in no form that the file's format allows.
pub(super) const MALFORMED: Omission = "lines in another format";

/// What a file held.
#[derive(Debug, Default)]
pub(super) struct Collected {
    pub requests: Vec<u32>,
    pub distinct: usize,
    pub sizes: Option<Vec<u64>>,
    pub costs: Option<Vec<u64>>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

struct OmittedLines {
    reason: Omission,
    count: u64,
    first_line: u64,
}

/// Numbers keys as they come, keeping the text of each only once.
pub(super) struct Collector<'a> {
    format: TraceFormat,
    options: &'a ReadOptions,
    progress: &'a Progress,
    ids: HashMap<Box<[u8]>, u32>,
    requests: Vec<u32>,
    /// The largest size of each key so far. It stays empty if the file has no sizes.
    sizes: Vec<u64>,
    sizes_vary: bool,
    /// The cost of each request. It stays empty without `--cost`.
    costs: Vec<f64>,
    memory: u64,
    first_not_utf8: Option<u64>,
    omitted: Vec<OmittedLines>,
    description: Option<String>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl<'a> Collector<'a> {
    pub fn new(format: TraceFormat, options: &'a ReadOptions, progress: &'a Progress) -> Self {
        Self {
            format,
            options,
            progress,
            ids: HashMap::default(),
            requests: Vec::new(),
            sizes: Vec::new(),
            sizes_vary: false,
            costs: Vec::new(),
            memory: 0,
            first_not_utf8: None,
            omitted: Vec::new(),
            description: None,
            notes: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Whether it has as many requests as `--first` asks for.
    pub fn is_full(&self) -> bool {
        let wanted = self.options.first;
        wanted.is_some_and(|wanted| self.requests.len() >= wanted.get())
    }

    /// Adds `count` requests for a key. A reader gives a size with every request, or with none.
    pub fn push(&mut self, key: &[u8], size: Option<u64>, count: u64, line: u64) -> Result<()> {
        let count = self.wanted(count);
        if count == 0 {
            return Ok(());
        }
        let known = self.ids.get(key).copied();
        let key_memory = known.map_or(key.len() as u64 + KEY_OVERHEAD, |_| 0);
        self.memory = self.check_limits(count, key_memory, line)?;
        let id = known.unwrap_or_else(|| self.add_key(key, size, line));
        if let Some(size) = size {
            let largest = &mut self.sizes[id as usize];
            self.sizes_vary |= size != *largest;
            *largest = size.max(*largest);
        }
        let before = self.requests.len();
        let room = self.requests.try_reserve(count as usize);
        room.context("there is no memory for more requests; read a part with --first")?;
        self.requests.resize(before + count as usize, id);
        let steps = self.requests.len() / Progress::STEP - before / Progress::STEP;
        if steps > 0 {
            self.progress.add(steps * Progress::STEP);
        }
        Ok(())
    }

    /// Gives this cost to the requests that the last `push` added.
    pub fn set_cost(&mut self, cost: f64) -> Result<()> {
        let room = self
            .costs
            .try_reserve(self.requests.len() - self.costs.len());
        room.context("there is no memory for more costs; read a part with --first")?;
        self.costs.resize(self.requests.len(), cost);
        Ok(())
    }

    /// How many to add of a run of requests for different keys. It refuses a run that cannot fit.
    pub fn room_for_run(&self, length: u64, line: u64) -> Result<u64> {
        let length = self.wanted(length);
        let new_keys = length.saturating_sub(self.ids.len() as u64);
        self.check_limits(length, new_keys.saturating_mul(KEY_OVERHEAD), line)?;
        Ok(length)
    }

    /// As many of `count` requests as `--first` leaves room for.
    fn wanted(&self, count: u64) -> u64 {
        let left = self.options.first.map(|it| it.get() - self.requests.len());
        left.map_or(count, |left| count.min(left as u64))
    }

    /// The memory that the trace would take with `count` more requests, if it keeps to the limits.
    fn check_limits(&self, count: u64, key_memory: u64, line: u64) -> Result<u64> {
        let requests = self.requests.len() as u64;
        let place = || {
            format!(
                "{} {line}: after {} requests",
                self.unit(),
                grouped(requests)
            )
        };
        ensure!(
            count <= MAX_REQUESTS - requests,
            "{} it passes the limit of {} requests; read a part with --first",
            place(),
            grouped(MAX_REQUESTS)
        );
        let request_memory = if self.options.cost.is_some() { 12 } else { 4 };
        let memory = self.memory + request_memory * count + key_memory;
        ensure!(
            memory <= self.options.max_memory,
            "{} it takes more than the limit of {} of memory; read a part with --first, or raise \
             --max-memory",
            place(),
            byte_size(self.options.max_memory)
        );
        Ok(memory)
    }

    fn add_key(&mut self, key: &[u8], size: Option<u64>, line: u64) -> u32 {
        let id = self.ids.len() as u32;
        self.ids.insert(key.into(), id);
        self.sizes.extend(size);
        // Redis keys are bytes, and have no encoding.
        if self.format != TraceFormat::Monitor && str::from_utf8(key).is_err() {
            self.first_not_utf8.get_or_insert(line);
        }
        id
    }

    /// Counts a line as left out, if there is a reason.
    pub fn omit(&mut self, reason: impl Into<Option<Omission>>, line: u64) {
        let Some(reason) = reason.into() else { return };
        match self.omitted.iter_mut().find(|it| it.reason == reason) {
            Some(omitted) => omitted.count += 1,
            None => self.omitted.push(OmittedLines {
                reason,
                count: 1,
                first_line: line,
            }),
        }
    }

    /// Names the format that was read and what counted as a lookup, for the first note.
    pub fn describe(&mut self, format: &str, lookup: &str) {
        self.description = Some(format!("read as {format}; a lookup is {lookup}"));
    }

    pub fn finish(mut self) -> Result<Collected> {
        let omissions = self.omission_notes();
        if self.requests.is_empty() {
            let causes = self.description.iter().chain(&omissions);
            let causes: String = causes.map(|cause| format!("; {cause}")).collect();
            bail!("there are no keys in it{causes}");
        }
        if let Some(description) = &self.description {
            let lookups = grouped(self.requests.len() as u64);
            let omitted = grouped(self.omitted.iter().map(|it| it.count).sum());
            let unit = self.unit();
            let note = format!("{description} (lookups: {lookups}; {unit}s left out: {omitted})");
            self.notes.insert(0, note);
        }
        self.notes.extend(omissions);
        if self.is_full() {
            let count = grouped(self.requests.len() as u64);
            let note = format!("--first stopped the reading at request {count}");
            self.notes.push(note);
        }
        if let Some(line) = self.first_not_utf8 {
            self.notes.push(format!(
                "line {line} has the first key that is not UTF-8; keys are compared as bytes, \
                 which is right unless the file mixes encodings"
            ));
        }
        self.warnings.extend(self.malformed_warning());
        // An earlier warning names the cause of which this one would be a symptom.
        if self.warnings.is_empty() {
            self.warnings.extend(self.reuse_warning());
        }
        Ok(Collected {
            sizes: self.take_sizes()?,
            costs: (!self.costs.is_empty())
                .then(|| costs::scale(self.costs))
                .transpose()?,
            distinct: self.ids.len(),
            requests: self.requests,
            notes: self.notes,
            warnings: self.warnings,
        })
    }

    fn unit(&self) -> &'static str {
        match self.format {
            TraceFormat::OracleGeneral => "record",
            _ => "line",
        }
    }

    fn omission_notes(&self) -> Vec<String> {
        let note = |it: &OmittedLines| {
            let (reason, count, unit) = (it.reason, grouped(it.count), self.unit());
            let first = it.first_line;
            format!("{reason}, left out: {count}, the first on {unit} {first}")
        };
        self.omitted.iter().map(note).collect()
    }

    /// A log may have a title or be cut at its ends, but many malformed lines mean a wrong format.
    fn malformed_warning(&self) -> Option<String> {
        let malformed = self.omitted.iter().find(|it| it.reason == MALFORMED)?.count;
        let omitted: u64 = self.omitted.iter().map(|it| it.count).sum();
        let is_many = malformed > 3 && 10 * malformed > omitted + self.requests.len() as u64;
        (is_many && !self.options.skip_bad_rows).then(|| {
            format!(
                "{} lines are in another format; choose the right one with --input-format, \
                 or pass --skip-bad-rows if they hold no lookups",
                grouped(malformed)
            )
        })
    }

    /// Questions keys that are used again too seldom, or only at once, to be a cache's keys.
    fn reuse_warning(&self) -> Option<String> {
        let (requests, distinct) = (self.requests.len() as u64, self.ids.len() as u64);
        let mend = match self.format {
            TraceFormat::Lines => {
                "if a line holds more than its key, choose the key with --column and --delimiter"
            }
            TraceFormat::Table | TraceFormat::JsonLines => "check that --column names the keys",
            TraceFormat::AccessLog => "if query strings set the targets apart, pass --column path",
            TraceFormat::Monitor | TraceFormat::OracleGeneral | TraceFormat::Arc => {
                "record for longer, or check --input-format"
            }
        };
        let symptom = if requests == distinct {
            "no key comes twice, so no cache can hit".to_owned()
        } else if 10 * (requests - distinct) < requests {
            let (requests, distinct) = (grouped(requests), grouped(distinct));
            format!("next to no key comes twice ({distinct} keys in {requests} requests)")
        } else if requests >= 100 && self.requests.is_sorted() {
            "no key comes back after another one, as in a sorted file or a column of times"
                .to_owned()
        } else {
            return None;
        };
        Some(format!("{symptom}; {mend}"))
    }

    fn take_sizes(&mut self) -> Result<Option<Vec<u64>>> {
        let sizes = std::mem::take(&mut self.sizes);
        if sizes.is_empty() {
            return Ok(None);
        }
        let mut requested = self.requests.iter().map(|&key| sizes[key as usize]);
        let total = requested
            .try_fold(0, u64::checked_add)
            .context("its sizes add up to more than 2^64 bytes; check --size")?;
        if total == 0 {
            let note = "every size is 0 or missing, so sizes are not used; see --size";
            self.notes.push(note.to_owned());
            return Ok(None);
        }
        if self.sizes_vary {
            let note = "some keys come with several sizes; each key counts at its largest";
            self.notes.push(note.to_owned());
        }
        let empty = sizes.iter().filter(|&&size| size == 0).count() as u64;
        if empty > 0 {
            self.notes.push(format!(
                "keys with no size above 0, which take no room under a limit in bytes: {}",
                grouped(empty)
            ));
        }
        Ok(Some(sizes))
    }
}
