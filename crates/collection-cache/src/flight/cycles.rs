//! Fetches that use a cache, and the cycles of waiting that they can close.
//!
//! Each thread knows the fetches that it is inside. Before it waits for another fetch, it notes in one
//! graph for the whole process that they do. If the other fetch is among them, or already waits for
//! one of them, the wait would never end. A batch is one fetch here, however many keys it has, and a
//! caller that is inside no fetch never touches the graph.

use std::cell::Cell;
use std::collections::{BTreeMap, HashSet};
use std::iter;
use std::num::NonZeroU64;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use timing_wheel::PerProcess;

use crate::scope::FetchScope;

/// A number that no other load or fetch of the process has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LoadId(NonZeroU64);

impl LoadId {
    const MIN: Self = Self(NonZeroU64::MIN);
    const MAX: Self = Self(NonZeroU64::MAX);

    /// Takes the next number.
    #[expect(clippy::new_without_default, reason = "no two are equal")]
    #[inline]
    pub fn new() -> Self {
        /// Each thread takes this many at a time, so that threads seldom write to the same counter.
        const RANGE: u64 = 1 << 16;
        static NEXT_RANGE: AtomicU64 = AtomicU64::new(0);
        std::thread_local!(static LAST: Cell<u64> = const { Cell::new(0) });

        let mut last = LAST.get();
        if last.is_multiple_of(RANGE) {
            last = NEXT_RANGE.fetch_add(RANGE, Relaxed);
        }
        LAST.set(last + 1);
        Self(NonZeroU64::MIN.saturating_add(last))
    }

    /// The number.
    pub fn get(self) -> u64 {
        self.0.get()
    }

    /// The inverse of [`get`](Self::get). Any other number gives an id that waits for nothing.
    pub fn from_number(number: u64) -> Self {
        NonZeroU64::new(number).map_or(Self::MAX, Self)
    }
}

/// The fetches that the thread is inside.
pub(crate) fn entered() -> Vec<LoadId> {
    Vec::from_iter(FetchScope::entered().into_iter().map(LoadId::from_number))
}

/// Whether the thread is inside a fetch of any cache.
pub fn is_inside_fetch() -> bool {
    FetchScope::is_inside_any()
}

/// Whether the thread is inside a fetch that is `wanted`.
pub fn is_inside(wanted: impl Fn(LoadId) -> bool) -> bool {
    entered().into_iter().any(wanted)
}

/// Runs code that the callers who wait for `fetch` depend on.
#[inline]
pub(crate) fn within<R>(fetch: LoadId, code: impl FnOnce() -> R) -> R {
    let _scope = FetchScope::enter(fetch.get());
    code()
}

/// Runs each poll of a future within a fetch. It takes a pinned future so as not to hold a copy.
///
/// This is a struct because the type of a closure would name `F::Output`. The compiler then fails to prove
/// some callers' futures `Send`.
#[derive(Debug)]
pub struct Within<'a, F>(pub LoadId, pub Pin<&'a mut F>);

impl<F: Future> Future for Within<'_, F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Self(fetch, future) = self.get_mut();
        within(*fetch, || future.as_mut().poll(context))
    }
}

/// A waiting fetch and an awaited one.
type Edge = (LoadId, LoadId);

/// The number of waits along each edge.
#[derive(Debug, Default)]
struct WaitGraph(BTreeMap<Edge, usize>);

impl WaitGraph {
    fn add(&mut self, edges: impl IntoIterator<Item = Edge>) -> Vec<Edge> {
        let count = |edge: &Edge| *self.0.entry(*edge).or_default() += 1;
        edges.into_iter().inspect(count).collect()
    }

    fn awaited_by(&self, fetch: LoadId) -> impl Iterator<Item = LoadId> {
        let edges = self.0.range((fetch, LoadId::MIN)..=(fetch, LoadId::MAX));
        edges.map(|(&(_, awaited), _)| awaited)
    }

    /// These fetches, and all that they wait for.
    fn reach(&self, mut unvisited: Vec<LoadId>) -> impl Iterator<Item = LoadId> {
        let mut seen = HashSet::new();
        iter::from_fn(move || {
            let fetch = iter::from_fn(|| unvisited.pop()).find(|&it| seen.insert(it))?;
            unvisited.extend(self.awaited_by(fetch));
            Some(fetch)
        })
    }
}

/// All that these fetches wait for, and how many of them wait.
#[cfg(feature = "loading")]
pub(crate) fn awaited_by(fetches: &HashSet<LoadId>) -> (HashSet<LoadId>, usize) {
    let graph = GRAPH.get().lock();
    let is_waiting = |it: &LoadId| graph.awaited_by(*it).next().is_some();
    let waiting = Vec::from_iter(fetches.iter().copied().filter(is_waiting));
    (graph.reach(waiting.clone()).collect(), waiting.len())
}

static GRAPH: PerProcess<Mutex<WaitGraph>> = PerProcess::new();

/// While it lives, the fetches that the thread was inside are noted as waiting for others.
#[derive(Debug)]
pub struct Dependence(Option<(&'static Mutex<WaitGraph>, Vec<Edge>)>);

impl Dependence {
    /// Returns `None` if waiting for these fetches would close a cycle.
    pub fn on(awaited: &[LoadId]) -> Option<Self> {
        let waiting = entered();
        let edges_from = |&from| awaited.iter().map(move |&to| (from, to));
        let edges = waiting.iter().flat_map(edges_from);
        if waiting.is_empty() {
            return Some(Self(None));
        }
        let mut graph = GRAPH.get().lock();
        // The graph has no cycle, so edges that it has already cannot close one.
        let is_new = edges.clone().any(|edge| !graph.0.contains_key(&edge));
        let is_cycle = is_new && (graph.reach(awaited.to_vec())).any(|it| waiting.contains(&it));
        (!is_cycle).then(|| Self(Some((GRAPH.get(), graph.add(edges)))))
    }

    /// Adds a fetch to those that are awaited. The caller knows that this closes no cycle.
    pub(crate) fn and_on(mut self, awaited: LoadId) -> Self {
        if let Some((graph, edges)) = &mut self.0 {
            edges.extend(graph.lock().add(edges.iter().map(|it| (it.0, awaited))));
        }
        self
    }

    /// Notes that `waiting` waits for `awaited`. The caller knows that this closes no cycle.
    pub(crate) fn between(waiting: LoadId, awaited: LoadId) -> Self {
        let graph = GRAPH.get();
        Self(Some((graph, graph.lock().add([(waiting, awaited)]))))
    }
}

impl Drop for Dependence {
    fn drop(&mut self) {
        if let Some((graph, edges)) = &self.0 {
            let WaitGraph(waits) = &mut *graph.lock();
            for edge in edges {
                if let Some(count @ 2..) = waits.remove(edge) {
                    waits.insert(*edge, count - 1);
                }
            }
        }
    }
}
