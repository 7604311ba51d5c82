//! What can go wrong with a snapshot.

use std::error::Error;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use serde::de::{self, Expected, Unexpected};

use self::SnapshotErrorKind as Kind;

/// A snapshot could not be saved or loaded. The message names the path and the cause, and quotes
/// no key or value of the snapshot.
///
/// ```
/// # use collection_cache::{Cache, SnapshotErrorKind};
/// # let cache = Cache::<u32, u32>::builder().build().unwrap();
/// let error = cache.load("no-such.snapshot").unwrap_err();
/// assert_eq!(error.kind(), SnapshotErrorKind::NotFound);
/// assert!(error.to_string().starts_with("cannot load the snapshot no-such.snapshot: "));
/// ```
#[derive(Debug, thiserror::Error)]
#[error("{context}: {fault}")]
pub struct SnapshotError {
    context: String,
    path: Option<PathBuf>,
    fault: Fault,
}

/// The cause of a [`SnapshotError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SnapshotErrorKind {
    /// There is no file to load, as on a first start.
    NotFound,
    /// Reading or writing failed. See [`SnapshotError::io_error`].
    Io,
    /// It does not begin as a snapshot does.
    NotASnapshot,
    /// It ends too soon.
    Truncated,
    /// It fails a checksum, or breaks the format.
    Damaged,
    /// A later release wrote it, in a format that this one does not know.
    NewerVersion,
    /// Its keys or values are not of this cache's types.
    WrongType,
    /// A key's or a value's `Serialize` failed, or it nests too deep to be read back.
    Unserializable,
}

impl SnapshotError {
    /// The cause.
    pub fn kind(&self) -> SnapshotErrorKind {
        self.fault.0
    }

    /// The path that was given, unless a writer or a reader was.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// The error of the file, writer or reader, if that is the cause. The message includes it.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.fault.1.downcast_ref()
    }
}

/// What went wrong, at any layer of a snapshot.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub(super) struct Fault(pub(super) Kind, Box<dyn Error + Send + Sync>);

pub(super) type Result<T = ()> = std::result::Result<T, Fault>;

impl Fault {
    #[cold]
    pub(super) fn new(kind: Kind, why: impl Display) -> Self {
        Self(kind, why.to_string().into())
    }

    /// No writer makes such bytes.
    pub(super) fn damaged(why: &str) -> Self {
        Self::new(Kind::Damaged, format_args!("it is damaged: {why}"))
    }

    /// A type and the data do not suit each other.
    pub(super) fn refused(why: impl Display) -> Self {
        Self::new(Kind::WrongType, why)
    }

    pub(super) fn in_save(self, path: Option<&Path>) -> SnapshotError {
        let kind = (self.0 == Kind::WrongType).then_some(Kind::Unserializable);
        self.during("save", path, kind)
    }

    pub(super) fn in_load(self, path: Option<&Path>) -> SnapshotError {
        let is_absent = self.1.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::NotFound);
        self.during("load", path, is_absent.then_some(Kind::NotFound))
    }

    fn during(self, action: &str, path: Option<&Path>, kind: Option<Kind>) -> SnapshotError {
        let named = path.map_or(String::new(), |it| format!(" {}", it.display()));
        SnapshotError {
            context: format!("cannot {action} the snapshot{named}"),
            path: path.map(Path::to_owned),
            fault: Self(kind.unwrap_or(self.0), self.1),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self(Kind::Io, error.into())
    }
}

impl serde::ser::Error for Fault {
    fn custom<T: Display>(why: T) -> Self {
        Self::refused(why)
    }
}

/// Serde's messages, and a type's own, may quote the cached data. So only what the type expects is kept.
impl de::Error for Fault {
    fn custom<T: Display>(_: T) -> Self {
        Self::refused("the type's `Deserialize` refused it")
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::refused(format_args!("found a value that does not fit {expected}"))
    }

    fn unknown_variant(_: &str, expected: &[&str]) -> Self {
        Self::refused(format_args!("found a variant that is not in {expected:?}"))
    }

    fn missing_field(field: &str) -> Self {
        Self::refused(format_args!("found no field `{field}`"))
    }
}
