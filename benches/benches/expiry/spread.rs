//! How late reports come when many distinct deadlines lie in one high slot of a wheel.
//!
//! The deadlines begin on the first tick of a slot of 69 s, which is the hardest case: all of them must
//! have been sorted before the first is due.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use bench_harness::report::{Table, grouped, target};
use collection_cache::{Cache, Policy};
use timing_wheel::{Clock, TimingWheel};

use crate::Options;

const SECOND: u64 = 1_000_000_000;
/// The width of a slot in the seventh level of a wheel whose tick is a nanosecond.
const SLOT: u64 = 1 << 36;
const PROMISED_MILLIS: f64 = 50.0;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Holder {
    Adaptive,
    Lru,
    TimingWheel,
}

#[derive(Default)]
struct Lateness {
    first_deadline: u64,
    reports: AtomicU32,
    worst_in_first_second: AtomicU64,
    worst: AtomicU64,
}

impl Lateness {
    fn note(&self, deadline: u64) {
        let late = Clock::system().now().saturating_sub(deadline);
        if deadline < self.first_deadline + SECOND {
            self.worst_in_first_second.fetch_max(late, Relaxed);
        }
        self.worst.fetch_max(late, Relaxed);
        self.reports.fetch_add(1, Relaxed);
    }
}

fn measure(holder: Holder, options: &Options) -> Result<Arc<Lateness>> {
    let (clock, entries) = (Clock::system(), u64::from(options.entries));
    let span = u64::from(options.seconds) * SECOND;
    // This allows two microseconds for each insert.
    let first = (clock.now() + SECOND + 2_000 * entries).next_multiple_of(SLOT);
    let mut deadlines = Vec::from_iter((0..entries).map(|n| first + span / entries * n));
    fastrand::Rng::with_seed(1).shuffle(&mut deadlines);
    let until = |deadline: u64| Duration::from_nanos(deadline.saturating_sub(clock.now()));
    let lateness = Arc::new(Lateness {
        first_deadline: first,
        ..Lateness::default()
    });
    const TOO_BUSY: &str = "the machine was too busy to set the deadlines in time";

    if holder == Holder::TimingWheel {
        let (timers, mut expired) = TimingWheel::new(Duration::from_millis(1))?;
        for &deadline in &deadlines {
            timers.set_timer(deadline, (), until(deadline))?;
        }
        ensure!(clock.now() < first, TOO_BUSY);
        for _ in 0..entries {
            lateness.note(expired.blocking_recv().expect("the wheel is running").0);
        }
        return Ok(lateness);
    }
    let policy = match holder {
        Holder::Lru => Policy::Lru,
        _ => Policy::Adaptive,
    };
    let noted = lateness.clone();
    let listener = move |&deadline: &u64, _: &(), _| noted.note(deadline);
    let cache = Cache::builder()
        .policy(policy)
        .on_removal(listener)
        .build()?;
    for &deadline in &deadlines {
        cache.insert_with_ttl(deadline, (), until(deadline));
    }
    ensure!(clock.now() < first, TOO_BUSY);
    while lateness.reports.load(Relaxed) < options.entries {
        thread::sleep(Duration::from_millis(10));
    }
    Ok(lateness)
}

pub fn run(options: &Options) -> Result<()> {
    let mut table = Table::new(&["reported by"], &["in the first second", "in all"]);
    let mut worst_of_each = Vec::new();
    for &holder in &options.holders {
        let lateness = measure(holder, options)?;
        let millis = [&lateness.worst_in_first_second, &lateness.worst]
            .map(|it| it.load(Relaxed) as f64 / 1e6);
        table.row(
            [format!("{holder:?}")]
                .into_iter()
                .chain(millis.map(|it| format!("{it:.1}"))),
        );
        worst_of_each.push((holder, millis[1]));
    }
    println!(
        "## Spread deadlines\n\nThe latest report in milliseconds, with {} deadlines over {} s.\n\n{table}",
        grouped(options.entries.into()),
        options.seconds
    );
    for (holder, worst) in worst_of_each {
        let goal = format!("{holder:?} reports within {PROMISED_MILLIS} ms");
        target(worst <= PROMISED_MILLIS, &goal, format!("{worst:.1}"));
    }
    Ok(())
}
