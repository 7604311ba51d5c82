//! Replays a trace through several caches at several limits.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;

use bench_harness::chart::{self, Curves, Series, colour};
use bench_harness::progress::Progress;
use bench_harness::trace::Trace;
use bench_harness::{TTL, simulate};
use collection_cache::{Cache, ManualClock, Policy};

use crate::{ADAPTIVE, LRU};

/// A cache, or a yardstick, to replay a trace through.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Candidate {
    /// Policy::Adaptive
    Adaptive,
    /// Policy::Lru
    Lru,
    /// Policy::Lru with one shard
    LruOneShard,
    /// The lru crate
    ExactLru,
    /// The quick_cache crate
    #[value(alias = "quick_cache")]
    QuickCache,
    /// The moka crate
    Moka,
    /// The best that any policy could do, knowing the future
    Optimum,
}

impl Candidate {
    /// Its name and colour.
    pub fn series(self) -> Series {
        let yardstick = |name, colour| Series {
            name,
            colour,
            dashed: true,
        };
        match self {
            Self::Adaptive => ADAPTIVE,
            Self::Lru => LRU,
            Self::LruOneShard => Series::new("Lru, 1 shard", "#56b4e9"),
            Self::ExactLru => yardstick("exact LRU", "#e69f00"),
            Self::QuickCache => Series::new("quick_cache", colour::QUICK_CACHE),
            Self::Moka => Series::new("moka", colour::MOKA),
            Self::Optimum => yardstick("optimum", colour::PEER),
        }
    }

    fn hits(self, trace: &Trace, limit: NonZeroUsize, progress: &Progress) -> u64 {
        // More room than there are keys changes nothing, and a peer may allocate it all.
        let limit = NonZeroUsize::new(trace.distinct().saturating_mul(2))
            .map_or(limit, |most| most.min(limit));
        // The clock stands still, so that nothing expires however long the replay takes.
        let ours = |policy| {
            Cache::builder()
                .policy(policy)
                .limit(limit.get())
                .ttl(TTL)
                .clock(ManualClock::new())
        };
        let builder = match self {
            Self::Adaptive => ours(Policy::Adaptive),
            Self::Lru => ours(Policy::Lru),
            Self::LruOneShard => ours(Policy::Lru).shards(1),
            Self::ExactLru => return simulate::exact_lru(trace, limit, progress),
            Self::QuickCache => return simulate::quick_cache(trace, limit, progress),
            Self::Moka => return simulate::moka(trace, limit, progress),
            Self::Optimum => return simulate::optimum(trace, limit, progress),
        };
        let cache = builder.build().expect("the options are valid");
        read_through(&cache, trace, progress)
    }
}

/// Gets each key of the trace, inserts it on a miss, and returns the hits.
pub fn read_through(cache: &Cache<u64, ()>, trace: &Trace, progress: &Progress) -> u64 {
    simulate::count_hits(trace, progress, |key| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, ());
        }
        hit
    })
}

/// The hits that each candidate got at each limit of one trace.
#[derive(Debug)]
pub struct Sweep {
    /// The trace's name.
    pub name: String,
    /// How many requests it has.
    pub requests: u64,
    /// How many different keys it has.
    pub distinct: u64,
    /// One for each limit, in rising order.
    pub points: Vec<Point>,
}

/// The outcome at one limit.
#[derive(Debug)]
pub struct Point {
    /// The limit, in entries.
    pub limit: usize,
    /// The hits of each candidate, in the order that they were given.
    pub hits: Vec<u64>,
}

impl Sweep {
    /// Runs every pair of a limit and a candidate, as many at once as there are cores.
    pub fn run(
        trace: &Trace,
        limits: impl IntoIterator<Item = NonZeroUsize>,
        candidates: &[Candidate],
    ) -> Self {
        let mut limits: Vec<_> = limits.into_iter().collect();
        limits.sort_unstable();
        limits.dedup();
        let jobs: Vec<_> = limits
            .iter()
            .flat_map(|&limit| {
                candidates
                    .iter()
                    .map(move |&candidate| (limit, candidate, AtomicU64::new(0)))
            })
            .collect();
        let requests = trace.requests().len() as u64;
        let next = AtomicUsize::new(0);
        Progress::show(
            trace.name(),
            Some(requests * jobs.len() as u64),
            |progress| {
                thread::scope(|scope| {
                    for _ in 0..thread::available_parallelism().map_or(1, NonZeroUsize::get) {
                        scope.spawn(|| {
                            while let Some((limit, candidate, hits)) =
                                jobs.get(next.fetch_add(1, Relaxed))
                            {
                                hits.store(candidate.hits(trace, *limit, progress), Relaxed);
                            }
                        });
                    }
                });
            },
        );
        let mut hits = jobs.into_iter().map(|(.., hits)| hits.into_inner());
        let point = |limit: NonZeroUsize| Point {
            limit: limit.get(),
            hits: hits.by_ref().take(candidates.len()).collect(),
        };
        Self {
            name: trace.name().to_owned(),
            requests,
            distinct: trace.distinct() as u64,
            points: limits.into_iter().map(point).collect(),
        }
    }

    /// `hits` as a percentage of the requests.
    pub fn percent(&self, hits: u64) -> f64 {
        100.0 * hits as f64 / self.requests as f64
    }
}

/// Draws hit ratio against limit, for those of the sweeps' `candidates` that are in `drawn`.
pub fn picture(sweeps: &[Sweep], candidates: &[Candidate], drawn: &[Candidate]) -> String {
    let columns: Vec<_> = drawn
        .iter()
        .filter_map(|one| candidates.iter().position(|other| one == other))
        .collect();
    let panel = |sweep: &Sweep| {
        let values = |point: &Point| {
            columns
                .iter()
                .map(|&at| sweep.percent(point.hits[at]))
                .collect()
        };
        Curves {
            title: sweep.name.clone(),
            points: sweep
                .points
                .iter()
                .map(|point| (point.limit, values(point)))
                .collect(),
        }
    };
    chart::curves(
        "Hit ratio against limit",
        "From a cold start; higher is better. The legend gives each cache's mean over all points, in percent.",
        &columns
            .iter()
            .map(|&at| candidates[at].series())
            .collect::<Vec<_>>(),
        &sweeps.iter().map(panel).collect::<Vec<_>>(),
    )
}
