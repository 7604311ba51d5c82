//! Keeping the stack from overflowing while listeners write to caches.
//!
//! A listener's write can evict a value, whose listener writes again, and so on through a whole pool.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;

use crate::sync::thread_local;

/// Notifications nest at most this deep. Those that would go deeper wait for the deepest to return.
const DEEPEST: u8 = 8;

pub(super) type Deferred = Box<dyn FnOnce()>;

thread_local! {
    static DEPTH: Cell<u8> = const { Cell::new(0) };
    /// The queue owns no memory while it is empty. With no destructor, it still serves those of other locals.
    static DEFERRED: ManuallyDrop<RefCell<VecDeque<Deferred>>> =
        const { ManuallyDrop::new(RefCell::new(VecDeque::new())) };
}

/// Runs `notify` on `subject` now, or else what `defer` makes of it once there is room on the stack. Neither
/// may unwind.
#[inline]
pub(super) fn run_or_defer<T>(
    subject: T,
    notify: impl FnOnce(T),
    defer: impl FnOnce(T) -> Deferred,
) {
    let depth = DEPTH.with(Cell::get);
    if depth == DEEPEST {
        return DEFERRED.with(|it| it.borrow_mut().push_back(defer(subject)));
    }
    DEPTH.with(|it| it.set(depth + 1));
    notify(subject);
    while depth + 1 == DEEPEST
        && let Some(deferred) = Some(DEFERRED.with(|it| it.take())).filter(|it| !it.is_empty())
    {
        deferred.into_iter().for_each(|notify| notify());
    }
    DEPTH.with(|it| it.set(depth));
}
