//! Expiry under load: what it costs readers, and how late it comes.

mod idle;
mod mass;
mod spread;

use anyhow::Result;
use clap::{ValueEnum, value_parser};

/// What expiry costs readers, and how late it comes.
#[derive(clap::Parser)]
struct Options {
    #[arg(long, value_delimiter = ',', default_value = "mass,spread,idle")]
    cases: Vec<Case>,
    /// The caches in the mass expiry
    #[arg(long, value_delimiter = ',', default_value = "adaptive,lru,moka")]
    caches: Vec<mass::Contender>,
    /// How many entries expire
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..))]
    entries: u32,
    /// The rounds of the mass expiry
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// What holds the spread deadlines, one after another
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "adaptive,lru,timing-wheel"
    )]
    holders: Vec<spread::Holder>,
    /// What is held until the spread deadlines
    #[arg(long, default_value = "plain")]
    values: spread::Values,
    /// Over how many seconds the deadlines are spread
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
    /// How many caches stand idle
    #[arg(long, default_value_t = 10_000)]
    idle_caches: u32,
}

#[derive(Clone, Copy, ValueEnum)]
enum Case {
    /// A reader's latency while all entries expire at once
    Mass,
    /// How late reports come when the deadlines are spread evenly
    Spread,
    /// What many idle caches cost, and how late a timer beside them comes
    Idle,
}

fn main() -> Result<()> {
    let Some(options) = benches::options::<Options>() else {
        return Ok(());
    };
    options.cases.iter().try_for_each(|case| match case {
        Case::Mass => mass::run(&options),
        Case::Spread => spread::run(&options),
        Case::Idle => idle::run(&options),
    })
}
