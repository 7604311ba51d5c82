//! What an invalidation deletes.

use std::fmt;

use crate::log::Redacted;

/// All keys sort before all prefixes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Target {
    Key(String),
    Prefix(String),
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "key {}", Redacted(key)),
            Self::Prefix(prefix) => write!(f, "prefix {}", Redacted(prefix)),
        }
    }
}

impl Target {
    pub fn name(&self) -> &str {
        let (Self::Key(name) | Self::Prefix(name)) = self;
        name
    }

    /// The longest text that both this name and the `other`, if there is one, start with.
    pub fn shared_start(&self, other: Option<String>) -> String {
        let other = other.as_deref().unwrap_or(self.name());
        let pairs = self.name().chars().zip(other.chars());
        pairs.map_while(|(a, b)| (a == b).then_some(a)).collect()
    }
}
