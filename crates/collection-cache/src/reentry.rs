//! Keeping the stack from overflowing while listeners write to caches.
//!
//! A listener's write can remove a value, whose listener writes again, and so on through a whole pool.
//! Without this file, one insert into a pool of 100,000 entries can abort the process.
//!
//! Most reports can wait their turn. That of a value which the call returns cannot, since the value may not
//! be `Clone`, so it gets a new stack instead.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use crate::sync::thread_local;

/// Reports nest at most this deep. Those that would go deeper wait for the deepest to return.
const DEEPEST: u8 = 8;
/// Reports that cannot wait take this many bytes of a stack before they go on to a new one.
const MOST_OF_A_STACK: usize = 256 << 10;

pub(crate) type Report = Box<dyn FnOnce()>;

thread_local! {
    static DEPTH: Cell<u8> = const { Cell::new(0) };
    static DEFERRED: RefCell<VecDeque<Report>> = const { RefCell::new(VecDeque::new()) };
    /// The address of the outermost report on this stack that could not wait.
    static OUTERMOST: Cell<Option<usize>> = const { Cell::new(None) };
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

/// Runs a report that cannot wait. It must not unwind.
#[inline]
pub(crate) fn run_now(report: &dyn Fn()) {
    let (here, outermost) = ((&raw const report).addr(), OUTERMOST.with(Cell::get));
    let start = outermost.unwrap_or(here);
    let has_room = start.abs_diff(here) < MOST_OF_A_STACK;
    OUTERMOST.with(|it| it.set(has_room.then_some(start)));
    match has_room {
        true => report(),
        false => run_on_new_stack(report),
    }
    OUTERMOST.with(|it| it.set(outermost));
}

#[cold]
fn run_on_new_stack(report: &dyn Fn()) {
    // It is as large as a thread's.
    #[cfg(all(unix, any(target_arch = "x86_64", target_arch = "aarch64")))]
    if let Ok(stack) = corosensei::stack::DefaultStack::new(2 << 20) {
        return corosensei::on_stack(stack, report);
    }
    report();
}
