//! Finds the field that says how long a request took.
//!
//! It is found in one way for the whole log. Otherwise a line that lacks it would give another of its numbers.

use anyhow::{Context, Result};

use super::fields::{self, Field, labelled};
use crate::trace::text::{excerpt, is_digits, split_once};

/// The name of its column.
pub(super) const REQUEST_TIME: &str = "request_time";

#[derive(Clone, Copy)]
pub(super) enum TimeField {
    Labelled,
    /// The first appended number with a fraction, as nginx writes it.
    Fraction,
    /// The last appended field, as Apache writes it.
    Last,
}

impl TimeField {
    /// The surest way that suits any of some lines. Each has its fields, and the text that is appended to it.
    pub fn among<'a>(
        lines: impl Iterator<Item = (&'a [Field<'a>], &'a [u8])> + Clone,
    ) -> Result<Self> {
        let suits = |way: &Self| lines.clone().any(|it| way.value(it.0, it.1).is_some());
        let ways = [Self::Labelled, Self::Fraction, Self::Last];
        ways.into_iter().find(suits).context(
            "its first lines have no request time; add $request_time to nginx's format or %D to \
             Apache's, and leave out the lines from before that",
        )
    }

    pub fn value<'a>(self, fields: &[Field<'a>], appended: &'a [u8]) -> Option<&'a [u8]> {
        let unlabelled = || {
            let fields = fields::split(appended.trim_ascii_start()).into_iter();
            fields.filter(|it| it.label.is_empty()).map(|it| it.value)
        };
        let has_fraction = |text: &&[u8]| {
            split_once(text, b".").is_some_and(|(whole, part)| is_digits(whole) && is_digits(part))
        };
        match self {
            Self::Labelled => labelled(fields, "request_time rt time-taken"),
            Self::Fraction => unlabelled().find(has_fraction),
            Self::Last => unlabelled().next_back().filter(|it| is_digits(it)),
        }
    }

    /// Tells the user which of a line's fields was taken.
    pub fn note(self, fields: &[Field<'_>], appended: &[u8]) -> Option<String> {
        let time = self.value(fields, appended)?;
        let place = fields.iter().position(|it| std::ptr::eq(it.value, time))?;
        Some(format!(
            "the first {REQUEST_TIME} is {}, in field{}; if that is no time, name another field",
            excerpt(time),
            place + 1
        ))
    }
}
