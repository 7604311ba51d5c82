//! A limit as a user writes it.

use std::num::NonZeroUsize;
use std::str::FromStr;

/// A cache's limit in entries, outright or relative to a trace.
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
                             (5000, 5k, 1.5M), a share of the distinct keys up to 100%, or a size \
                             (64MiB)";
        let limit = match text.trim().strip_suffix('%') {
            Some(percent) => {
                let percent = percent.trim().parse().ok();
                percent
                    .filter(|&it| it > 0.0 && it <= 100.0)
                    .map(Self::Percent)
            }
            None => parse_count(text).map(Self::Entries),
        };
        limit.ok_or(FORMS)
    }
}

/// Reads a count above 0: `5000`, `5k` or `1.5M`.
pub fn parse_count(text: &str) -> Option<NonZeroUsize> {
    parse_scaled(text, &[("k", 1e3), ("m", 1e6)]).or_else(|| text.trim().parse().ok())
}

/// Reads a size above 0, whose unit may be in any case: `512B`, `10kB` or `1.5GiB`.
pub fn parse_bytes(text: &str) -> Option<NonZeroUsize> {
    let binary = |power| 1024_f64.powi(power);
    let units = [
        ("kib", binary(1)),
        ("mib", binary(2)),
        ("gib", binary(3)),
        ("tib", binary(4)),
        ("kb", 1e3),
        ("mb", 1e6),
        ("gb", 1e9),
        ("tb", 1e12),
        ("b", 1.0),
    ];
    parse_scaled(text, &units)
}

fn parse_scaled(text: &str, units: &[(&str, f64)]) -> Option<NonZeroUsize> {
    let text = text.trim().to_ascii_lowercase();
    let (number, scale) = units
        .iter()
        .find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, scale)))?;
    NonZeroUsize::new((number.trim().parse::<f64>().ok()? * scale).round() as usize)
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

    #[test]
    fn a_size_has_a_binary_or_a_decimal_unit() {
        let cases = [
            ("512B", 512),
            ("10kB", 10_000),
            ("64MiB", 64 << 20),
            ("1.5 gib", 3 << 29),
        ];
        for (text, bytes) in cases {
            assert_eq!(parse_bytes(text).unwrap().get(), bytes, "{text}");
        }
        for text in ["64", "64M", "0B", "-1kB", "MiB", "NaNB", "1XB"] {
            assert_eq!(parse_bytes(text), None, "{text}");
        }
    }
}
