//! Progress on standard error, for runs that turn out to be long.

use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use crate::report::grouped;

/// A count of the requests handled so far, shared between threads.
#[derive(Debug, Default)]
pub struct Progress(AtomicU64);

impl Progress {
    /// How many requests to handle between calls to [`add`](Self::add).
    pub(crate) const STEP: usize = 1 << 14;

    /// Counts `requests` more.
    pub(crate) fn add(&self, requests: usize) {
        self.0.fetch_add(requests as u64, Relaxed);
    }

    /// Runs `work` and shows how far it has come, out of `total` if that is known.
    ///
    /// A terminal gets one line that is rewritten and then erased; a log gets a line every five
    /// seconds. Work that ends before the first report shows nothing.
    pub fn show<T>(label: &str, total: Option<u64>, work: impl FnOnce(&Self) -> T) -> T {
        let progress = &Self::default();
        let terminal = stderr().is_terminal();
        let interval = Duration::from_millis(if terminal { 500 } else { 5_000 });
        let start = Instant::now();
        thread::scope(|scope| {
            let (_working, finished) = channel::<()>();
            scope.spawn(move || {
                let mut widest = 0;
                while finished.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                    let line = describe(label, progress.0.load(Relaxed), total, start.elapsed());
                    // A closed standard error is no reason to stop the work.
                    let _ = if terminal {
                        widest = line.len().max(widest);
                        write!(stderr(), "\r{line:widest$}")
                    } else {
                        writeln!(stderr(), "{line}")
                    };
                }
                if widest > 0 {
                    let _ = write!(stderr(), "\r{:widest$}\r", "");
                }
            });
            work(progress)
        })
    }
}

fn describe(label: &str, done: u64, total: Option<u64>, elapsed: Duration) -> String {
    match total {
        Some(total) if done > 0 => {
            let share = done as f64 / total as f64;
            let left = elapsed.as_secs_f64() * (1.0 - share) / share;
            format!("{label}: {:.0} %, about {left:.0} s left", share * 100.0)
        }
        _ => format!("{label}: {} requests", grouped(done)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_gives_the_time_left_when_the_total_is_known() {
        let elapsed = Duration::from_secs(10);
        assert_eq!(
            describe("a", 25, Some(100), elapsed),
            "a: 25 %, about 30 s left"
        );
        assert_eq!(describe("a", 25_000, None, elapsed), "a: 25,000 requests");
    }
}
