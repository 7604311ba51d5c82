//! Running the user's code where it cannot harm others: off the timers' thread, and with its panics caught.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use timing_wheel::{Alarm, Clock, offload};

/// How many nanoseconds an alarm waits before it comes back to work that it could not begin.
pub(crate) const RETRY: u64 = 1_000_000;

/// An alarm that runs `work` on an upkeep thread, one run at a time. `work` sets it again if it needs to.
///
/// The timers' thread never holds the `owner`, so it cannot be the one to drop it.
pub(crate) fn alarm<T: Send + Sync + 'static>(
    clock: &Clock,
    owner: Weak<T>,
    work: fn(&T),
) -> Alarm {
    let is_running = Arc::new(AtomicBool::new(false));
    clock.alarm(move |now| {
        if is_running.swap(true, SeqCst) {
            return Some(now.saturating_add(RETRY));
        }
        let (owner, is_running) = (owner.clone(), is_running.clone());
        offload(move || {
            catch_panic(|| owner.upgrade().map(|it| work(&it)));
            is_running.store(false, SeqCst);
        });
        None
    })
}

/// A panic over one value must not cost the others their notification, nor fail the unrelated call that
/// happened to evict it.
pub(crate) fn catch_panic<T>(user_code: impl FnOnce() -> T) -> Option<T> {
    let result = catch_unwind(AssertUnwindSafe(user_code));
    result.inspect_err(|_| log_panic()).ok()
}

#[cold]
fn log_panic() {
    tracing::error!("a cache's closure, its recorder, or a value's `Clone` or `Drop` panicked");
}
