//! A trace in memory: a column for each part of its events.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;

/// What the mean cost becomes. Rounding then loses next to nothing, and the sum over the longest
/// trace fits in a `u64`.
const MEAN_COST: f64 = (1 << 24) as f64;

/// What an event does to its key.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    /// A request that stores the key if it misses.
    #[default]
    Take,
    /// A request that stores nothing. The key's next `Insert`, if there is one, is its fetch.
    Get,
    /// A write, or the end of a fetch.
    Insert,
    /// A deletion.
    Remove,
}

impl Operation {
    /// Whether it hits or misses.
    pub fn is_request(self) -> bool {
        matches!(self, Self::Take | Self::Get)
    }
}

/// A way to weigh requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    /// Each counts as one.
    Requests,
    /// Each counts by its size.
    Bytes,
    /// Each counts by its cost.
    Cost,
}

/// The sums over some requests. What a trace does not give is 0.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Amounts {
    /// How many there are.
    pub requests: u64,
    /// The sum of their sizes.
    pub bytes: u64,
    /// The sum of their costs.
    pub cost: u64,
}

impl Amounts {
    /// One of the sums.
    pub fn by(self, measure: Measure) -> u64 {
        match measure {
            Measure::Requests => self.requests,
            Measure::Bytes => self.bytes,
            Measure::Cost => self.cost,
        }
    }

    /// Adds the request at a position of `trace`.
    #[inline]
    pub(crate) fn add(&mut self, trace: &Trace, at: usize) {
        self.requests += 1;
        self.bytes += trace.sizes[trace.keys[at] as usize];
        self.cost += trace.costs.get(at).unwrap_or(&0);
    }
}

/// What a recording says about the cache that made it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Recorded {
    /// The recording has one of this many of the cache's keys.
    pub one_key_in: u64,
    /// The cache's TTL.
    pub ttl: Option<Duration>,
}

/// Events on keys, which are numbered from 0 in order of first use.
#[derive(Debug, Default)]
pub struct Trace {
    /// What to call the trace in tables and pictures.
    pub name: String,
    /// The key of each event.
    pub keys: Vec<u32>,
    /// The sums over all requests.
    pub totals: Amounts,
    pub(crate) operations: Vec<Operation>,
    /// The time of each event in microseconds, which never goes back. Empty if there are none.
    pub(crate) times: Vec<u64>,
    /// The cost of each event, in the file's proportions. Empty if there are none.
    pub(crate) costs: Vec<u64>,
    /// The size of each key's value in bytes, or 0.
    pub(crate) sizes: Vec<u64>,
    pub(crate) recorded: Option<Recorded>,
    /// How many requests a recording would have if it hit as often as the whole cache, where that is known.
    pub(super) fair_requests: Option<f64>,
    /// The sums over a recording's usual requests.
    pub(super) usual: Amounts,
    /// For each value that a recorded cache held at the start, the share of its TTL that had passed.
    /// The first events store those values.
    pub(crate) spent: Vec<f64>,
    /// What was read and what was left out, for the user to check.
    pub(crate) notes: Vec<String>,
}

impl Trace {
    /// Makes a trace of requests for generated keys.
    pub fn from_keys(name: &str, keys: impl IntoIterator<Item = u32>) -> Self {
        let (mut trace, mut ids) = (Self::default(), HashMap::default());
        for key in keys {
            let next = ids.len() as u32;
            trace.keys.push(*ids.entry(key).or_insert(next));
            trace.operations.push(Operation::Take);
            trace.totals.requests += 1;
        }
        trace.sizes = vec![0; ids.len()];
        trace.name = name.to_owned();
        trace
    }

    /// How many different keys there are.
    pub fn distinct(&self) -> usize {
        self.sizes.len()
    }

    /// Gives each event its cost, which is not negative, as an integer in the same proportion.
    pub fn set_costs(&mut self, costs: Vec<f64>) -> Result<()> {
        let total: f64 = self.requests().map(|at| costs[at]).sum();
        ensure!(total > 0.0, "every cost is 0; check --cost");
        ensure!(total.is_finite(), "its costs are too large; check --cost");
        let scaled_total = MEAN_COST * self.totals.requests as f64;
        let scale = |cost: f64| (cost / total * scaled_total).round() as u64;
        self.costs = costs.into_iter().map(scale).collect();
        self.totals.cost = self.requests().map(|at| self.costs[at]).sum();
        Ok(())
    }

    pub(super) fn add_up_sizes(&mut self) -> Result<()> {
        let requested = self.requests().map(|at| self.sizes[self.keys[at] as usize]);
        let total = u64::try_from(requested.map(u128::from).sum::<u128>()).ok();
        self.totals.bytes = total.context("its sizes add up to more than 2^64; check --size")?;
        Ok(())
    }

    /// The positions of the events that are requests.
    fn requests(&self) -> impl Iterator<Item = usize> {
        (0..self.keys.len()).filter(|&at| self.operations[at].is_request())
    }

    /// Whether it gives what `measure` needs.
    pub(crate) fn has(&self, measure: Measure) -> bool {
        self.totals.by(measure) > 0
    }

    /// What misses are a share of: the sum over all requests, corrected for the luck of a sample.
    pub(crate) fn fair_total(&self, measure: Measure) -> f64 {
        let mean = self.usual.by(measure) as f64 / self.usual.requests as f64;
        (self.fair_requests).map_or(self.totals.by(measure) as f64, |requests| requests * mean)
    }

    /// The sum of the keys' sizes.
    pub(crate) fn size_of_keys(&self) -> u64 {
        self.sizes.iter().copied().fold(0, u64::saturating_add)
    }

    /// The time from the first event to the last, if they have times.
    pub(crate) fn duration(&self) -> Option<Duration> {
        Some(Duration::from_micros(self.times.last()? - self.times[0]))
    }

    /// How many of the real keys each of the trace's stands for.
    pub(crate) fn one_key_in(&self) -> u64 {
        self.recorded.map_or(1, |it| it.one_key_in)
    }
}
