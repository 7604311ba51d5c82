//! Replacing a file so that, whatever happens, it is either the old one or the new one.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// A path may lead through this many symbolic links, which is as many as Linux follows.
const MOST_LINKS: usize = 40;

pub(super) fn replace(
    path: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let path = follow_links(path)?;
    let previous = match fs::metadata(&path) {
        Ok(previous) => Some(previous),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    // A rename would put a plain file in the place of a device or a pipe.
    let is_plain = previous.as_ref().is_none_or(fs::Metadata::is_file);
    let directory = path.parent().filter(|_| is_plain);
    let directory = directory
        .ok_or_else(|| io::Error::new(ErrorKind::InvalidInput, "it is not a regular file"))?;

    // Each save has a name of its own, which is removed when this is dropped, even by a panic.
    let mut temporary = tempfile::Builder::new()
        .prefix(".snapshot-")
        .suffix(".tmp")
        .tempfile_in(directory)?;
    if let Some(previous) = previous {
        temporary
            .as_file()
            .set_permissions(previous.permissions())?;
    }
    write(temporary.as_file_mut())?;
    temporary.as_file().sync_all()?;
    temporary.persist(&path)?;
    sync_directory(directory)
}

/// The absolute path of the file that `path` leads to, which need not exist yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        let Ok(target) = fs::read_link(&path) else {
            break;
        };
        path.pop();
        path.push(target);
    }
    Ok(path)
}

/// Makes the rename survive a power cut, if the system and the file system allow that.
fn sync_directory(directory: &Path) -> io::Result<()> {
    if !cfg!(unix) {
        return Ok(());
    }
    match File::open(directory)?.sync_all() {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::InvalidInput | ErrorKind::Unsupported
            ) =>
        {
            Ok(())
        }
        result => result,
    }
}
