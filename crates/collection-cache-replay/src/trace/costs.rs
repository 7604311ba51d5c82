//! Reads costs, and fills in those that a trace lacks.

use super::text::parse_number;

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
pub(super) fn fill_gaps(costs: &mut [f64], keys: &[u32], distinct: usize) {
    let known = || costs.iter().zip(keys).filter(|(cost, _)| !cost.is_nan());
    let mean = crate::report::mean(known().map(|(&cost, _)| cost));
    let mut of_key = vec![mean; distinct];
    known().for_each(|(&cost, &key)| of_key[key as usize] = cost);
    for (cost, &key) in costs.iter_mut().zip(keys).rev() {
        match cost.is_nan() {
            true => *cost = of_key[key as usize],
            false => of_key[key as usize] = *cost,
        }
    }
}
