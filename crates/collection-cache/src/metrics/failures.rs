//! The log of refreshes that brought no value. While a source is down, every key has one.

use std::fmt::Display;

use parking_lot::Mutex;

const NANOS_BETWEEN_LINES: u64 = 10_000_000_000;

/// When the next line may be logged, and the failures since the last.
#[derive(Default)]
pub(crate) struct FailureLog(Mutex<(u64, u64)>);

impl FailureLog {
    pub(crate) fn note(&self, cache: &str, now: u64, why: &dyn Display) {
        let mut state = self.0.lock();
        state.1 += 1;
        if now >= state.0 {
            let count = state.1;
            *state = (now.saturating_add(NANOS_BETWEEN_LINES), 0);
            drop(state);
            let cache = cache.escape_debug();
            tracing::warn!(
                "cache({cache}) - a refresh failed, so the old value stays: {why}. Failures since the last such line: {count}"
            );
        }
    }
}
