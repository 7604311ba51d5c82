//! The values of `--limits`.

use std::num::NonZeroUsize;
use std::str::FromStr;

use crate::limit::{Limit, parse_bytes};
use crate::simulate::LimitUnit;

/// One limit, and how it was written.
#[derive(Clone)]
pub struct LimitArgument {
    text: String,
    pub unit: LimitUnit,
    /// The limit, which counts bytes in place of entries if that is the unit.
    amount: Limit,
}

impl LimitArgument {
    /// The limit in its unit, for a trace with `distinct` keys.
    pub fn amount(&self, distinct: usize) -> NonZeroUsize {
        self.amount.entries(distinct)
    }

    fn leading_digits(&self) -> usize {
        self.text.bytes().take_while(u8::is_ascii_digit).count()
    }

    fn is_bare_number(&self) -> bool {
        self.leading_digits() == self.text.len()
    }
}

impl FromStr for LimitArgument {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (unit, amount) = match parse_bytes(text) {
            Some(bytes) => (LimitUnit::Bytes, Limit::Entries(bytes)),
            None => (LimitUnit::Entries, text.parse()?),
        };
        let text = text.to_owned();
        Ok(Self { text, unit, amount })
    }
}

/// A note, if a comma between two limits may have been meant as a thousands separator.
pub fn separator_note(limits: &[LimitArgument]) -> Option<String> {
    // Whoever writes 1000 uses no separator, and `100,200,500` is an ordinary list.
    let is_long = |it: &LimitArgument| it.leading_digits() > 3;
    let is_hundreds = |it: &LimitArgument| it.is_bare_number() && it.text.len() == 3;
    let is_list_of_hundreds = limits.len() > 2
        && limits.iter().all(is_hundreds)
        && limits.is_sorted_by_key(|it| &it.text);
    if limits.iter().any(is_long) || is_list_of_hundreds {
        return None;
    }
    let [left, right] = limits.array_windows().find(|[left, right]| {
        left.is_bare_number() && right.leading_digits() == 3 && !right.text.ends_with('%')
    })?;
    let (left, right) = (&left.text, &right.text);
    Some(format!(
        "--limits {left},{right} means two limits, {left} and {right}; for one, write {left}{right} \
         with no thousands separator"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn note(list: &str) -> Option<String> {
        let limits: Vec<_> = list.split(',').map(|it| it.parse().unwrap()).collect();
        separator_note(&limits)
    }

    #[test]
    fn a_comma_that_may_separate_thousands_is_noted() {
        assert_eq!(
            note("1,500").unwrap(),
            "--limits 1,500 means two limits, 1 and 500; for one, write 1500 with no thousands separator"
        );
        for list in ["250,500", "5k,12,500", "1,024MiB", "100,500,200,500"] {
            assert!(note(list).is_some(), "{list}");
        }
        for list in [
            "500",
            "1,50",
            "1, 500",
            "10,100,1000",
            "100,200,500",
            "1k,500",
            "20,100%",
        ] {
            assert_eq!(note(list), None, "{list}");
        }
    }
}
