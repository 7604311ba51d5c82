//! How late reports come when many distinct deadlines lie in one high slot of a wheel.
//!
//! The deadlines begin on the first tick of a slot of 69 s, which is the hardest case: all of them must
//! have been sorted before the first is due. Both policies and a keyed wheel run at once.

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

#[derive(Default)]
struct Lateness {
    reports: AtomicU32,
    worst_in_first_second: AtomicU64,
    worst: AtomicU64,
}

impl Lateness {
    fn note(&self, deadline: u64, first: u64) {
        let late = Clock::system().now().saturating_sub(deadline);
        if deadline < first + SECOND {
            self.worst_in_first_second.fetch_max(late, Relaxed);
        }
        self.worst.fetch_max(late, Relaxed);
        self.reports.fetch_add(1, Relaxed);
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (clock, entries) = (Clock::system(), u64::from(options.entries));
    let span = u64::from(options.seconds) * SECOND;
    // This allows a microsecond for each insert, twice over.
    let first = (clock.now() + SECOND + 3 * 2_000 * entries).next_multiple_of(SLOT);
    let mut deadlines = Vec::from_iter((0..entries).map(|n| first + span / entries * n));
    fastrand::Rng::with_seed(1).shuffle(&mut deadlines);
    let until = |deadline: u64| Duration::from_nanos(deadline.saturating_sub(clock.now()));

    let results = ["Adaptive", "Lru", "TimingWheel"].map(|name| (name, Arc::<Lateness>::default()));
    let mut caches = Vec::new();
    for (policy, (_, lateness)) in [Policy::Adaptive, Policy::Lru].into_iter().zip(&results) {
        let lateness = lateness.clone();
        let listener = move |&deadline: &u64, _: &(), _| lateness.note(deadline, first);
        let cache = Cache::builder()
            .policy(policy)
            .on_removal(listener)
            .build()?;
        for &deadline in &deadlines {
            cache.insert_with_ttl(deadline, (), until(deadline));
        }
        caches.push(cache);
    }
    let (timers, mut expired) = TimingWheel::new(Duration::from_millis(1))?;
    for &deadline in &deadlines {
        timers.set_timer(deadline, (), until(deadline))?;
    }
    ensure!(
        clock.now() < first,
        "the machine was too busy to fill the caches in time"
    );

    for _ in 0..entries {
        let (deadline, ()) = expired.blocking_recv().expect("the wheel is running");
        results[2].1.note(deadline, first);
    }
    while results
        .iter()
        .any(|it| it.1.reports.load(Relaxed) < options.entries)
    {
        thread::sleep(Duration::from_millis(10));
    }

    let millis = |nanos: &AtomicU64| nanos.load(Relaxed) as f64 / 1e6;
    let mut table = Table::new(&["reported by"], &["in the first second", "in all"]);
    for (name, it) in &results {
        let worst = [&it.worst_in_first_second, &it.worst].map(|it| format!("{:.1}", millis(it)));
        table.row([name.to_string()].into_iter().chain(worst));
    }
    println!(
        "## Spread deadlines\n\nThe latest report in milliseconds, with {} deadlines each over {} s.\n\n{table}",
        grouped(entries),
        options.seconds
    );
    for (name, it) in &results {
        let (goal, worst) = (
            format!("{name} reports within {PROMISED_MILLIS} ms"),
            millis(&it.worst),
        );
        target(worst <= PROMISED_MILLIS, &goal, format!("{worst:.1}"));
    }
    Ok(())
}
