//! What can go wrong with a snapshot.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{fmt, io};

/// A snapshot could not be saved or loaded. The message names the path and the cause.
///
/// ```
/// # use collection_cache::{Cache, SnapshotErrorKind};
/// # let cache = Cache::<u32, u32>::builder().build().unwrap();
/// let error = cache.load("no-such.snapshot").unwrap_err();
/// assert_eq!(error.kind(), SnapshotErrorKind::NotFound);
/// assert!(error.to_string().starts_with("cannot load the snapshot no-such.snapshot: "));
/// ```
#[derive(Debug)]
pub struct SnapshotError {
    action: Action,
    path: Option<PathBuf>,
    problem: Problem,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Save,
    Load,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it is not a snapshot: it lacks the magic number")]
    NotASnapshot,
    #[error("it is truncated: it ends after {0} bytes")]
    Truncated(u64),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("it has the newer format version {0}, and this release reads up to {1}")]
    NewerVersion(u32, u32),
    #[error("it holds the wrong type: {0}")]
    WrongType(String),
    #[error("{0}")]
    Unserializable(String),
}

impl Problem {
    pub(super) fn damaged(how: impl fmt::Display) -> Self {
        Self::Damaged(how.to_string())
    }

    pub(super) fn during(self, action: Action, path: Option<&Path>) -> SnapshotError {
        SnapshotError {
            action,
            path: path.map(Path::to_owned),
            problem: self,
        }
    }
}

impl SnapshotError {
    /// The cause.
    pub fn kind(&self) -> SnapshotErrorKind {
        let is_absent = |error: &io::Error| {
            self.action == Action::Load && error.kind() == io::ErrorKind::NotFound
        };
        match &self.problem {
            Problem::Io(error) if is_absent(error) => SnapshotErrorKind::NotFound,
            Problem::Io(_) => SnapshotErrorKind::Io,
            Problem::NotASnapshot => SnapshotErrorKind::NotASnapshot,
            Problem::Truncated(_) => SnapshotErrorKind::Truncated,
            Problem::Damaged(_) => SnapshotErrorKind::Damaged,
            Problem::NewerVersion(..) => SnapshotErrorKind::NewerVersion,
            Problem::WrongType(_) => SnapshotErrorKind::WrongType,
            Problem::Unserializable(_) => SnapshotErrorKind::Unserializable,
        }
    }

    /// The path that was given, unless a writer or a reader was.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// The error of the file, writer or reader, if that is the cause. The message includes it.
    pub fn io_error(&self) -> Option<&io::Error> {
        match &self.problem {
            Problem::Io(error) => Some(error),
            _ => None,
        }
    }
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.action {
            Action::Save => "cannot save the snapshot",
            Action::Load => "cannot load the snapshot",
        })?;
        if let Some(path) = &self.path {
            write!(f, " {}", path.display())?;
        }
        write!(f, ": {}", self.problem)
    }
}

impl Error for SnapshotError {}
