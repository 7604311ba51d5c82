//! Reads costs, and fills in those that a trace lacks.

use super::text::parse_number;
use crate::report::mean;

/// Reads a number, or a duration such as `44ms`. The two cannot be compared, so a column's first
/// cost above 0 settles whether it `has_units`.
pub(super) fn parse(text: &[u8], has_units: &mut Option<bool>) -> Option<f64> {
    let number = parse_number(text);
    let duration = || humantime::parse_duration(str::from_utf8(text).ok()?).ok();
    let cost = number.or_else(|| Some(duration()?.as_secs_f64()))?;
    let has_unit = number.is_none();
    (cost == 0.0 || *has_units.get_or_insert(has_unit) == has_unit).then_some(cost)
}

/// Replaces each NaN with the next cost of its key, or else with the last, or else with the mean
/// over all keys. A recording has a cost only where the recorded cache fetched.
///
/// One fetch that was slow by chance would make its key look costly, and CostAware seem to pay. So
/// each cost keeps its distance from the mean only as far as one fetch of a key foretells the next.
/// That is their correlation, taken of logarithms so that a few timeouts do not decide it.
pub(super) fn fill_gaps(costs: &mut [f64], keys: &[u32], distinct: usize) {
    let known = || costs.iter().zip(keys).filter(|(cost, _)| !cost.is_nan());
    let usual = mean(known().map(|(&cost, _)| cost));
    let centre = mean(known().map(|(cost, _)| cost.ln()));
    let variance = mean(known().map(|(cost, _)| (cost.ln() - centre).powi(2)));
    let mut of_key = vec![None; distinct];
    let steps =
        known().filter_map(|(&cost, &key)| Some(cost / of_key[key as usize].replace(cost)?));
    // This is NaN if no key was fetched twice, and `max` then makes it 0.
    let chance = (mean(steps.map(|it| it.ln().powi(2))) / (2.0 * variance)).max(0.0);
    for (cost, &key) in costs.iter_mut().zip(keys).rev() {
        let next = &mut of_key[key as usize];
        *next = Some(*cost).filter(|it| !it.is_nan()).or(*next);
        *cost = next.map_or(usual, |it| it + (usual - it) * chance.min(1.0));
    }
}
