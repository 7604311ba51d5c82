//! Keeping the stack shallow while listeners write to caches.
//!
//! A listener's write can evict a value, whose listener writes again, and so on through a whole pool.
//! Without this file, one insert into a pool of 100,000 entries can overflow the stack.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use crate::sync::thread_local;

/// Reports nest at most this deep. Those that would go deeper wait for the deepest to return.
const DEEPEST: u8 = 8;

pub(crate) type Report = Box<dyn FnOnce()>;

thread_local! {
    static DEPTH: Cell<u8> = const { Cell::new(0) };
    static DEFERRED: RefCell<VecDeque<Report>> = const { RefCell::new(VecDeque::new()) };
}

/// Runs `report` on `subject` now, or else what `defer` makes of it once there is room on the stack. Neither
/// may unwind.
#[inline]
pub(crate) fn run_or_defer<T>(subject: T, report: impl FnOnce(T), defer: impl FnOnce(T) -> Report) {
    let depth = DEPTH.with(Cell::get);
    // A thread whose locals are being destroyed may have no queue.
    if depth == DEEPEST && DEFERRED.try_with(|_| ()).is_ok() {
        return DEFERRED.with(|it| it.borrow_mut().push_back(defer(subject)));
    }
    DEPTH.with(|it| it.set(DEEPEST.min(depth + 1)));
    report(subject);
    if depth + 1 == DEEPEST {
        run_deferred();
    }
    DEPTH.with(|it| it.set(depth));
}

#[cold]
fn run_deferred() {
    while let Some(reports) = DEFERRED
        .try_with(RefCell::take)
        .ok()
        .filter(|it| !it.is_empty())
    {
        reports.into_iter().for_each(|report| report());
    }
}
