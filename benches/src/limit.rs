//! A limit as a user writes it.

use std::num::NonZeroUsize;
use std::str::FromStr;

/// A cache's limit, outright or relative to a trace.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    /// A number of entries: `5000`, `5k` or `1.5M`.
    Entries(NonZeroUsize),
    /// A percentage of the trace's distinct keys: `10%`.
    Percent(f64),
}

impl Limit {
    /// The number of entries for a trace with `distinct` keys: rounded down, and at least one.
    pub fn entries(self, distinct: usize) -> NonZeroUsize {
        match self {
            Self::Entries(entries) => entries,
            Self::Percent(percent) => {
                // The small addition keeps an exact product from falling just under itself.
                let entries = distinct as f64 * percent / 100.0 + 1e-6;
                NonZeroUsize::new(entries as usize).unwrap_or(NonZeroUsize::MIN)
            }
        }
    }
}

impl FromStr for Limit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORMS: &str = "a limit is a whole number above 0, with no thousands separator \
                             (5000, 5k, 1.5M), or a share of the distinct keys up to 100%";
        let text = text.trim();
        let number = |text: &str| text.trim().parse::<f64>().map_err(|_| FORMS);
        if let Some(percent) = text.strip_suffix('%') {
            let percent = number(percent)?;
            return (percent > 0.0 && percent <= 100.0)
                .then_some(Self::Percent(percent))
                .ok_or(FORMS);
        }
        let entries = if let Some(thousands) = text.strip_suffix(['k', 'K']) {
            (number(thousands)? * 1e3).round() as usize
        } else if let Some(millions) = text.strip_suffix(['m', 'M']) {
            (number(millions)? * 1e6).round() as usize
        } else {
            text.parse().map_err(|_| FORMS)?
        };
        NonZeroUsize::new(entries).map(Self::Entries).ok_or(FORMS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_is_a_count_or_a_share_of_the_keys() {
        let cases = [
            ("7", 7),
            ("5k", 5000),
            ("1.5M", 1_500_000),
            ("2.3%", 69),
            ("0.001%", 1),
        ];
        for (text, entries) in cases {
            assert_eq!(
                text.parse::<Limit>().unwrap().entries(3000).get(),
                entries,
                "{text}"
            );
        }
    }

    #[test]
    fn a_limit_that_means_nothing_is_refused() {
        for text in [
            "", "0", "000", "-1", "-1k", "1.5", "0%", "101%", "NaN%", "NaNk", "ten",
        ] {
            assert!(text.parse::<Limit>().is_err(), "{text}");
        }
    }
}
