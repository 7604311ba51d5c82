//! The checks that need the traffic to have stopped, and the summary.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;

use crate::subject::{Kind, Subject};
use crate::{ops, watch};

const INSERTS_AT_REST: usize = 256;

/// Checks the limits and the counts.
pub fn at_rest(subject: &Subject, rng: &mut Rng) {
    let (cache, name) = (&subject.cache, subject.history.name);
    watch::waiting_for(format!("the audit of {name}"));
    // With no racing writer, the limits hold after every insert.
    for _ in 0..INSERTS_AT_REST {
        let (len, weight) = (cache.len(), cache.weight());
        let fits = cache.limit().is_none_or(|limit| len <= limit)
            && cache.weight_limit().is_none_or(|limit| weight <= limit);
        assert!(fits, "{cache:?} is over a limit, at the weight {weight}");
        ops::insert(subject, subject.key(rng), rng);
    }
    let (held, sum) = (subject.numbers.peek(&()), subject.sum.load(SeqCst));
    assert_eq!(held, Some(sum), "{name}: an increment was lost");

    // Entries go on expiring, so two counts may differ for a moment.
    watch::until(|| counts_agree(subject));
}

fn counts_agree(subject: &Subject) -> Result<(), String> {
    let (cache, counts) = (&subject.cache, &subject.history.counts);
    subject.receive();
    let entries = ops::entries(subject);
    let len = entries.len() as u64;
    let weight = match subject.kind {
        Kind::Full => entries.iter().map(|it| it.traits().weight).sum(),
        _ => len,
    };
    let (it, freed) = (cache.stats(), counts.values_freed.get());
    let reports = it.evictions + it.expirations + it.replacements + it.removals;
    let sent = reports - it.dropped_notifications.min(reports);
    let pairs = [
        ("hits and misses", it.hits + it.misses, counts.lookups.get()),
        ("loads", it.loads, counts.loads.get()),
        ("failures", it.load_failures, counts.load_failures.get()),
        ("evictions", it.evictions, counts.evictions.get()),
        ("expirations", it.expirations, counts.expirations.get()),
        ("replacements", it.replacements, counts.replacements.get()),
        ("removals", it.removals, counts.removals.get()),
        ("removals sent", sent, counts.received.get()),
        ("entries", cache.len() as u64, len),
        ("weight", cache.weight(), weight),
        ("values held", counts.values_made.get() - freed, len),
    ];
    match pairs.into_iter().find(|(_, actual, due)| actual != due) {
        None => Ok(()),
        Some((what, actual, due)) => {
            let name = subject.history.name;
            Err(format!("the {what} of {name} to be {due}, not {actual}"))
        }
    }
}

/// Drops a cache, which must report and free all that it holds.
pub fn dispose(subject: Arc<Subject>) {
    let history = subject.history.clone();
    drop(subject);
    let (name, counts) = (history.name, &history.counts);
    watch::until(
        || match counts.values_made.get() - counts.values_freed.get() {
            0 => Ok(()),
            held => Err(format!("{name} to free {held} values after its drop")),
        },
    );
}

/// The heap between rounds.
pub struct Memory {
    /// The most that the caches can need when full, whatever the traffic has been.
    ceiling: usize,
    /// The highest reading in each quarter of the run.
    peaks: [usize; 4],
}

impl Memory {
    /// An entry with its value, its timer and its ghosts, in tables that have just doubled.
    const BYTES_AN_ENTRY: usize = 768;
    const BYTES_A_CURVE: usize = 1 << 20;

    pub fn new(heap_when_empty: usize, subjects: &[Arc<Subject>]) -> Self {
        let need = |it: &Arc<Subject>| {
            let curves = usize::from(it.kind == Kind::Full);
            it.limit * Self::BYTES_AN_ENTRY + curves * Self::BYTES_A_CURVE
        };
        Self {
            ceiling: heap_when_empty + subjects.iter().map(need).sum::<usize>(),
            peaks: [0; 4],
        }
    }

    /// Takes a reading, with this fraction of the run done.
    pub fn check(&mut self, heap: usize, done: f64) {
        let peak = &mut self.peaks[((done * 4.0) as usize).min(3)];
        *peak = heap.max(*peak);
        assert!(heap <= self.ceiling, "memory is growing: {self}");
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (peaks, ceiling) = (self.peaks.map(|it| it >> 10), self.ceiling >> 10);
        write!(
            f,
            "the heap's peak in each quarter of the run: {peaks:?} KiB, of {ceiling} allowed"
        )
    }
}

/// What each cache has been through.
pub fn table(subjects: &[Arc<Subject>]) -> String {
    let columns = [
        "checked",
        "loads",
        "shared",
        "cancelled",
        "panics",
        "evicted",
        "expired",
        "replaced",
        "removed",
    ];
    let mut table = row("cache", columns);
    for subject in subjects {
        let (stats, counts) = (subject.cache.stats(), &subject.history.counts);
        let figures = [
            counts.values_checked.get(),
            stats.loads,
            stats.shared_loads,
            counts.cancellations.get(),
            counts.panics.get(),
            stats.evictions,
            stats.expirations,
            stats.replacements,
            stats.removals,
        ];
        table += &row(subject.history.name, figures);
    }
    table
}

fn row(name: &str, cells: [impl fmt::Display; 9]) -> String {
    let cells = cells.map(|cell| format!(" {cell:>10}")).concat();
    format!("{name:<16}{cells}\n")
}
