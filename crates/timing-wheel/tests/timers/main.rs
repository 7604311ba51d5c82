//! The crate's behaviour, through its public API.

mod alarms;
mod keyed;
mod keyed_model;
mod times;
mod upkeep;
mod wheel;

use std::time::Duration;

/// Long enough for an overloaded machine; only a failing test waits it out.
const PATIENCE: Duration = Duration::from_secs(60);
