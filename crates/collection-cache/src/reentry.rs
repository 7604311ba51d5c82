//! Keeping the stack from overflowing while listeners write to caches.
//!
//! A listener's write can remove a value, whose listener writes again, and so on through a whole pool.
//! Without this file, one insert into a pool of 100,000 entries can abort the process.
//!
//! Most reports can wait their turn. That of a value which the call returns cannot, since the value may not
//! be `Clone`, so it gets a new stack instead.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;

use crate::sync::thread_local;

/// Reports nest at most this deep. Those that would go deeper wait for the deepest to return.
const DEEPEST: u8 = 8;
/// Reports that cannot wait take this many bytes of a stack before they go on to a new one. The caller's may
/// be small.
const ROOM_ON_CALLERS_STACK: usize = 16 << 10;

pub(crate) type Report = Box<dyn FnOnce()>;

thread_local! {
    static DEPTH: Cell<u8> = const { Cell::new(0) };
    /// It owns no memory between reports. With no destructor, it still serves those of other locals.
    static DEFERRED: ManuallyDrop<RefCell<VecDeque<Report>>> =
        const { ManuallyDrop::new(RefCell::new(VecDeque::new())) };
    /// The address of the outermost report on this stack that could not wait, and the room from there on.
    static OUTERMOST: Cell<Option<(usize, usize)>> = const { Cell::new(None) };
}

/// Runs `report` on `subject` now, or else what `defer` makes of it once there is room on the stack. Neither
/// may unwind.
#[inline]
pub(crate) fn run_or_defer<T>(subject: T, report: impl FnOnce(T), defer: impl FnOnce(T) -> Report) {
    let depth = DEPTH.with(Cell::get);
    if depth == DEEPEST {
        return DEFERRED.with(|it| it.borrow_mut().push_back(defer(subject)));
    }
    DEPTH.with(|it| it.set(depth + 1));
    report(subject);
    if depth + 1 == DEEPEST {
        run_deferred();
    }
    DEPTH.with(|it| it.set(depth));
}

#[cold]
fn run_deferred() {
    while let Some(reports) = Some(DEFERRED.with(|it| it.take())).filter(|it| !it.is_empty()) {
        reports.into_iter().for_each(|report| report());
    }
}

/// Runs a report that cannot wait. It must not unwind.
#[inline]
pub(crate) fn run_now(report: &dyn Fn()) {
    let outermost = OUTERMOST.with(Cell::get);
    match outermost {
        None => run_with_room(ROOM_ON_CALLERS_STACK, report),
        Some((start, room)) if start.abs_diff((&raw const report).addr()) < room => report(),
        Some(_) => run_on_new_stack(report),
    }
    OUTERMOST.with(|it| it.set(outermost));
}

#[inline]
fn run_with_room(room: usize, report: &dyn Fn()) {
    OUTERMOST.with(|it| it.set(Some(((&raw const report).addr(), room))));
    report();
}

#[cold]
fn run_on_new_stack(report: &dyn Fn()) {
    // It is as large as a thread's, and most of it is left to the listener.
    #[cfg(all(unix, any(target_arch = "x86_64", target_arch = "aarch64")))]
    if let Ok(stack) = corosensei::stack::DefaultStack::new(2 << 20) {
        return corosensei::on_stack(stack, || run_with_room(256 << 10, report));
    }
    report();
}
