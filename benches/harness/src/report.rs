//! What a benchmark reports with: tables, targets and averages.

use std::fmt;

pub use collection_cache_replay::report::{Table, grouped, mean};

/// Prints whether a target was met, with the figure that decided it.
pub fn target(met: bool, goal: &str, figure: impl fmt::Display) {
    println!("- {}: {goal}: {figure}", if met { "met" } else { "MISSED" });
}

/// The middle of one or more values.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// The geometric mean, in which a fast case weighs no more than a slow one.
pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    mean(values.into_iter().map(f64::ln)).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn averages_are_the_usual_ones() {
        assert_eq!(median([9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), 3.0);
        assert_eq!(mean([1.0, 2.0, 6.0]), 3.0);
        assert!((geometric_mean([2.0, 8.0]) - 4.0).abs() < 1e-12);
    }
}
