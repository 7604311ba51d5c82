//! Reads costs, and turns them into the integers that a cache takes.

use anyhow::{Result, ensure};

/// What the mean cost becomes. Rounding then loses next to nothing, and the sum over the longest
/// trace fits in a `u64`.
const MEAN: f64 = (1 << 24) as f64;

/// A finite number that is not negative.
pub(super) fn parse(text: &[u8]) -> Option<f64> {
    let cost: f64 = str::from_utf8(text).ok()?.trim().parse().ok()?;
    (cost.is_finite() && cost >= 0.0).then_some(cost)
}

/// Integers in the same proportions as `costs`.
pub(super) fn scale(costs: Vec<f64>) -> Result<Vec<u64>> {
    let total: f64 = costs.iter().sum();
    ensure!(total > 0.0, "every cost is 0; check --cost");
    ensure!(
        total.is_finite(),
        "its costs are too large to add up; check --cost"
    );
    let scaled_total = MEAN * costs.len() as f64;
    let scale = |cost: f64| (cost / total * scaled_total).round() as u64;
    Ok(costs.into_iter().map(scale).collect())
}
