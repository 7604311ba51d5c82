//! The error of encoding or decoding one value.

use std::fmt::Display;

/// Why bytes and a value could not be turned into each other.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    /// No writer makes such bytes.
    #[error("{0}")]
    Malformed(&'static str),
    /// The type and the data do not suit each other.
    #[error("{0}")]
    Refused(Box<str>),
}

impl Fault {
    #[cold]
    pub(super) fn refused(why: impl Display) -> Self {
        Self::Refused(why.to_string().into())
    }
}

impl serde::ser::Error for Fault {
    fn custom<T: Display>(why: T) -> Self {
        Self::refused(why)
    }
}

impl serde::de::Error for Fault {
    fn custom<T: Display>(why: T) -> Self {
        Self::refused(why)
    }
}
