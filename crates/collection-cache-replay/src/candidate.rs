//! The caches that a trace can be replayed through.

use std::time::Duration;

use collection_cache::{Cache, ManualClock, Policy};

use crate::chart::{Series, colour};
use crate::progress::Progress;
use crate::simulate::{self, HitCount, LimitUnit, Simulation};
use crate::trace::Trace;

/// `Policy::Lru` in tables and pictures.
pub const LRU: Series = Series::new("Lru", colour::LRU);
/// `Policy::Adaptive` in tables and pictures.
pub const ADAPTIVE: Series = Series::new("Adaptive", colour::ADAPTIVE);

/// A cache, or a reference to compare caches with, to replay a trace through.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Candidate {
    /// Policy::Adaptive
    Adaptive,
    /// Policy::Lru
    Lru,
    /// Policy::CostAware
    CostAware,
    /// Policy::Lru with one shard
    LruOneShard,
    /// The lru crate
    ExactLru,
    /// The quick_cache crate
    #[value(alias = "quick_cache")]
    QuickCache,
    /// The moka crate
    Moka,
    /// Greedy-Dual-Size-Frequency, which evicts by cost
    Gdsf,
    /// The best that any policy could do, knowing the future
    Optimum,
}

impl Candidate {
    /// Its name and colour.
    pub fn series(self) -> Series {
        let reference = |name, colour| Series {
            name,
            colour,
            dashed: true,
        };
        match self {
            Self::Adaptive => ADAPTIVE,
            Self::Lru => LRU,
            Self::CostAware => Series::new("CostAware", "#332288"),
            Self::Gdsf => reference("GDSF", "#882255"),
            Self::LruOneShard => Series::new("Lru, 1 shard", "#56b4e9"),
            Self::ExactLru => reference("exact LRU", "#e69f00"),
            Self::QuickCache => Series::new("quick_cache", colour::QUICK_CACHE),
            Self::Moka => Series::new("moka", colour::MOKA),
            Self::Optimum => reference("optimum", colour::PEER),
        }
    }

    /// Whether the cost that it saves is reported. The optimum's is no bound on that of the others.
    pub(crate) fn reports_cost(self) -> bool {
        self != Self::Optimum
    }

    pub(crate) fn hits(self, simulation: &Simulation<'_>, unit: LimitUnit) -> HitCount {
        // The clock stands still, so that nothing expires however long the replay takes.
        let ours = |policy| {
            Cache::builder()
                .policy(policy)
                .ttl(Duration::from_secs(600))
                .clock(ManualClock::new())
        };
        let builder = match self {
            Self::Adaptive => ours(Policy::Adaptive),
            Self::Lru => ours(Policy::Lru),
            Self::CostAware => ours(Policy::CostAware).cost_by(|_, &(_, cost)| cost),
            Self::LruOneShard => ours(Policy::Lru).shards(1),
            Self::ExactLru => return simulation.exact_lru(),
            Self::QuickCache => return simulation.quick_cache(),
            Self::Moka => return simulation.moka(),
            Self::Gdsf => return simulation.gdsf(),
            Self::Optimum => return simulation.optimum(),
        };
        let builder = match unit {
            LimitUnit::Entries => builder.limit(simulation.limit() as usize),
            LimitUnit::Bytes => builder.weight_limit(simulation.limit(), |_, &(weight, _)| weight),
        };
        let cache: Cache<u64, (u64, u64)> = builder.build().expect("the options are valid");
        simulation
            .run_with_costs(|key, cost| get_or_insert(&cache, key, (simulation.weight(key), cost)))
    }
}

/// Gets each key of the trace, inserts it on a miss, and returns the hits.
pub fn read_through(cache: &Cache<u64, ()>, trace: &Trace, progress: &Progress) -> u64 {
    simulate::count_hits(trace, progress, |key, _| get_or_insert(cache, key, ())).requests
}

/// Returns whether the key was there.
fn get_or_insert<V: Clone + Send + 'static>(cache: &Cache<u64, V>, key: u64, value: V) -> bool {
    let hit = cache.get(&key).is_some();
    if !hit {
        cache.insert(key, value);
    }
    hit
}
