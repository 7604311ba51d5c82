//! Fetches that use the cache, and the circles of waiting that they can close.
//!
//! Each thread knows the flights whose fetches it is inside. Before it waits for another flight, it
//! notes on each of them that they do. If that flight is among them, or already waits for one of
//! them, the wait would never end. Two threads that close a circle at once may both see it, but since
//! each notes before it looks, they cannot both miss it.

use std::cell::RefCell;
use std::collections::HashSet;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use super::Flight;
use crate::sync::thread_local;

thread_local! {
    static INSIDE: RefCell<Vec<Arc<Flight>>> = const { RefCell::new(Vec::new()) };
}

/// While the thread's locals are being destroyed, it counts as inside nothing.
fn inside<R: Default>(f: impl FnOnce(&mut Vec<Arc<Flight>>) -> R) -> R {
    INSIDE
        .try_with(|flights| f(&mut flights.borrow_mut()))
        .unwrap_or_default()
}

pub(super) fn is_inside(flight: &Arc<Flight>) -> bool {
    inside(|flights| flights.iter().any(|it| Arc::ptr_eq(it, flight)))
}

/// Runs code that `flights` cannot land without.
pub(crate) fn within<R>(flights: &[Arc<Flight>], code: impl FnOnce() -> R) -> R {
    struct Leave(usize);

    impl Drop for Leave {
        fn drop(&mut self) {
            // The caller's `flights` outlive this, so it drops no flight and no value.
            inside(|flights| flights.truncate(self.0));
        }
    }

    let _leave = Leave(inside(|entered| {
        entered.extend_from_slice(flights);
        entered.len() - flights.len()
    }));
    code()
}

/// Runs each poll of `future` [`within`] the flights.
pub(super) async fn within_async<F: Future>(flights: &[Arc<Flight>], future: F) -> F::Output {
    let mut future = pin!(future);
    poll_fn(|context| within(flights, || future.as_mut().poll(context))).await
}

/// While it lives, the flights that the thread was inside are noted as waiting for another.
pub(crate) struct Dependence {
    waiting: Vec<Arc<Flight>>,
    awaited: Arc<Flight>,
}

impl Dependence {
    pub(crate) fn on(awaited: &Arc<Flight>) -> Self {
        let waiting: Vec<_> = inside(|flights| flights.clone());
        for flight in &waiting {
            flight.with_awaited(|list| list.push(awaited.clone()));
        }
        Self {
            waiting,
            awaited: awaited.clone(),
        }
    }

    pub(super) fn is_circular(&self) -> bool {
        if self.waiting.is_empty() {
            return false;
        }
        // Kept, so that no address in `seen` is used again.
        let mut reached = vec![self.awaited.clone()];
        let mut seen = HashSet::new();
        let mut next = 0;
        while let Some(flight) = reached.get(next) {
            next += 1;
            if self.waiting.iter().any(|it| Arc::ptr_eq(it, flight)) {
                return true;
            }
            if seen.insert(Arc::as_ptr(flight)) {
                let onward = flight.with_awaited(|list| list.clone());
                reached.extend(onward);
            }
        }
        false
    }
}

impl Drop for Dependence {
    fn drop(&mut self) {
        for flight in &self.waiting {
            flight.with_awaited(|list| {
                let noted = list.iter().position(|it| Arc::ptr_eq(it, &self.awaited));
                noted.map(|index| list.swap_remove(index))
            });
        }
    }
}
