//! Cheap and expensive keys, and the time spent fetching them under `Adaptive` and under `CostAware`.
//!
//! The fetches move a manual clock in place of sleeping, so an hour of fetching passes in a moment.

use std::time::Duration;

use collection_cache::{Cache, ManualClock, Policy};

/// One report in ten takes 200 ms to work out, and the others 2 ms.
fn time_to_fetch(report: u64) -> Duration {
    Duration::from_millis(if report.is_multiple_of(10) { 200 } else { 2 })
}

fn main() -> anyhow::Result<()> {
    for policy in [Policy::Adaptive, Policy::CostAware] {
        let clock = ManualClock::new();
        let reports: Cache<u64, String> = Cache::builder()
            .policy(policy)
            .limit(1_000)
            .clock(clock.clone())
            .build()?;

        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200_000 {
            // Low numbers are asked for more often.
            let report = (rng.f64().powi(3) * 10_000.0) as u64;
            reports.get_or_fetch(&report, || {
                clock.advance(time_to_fetch(report));
                format!("report {report}")
            });
        }
        let stats = reports.stats();
        let (percent, seconds) = (100.0 * stats.hit_ratio(), stats.load_time.as_secs());
        println!("{policy:<10}  {percent:.1} % hits, {seconds} s spent fetching");
    }
    Ok(())
}
