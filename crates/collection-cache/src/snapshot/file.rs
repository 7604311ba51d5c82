//! Replacing a file so that, whatever happens, it is either the old one or the new one.

use std::fs::{self, DirEntry, File, Metadata};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::error::Result;

/// A path may lead through this many symbolic links, which is as many as Linux follows.
const MOST_LINKS: usize = 40;
/// How the name of a temporary file begins and ends.
const PREFIX: &str = ".snapshot-";
const SUFFIX: &str = ".tmp";

pub(super) fn replace<T>(path: &Path, write: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
    let (path, previous) = follow_links(path)?;
    let directory = path.parent().unwrap_or(&path);
    // Each save has a name of its own, which is removed when this is dropped, even by a panic.
    let mut builder = tempfile::Builder::new();
    builder.prefix(PREFIX).suffix(SUFFIX);
    let mut temporary = builder.tempfile_in(directory)?;
    let file = temporary.as_file_mut();
    // The lock tells other saves that this one is alive. Where there are no locks, they remove nothing.
    _ = file.lock();
    let user = owner(&file.metadata()?);
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        _ = remove_if_abandoned(&entry, user);
    }

    if let Some(previous) = previous {
        file.set_permissions(previous.permissions())?;
    }
    let written = write(file)?;
    file.sync_all()?;
    temporary.persist(&path).map_err(io::Error::from)?;
    sync_directory(directory)?;
    Ok(written)
}

/// The absolute path of the regular file that `path` leads to, and its metadata if it exists yet.
fn follow_links(path: &Path) -> io::Result<(PathBuf, Option<Metadata>)> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..=MOST_LINKS {
        for link in path.ancestors().skip(1).filter(|it| it.is_symlink()) {
            refuse_planted(&fs::symlink_metadata(link)?, link.parent().unwrap_or(link))?;
        }
        let found = match fs::symlink_metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok((path, None)),
            found => found?,
        };
        let directory = path.parent().unwrap_or(&path);
        refuse_planted(&found, directory)?;
        if found.is_file() {
            return Ok((path, Some(found)));
        } else if !found.is_symlink() {
            // A rename would put a plain file in the place of a device or a pipe.
            break;
        }
        path = directory.join(fs::read_link(&path)?);
    }
    let why = "it is not a regular file";
    Err(io::Error::new(ErrorKind::InvalidInput, why))
}

/// In a sticky directory such as `/tmp`, any user can take a name first. Their link would choose what a save
/// overwrites, and their file's mode who may read it.
fn refuse_planted(found: &Metadata, directory: &Path) -> io::Result<()> {
    let user = || io::Result::Ok(owner(&tempfile::tempfile_in(directory)?.metadata()?));
    if is_sticky(&fs::metadata(directory)?) && owner(found) != ROOT && owner(found) != user()? {
        let why = "it leads to another user's link or file in a shared directory";
        return Err(io::Error::new(ErrorKind::PermissionDenied, why));
    }
    Ok(())
}

/// Removes the temporary file of a save that was killed. An empty one may be of a save that has yet to lock it.
fn remove_if_abandoned(entry: &DirEntry, user: u32) -> io::Result<()> {
    let name = entry.file_name();
    let is_temporary = |it: &str| it.starts_with(PREFIX) && it.ends_with(SUFFIX);
    if name.to_str().is_some_and(is_temporary)
        && let found = entry.metadata()?
        && (found.is_file() && found.len() > 0 && owner(&found) == user)
    {
        File::open(entry.path())?.try_lock_shared()?;
        fs::remove_file(entry.path())?;
    }
    Ok(())
}

/// Makes the rename survive a power cut, if the system and the file system allow that.
fn sync_directory(directory: &Path) -> io::Result<()> {
    use ErrorKind::{InvalidInput, Unsupported};
    if !cfg!(unix) {
        return Ok(());
    }
    match File::open(directory)?.sync_all() {
        Err(error) if matches!(error.kind(), InvalidInput | Unsupported) => Ok(()),
        result => result,
    }
}

const ROOT: u32 = 0;

fn owner(_file: &Metadata) -> u32 {
    cfg_select! {
        unix => std::os::unix::fs::MetadataExt::uid(_file),
        _ => ROOT,
    }
}

fn is_sticky(_directory: &Metadata) -> bool {
    cfg_select! {
        unix => std::os::unix::fs::MetadataExt::mode(_directory) & 0o1000 != 0,
        _ => false,
    }
}
