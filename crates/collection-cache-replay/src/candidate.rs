//! The caches that a trace can be replayed through.

use collection_cache::{Cache, Policy};
use plotters::style::RGBColor;

use crate::chart::{Series, colour};
use crate::simulate::{Outcome, Simulation};
use crate::trace::Measure;

/// `Policy::Lru` in tables and pictures.
pub const LRU: Series = Series::new("Lru", RGBColor(0x00, 0x72, 0xb2));
/// `Policy::Adaptive` in tables and pictures.
pub const ADAPTIVE: Series = Series::new("Adaptive", RGBColor(0xd5, 0x5e, 0x00));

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
    /// Its name and colour. The colours stay apart under the common kinds of colour blindness.
    pub fn series(self) -> Series {
        let reference = |name, colour| Series {
            name,
            colour,
            dashed: true,
        };
        match self {
            Self::Adaptive => ADAPTIVE,
            Self::Lru => LRU,
            Self::CostAware => Series::new("CostAware", RGBColor(0x33, 0x22, 0x88)),
            Self::Gdsf => reference("GDSF", RGBColor(0x88, 0x22, 0x55)),
            Self::LruOneShard => Series::new("Lru, 1 shard", RGBColor(0x56, 0xb4, 0xe9)),
            Self::ExactLru => reference("exact LRU", RGBColor(0xe6, 0x9f, 0x00)),
            Self::QuickCache => Series::new("quick_cache", RGBColor(0x00, 0x9e, 0x73)),
            Self::Moka => Series::new("moka", RGBColor(0xcc, 0x79, 0xa7)),
            Self::Optimum => reference("optimum", colour::PEER),
        }
    }

    /// Whether its result by `measure` means anything. The most hits need not save the most cost.
    pub(crate) fn reports(self, measure: Measure) -> bool {
        self != Self::Optimum || measure != Measure::Cost
    }

    /// Whether it can be replayed with a TTL.
    pub(crate) fn has_expiry(self) -> bool {
        !matches!(self, Self::QuickCache | Self::Optimum)
    }

    pub(crate) fn run(self, simulation: &Simulation<'_>) -> Outcome {
        let ours = |policy| Cache::builder().policy(policy);
        match self {
            Self::Adaptive => simulation.ours(ours(Policy::Adaptive)),
            Self::Lru => simulation.ours(ours(Policy::Lru)),
            Self::CostAware => simulation.ours(ours(Policy::CostAware).cost_by(|_, &(_, it)| it)),
            Self::LruOneShard => simulation.ours(ours(Policy::Lru).shards(1)),
            Self::ExactLru => simulation.exact_lru(),
            Self::QuickCache => simulation.quick_cache(),
            Self::Moka => simulation.moka(),
            Self::Gdsf => simulation.gdsf(),
            Self::Optimum => simulation.optimum(),
        }
    }
}
