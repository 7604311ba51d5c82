//! A recorder for one test, and reading a scrape.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use collection_cache::{Builder, Cache, DURATION_BUCKETS, ManualClock};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

pub const SECOND: Duration = Duration::from_secs(1);

pub const ODD_NAMES: [&str; 10] = [
    "say \"hi\"",
    "back\\slash",
    "back\\\\slash",
    "trailing\\",
    "trailing\\\\",
    "before\\\"quote",
    "before\"quote",
    "two\nlines\r\n",
    "before\\\nbreak",
    "ünï\u{2028}cöde\\n",
];

/// Totals by name last as long as the process, so each test uses names of its own.
pub fn named(name: &str, clock: &ManualClock) -> Builder<u32, u32> {
    Cache::builder().name(name).clock(clock.clone())
}

pub fn look_up(cache: &Cache<u32, u32>, hits: u32, misses: u32) {
    cache.insert(0, 0);
    (0..hits).for_each(|_| assert_eq!(cache.get(&0), Some(0)));
    (0..misses).for_each(|_| assert_eq!(cache.get(&u32::MAX), None));
}

/// Runs `test` with a recorder for this thread alone. A manual clock publishes on the thread that
/// advances it, so nothing here has to wait.
pub fn recorded(test: impl FnOnce(&Recording)) {
    let builder = PrometheusBuilder::new().set_buckets(DURATION_BUCKETS);
    let recorder = builder.unwrap().build_recorder();
    metrics::with_local_recorder(&recorder, || test(&Recording(recorder.handle())));
}

pub struct Recording(PrometheusHandle);

impl Recording {
    pub fn scrape(&self) -> Scrape {
        Scrape(self.0.render())
    }
}

pub struct Scrape(pub String);

impl Scrape {
    /// The value of a series, given as it is written in the scrape.
    pub fn find(&self, series: &str) -> Option<f64> {
        let mut lines = self.0.lines();
        let value = lines.find_map(|line| line.strip_prefix(series)?.strip_prefix(' '))?;
        Some(value.parse().unwrap())
    }

    #[track_caller]
    pub fn value(&self, series: &str) -> f64 {
        let value = self.find(series);
        value.unwrap_or_else(|| panic!("no {series} in:\n{}", self.0))
    }

    /// Checks series that have no label but `cache`.
    #[track_caller]
    pub fn assert(&self, cache: &str, expected: &[(&str, f64)]) {
        for (series, value) in expected {
            let series = format!("{series}{{cache=\"{cache}\"}}");
            assert_eq!(self.value(&series), *value, "{series}");
        }
    }

    #[track_caller]
    pub fn assert_promtool_passes(&self) {
        let mut promtool = Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("`promtool` is on the PATH (scripts/test installs it)");
        let input = promtool.stdin.as_mut().unwrap();
        input.write_all(self.0.as_bytes()).unwrap();
        let output = promtool.wait_with_output().unwrap();
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{complaints}\n{}", self.0);
    }
}
