//! What many idle caches cost, and how late a timer beside them comes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bench_harness::report::{Table, grouped, target};
use collection_cache::Policy;
use cpu_time::ProcessTime;
use timing_wheel::TimingWheel;

use crate::Options;

const PHASE: Duration = Duration::from_secs(10);
const DELAY: Duration = Duration::from_millis(20);

/// The percentage of a core that the process uses, and then the latest of many timers in milliseconds.
fn measure(between_timers: impl Fn()) -> Result<(f64, f64)> {
    let before = ProcessTime::now();
    thread::sleep(PHASE);
    let share = 100.0 * before.elapsed().div_duration_f64(PHASE);

    let (timers, mut expired) = TimingWheel::new(Duration::from_millis(1))?;
    let (began, mut worst) = (Instant::now(), Duration::ZERO);
    while began.elapsed() < PHASE / 2 {
        between_timers();
        timers.set_timer((), Instant::now() + DELAY, DELAY)?;
        let ((), deadline) = expired.blocking_recv().expect("the wheel is running");
        worst = worst.max(deadline.elapsed());
    }
    Ok((share, worst.as_secs_f64() * 1e3))
}

pub fn run(options: &Options) -> Result<()> {
    let mut caches = Vec::new();
    for n in 0..options.idle_caches {
        let builder = benches::builder::<u64>(Policy::Lru, 100_000);
        let cache = builder.name(format!("tenant {n}")).build()?;
        (0..100u64).for_each(|key| _ = cache.get_or_fetch(&key, || key));
        caches.push(cache);
    }
    let settle = || thread::sleep(Duration::from_secs(2));
    settle();
    let without = measure(|| {})?;
    // Its upkeep is left out, as that is the exporter's own work.
    metrics_exporter_prometheus::PrometheusBuilder::new().install_recorder()?;
    settle();
    let with = measure(|| {})?;
    let (_, in_use) = measure(|| caches.iter().for_each(|it| _ = it.get(&1)))?;

    let mut table = Table::new(&["caches"], &["% of a core", "latest timer, ms"]);
    let idle = [("idle", without), ("idle, with a recorder", with)];
    for (name, (share, late)) in idle {
        table.row([name.to_owned(), format!("{share:.2}"), format!("{late:.1}")]);
    }
    let name = "all in use, with a recorder".to_owned();
    table.row([name, String::new(), format!("{in_use:.1}")]);
    println!(
        "## Idle caches\n\n{} caches, each with its own name and 100 entries.\n\n{table}",
        grouped(options.idle_caches.into())
    );
    for (name, (share, late)) in idle {
        target(
            share < 1.0,
            &format!("{name}: under 1 % of a core"),
            format!("{share:.2}"),
        );
        target(
            late <= 50.0,
            &format!("{name}: timers within 50 ms"),
            format!("{late:.1}"),
        );
    }
    Ok(())
}
