//! What an invalidation deletes.

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Key(String),
    Prefix(String),
}
