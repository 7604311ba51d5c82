//! A limit as a user writes it.

use std::str::FromStr;

use bytesize::ByteSize;

use crate::report::grouped;

/// What a limit counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LimitUnit {
    /// Every entry weighs one.
    Entries,
    /// Every entry weighs its size in the trace.
    Bytes,
}

impl LimitUnit {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Entries => "entries",
            Self::Bytes => "bytes",
        }
    }

    /// A limit, as tables, advice and pictures write it.
    pub(crate) fn label(self, limit: u64) -> String {
        match self {
            Self::Entries => grouped(limit),
            Self::Bytes => ByteSize(limit).to_string(),
        }
    }
}

/// A cache's limit, outright or relative to a trace.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    /// A number of entries: `5000`, `5k` or `1.5M`.
    Entries(u64),
    /// A percentage of the trace's distinct keys: `10%`.
    Percent(f64),
    /// A size: `64MiB`.
    Bytes(u64),
}

impl Limit {
    pub(crate) fn unit(self) -> LimitUnit {
        match self {
            Self::Entries(_) | Self::Percent(_) => LimitUnit::Entries,
            Self::Bytes(_) => LimitUnit::Bytes,
        }
    }

    /// The number of entries or bytes, for a trace that has `distinct` keys and is a sample of
    /// `one_key_in`. A share is rounded down, and leaves room for at least one of the sample's keys.
    pub fn amount(self, distinct: usize, one_key_in: u64) -> u64 {
        match self {
            Self::Entries(amount) | Self::Bytes(amount) => amount,
            Self::Percent(percent) => {
                // The small addition keeps an exact product from falling just under itself.
                let entries = distinct as f64 * percent / 100.0 + 1e-6;
                (entries as u64).max(1).saturating_mul(one_key_in)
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
        let percent = || text.trim().strip_suffix('%')?.trim().parse().ok();
        let percent = percent().filter(|&it| it > 0.0 && it <= 100.0);
        (percent.map(Self::Percent))
            .or(parse_count(text).ok().map(Self::Entries))
            .or(parse_bytes(text).ok().map(Self::Bytes))
            .ok_or(FORMS)
    }
}

/// Reads a count above 0: `5000`, `5k` or `1.5M`.
pub fn parse_count(text: &str) -> Result<u64, &'static str> {
    let count = match text.trim_end().ends_with(['k', 'K', 'm', 'M']) {
        true => text.parse().map_or(0, |ByteSize(count)| count),
        false => text.trim().parse().unwrap_or(0),
    };
    ((count > 0).then_some(count)).ok_or("give a number above 0, such as 5000, 5k or 1.5M")
}

/// Reads a size above 0, whose unit may be in any case: `512B`, `10kB` or `1.5GiB`.
pub fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    match text.parse() {
        Ok(ByteSize(bytes @ 1..)) if text.trim_end().ends_with(['b', 'B']) => Ok(bytes),
        _ => Err("give a size with its unit, such as 512MiB or 8GiB"),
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
                text.parse::<Limit>().unwrap().amount(3000, 1),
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
            assert_eq!(parse_bytes(text).unwrap(), bytes, "{text}");
        }
        for text in ["64", "64M", "0B", "-1kB", "MiB", "NaNB", "1XB"] {
            assert!(parse_bytes(text).is_err(), "{text}");
        }
    }
}
