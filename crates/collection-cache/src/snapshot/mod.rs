//! Saving a cache and loading it again, for a warm restart. `docs/snapshots.md` gives the format.
//!
//! From the outside in, a snapshot is a [`mod@file`], a [`frame`], a [`body`], and keys and values
//! in the [`codec`]. [`mod@capture`] takes the entries from a cache, and [`restore`] gives them to one.

mod body;
mod capture;
mod codec;
mod error;
mod file;
mod frame;
#[cfg(test)]
mod interleavings;
mod lifetimes;
mod order;
mod restore;
mod wire;

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::{Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::capture::capture;
pub use self::error::{SnapshotError, SnapshotErrorKind};
use crate::api::Cache;

/// Saving needs the feature `snapshot`.
impl<K, V, S> Cache<K, V, S>
where
    K: Clone + Serialize,
    V: Clone + Serialize,
{
    /// Writes the live entries to a file, with their eviction order and the time that each has left.
    /// Returns how many.
    ///
    /// The file is replaced in one step, so a crash or a full disk leaves the previous one whole.
    /// The cache stays in use: one shard at a time is locked while its entries are cloned, and none
    /// while they are serialized or written. This blocks, so call it from async code through
    /// `spawn_blocking`.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("ages.snapshot");
    /// let ages: Cache<String, u32> = Cache::builder().build()?;
    /// ages.insert("ann".to_owned(), 42);
    /// assert_eq!(ages.save(&path)?, 1);
    ///
    /// let restarted: Cache<String, u32> = Cache::builder().build()?;
    /// assert_eq!(restarted.load(&path)?, 1);
    /// assert_eq!(restarted.get("ann"), Some(42));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the file cannot be written, or a key or a value cannot be serialized. Also if the path leads to another
    /// user's link or file in a shared directory such as `/tmp`.
    #[doc(alias = "SaveFile")]
    pub fn save(&self, path: impl AsRef<Path>) -> Result<usize, SnapshotError> {
        let path = path.as_ref();
        file::replace(path, |file| capture(&self.core, file)).map_err(|it| it.in_save(Some(path)))
    }

    /// As [`save`](Self::save), to a writer, which it flushes. The writer needs no buffer.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, u32>::builder().build().unwrap();
    /// cache.insert(1, 10);
    /// let mut bytes = Vec::new();
    /// assert_eq!(cache.save_to(&mut bytes)?, 1);
    /// # Ok::<(), collection_cache::SnapshotError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the writer fails, or a key or a value cannot be serialized. In the second case nothing
    /// has been written.
    #[doc(alias = "Save")]
    pub fn save_to(&self, mut writer: impl Write) -> Result<usize, SnapshotError> {
        capture(&self.core, &mut writer).map_err(|it| it.in_save(None))
    }
}

/// Loading needs the feature `snapshot`.
impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
    S: BuildHasher,
{
    /// Adds the entries of a file that [`save`](Self::save) wrote, and returns how many it added.
    ///
    /// Each has the time that it had left, less the wall-clock time since the save. If this cache's
    /// `ttl` is new or shorter than the saver's, it caps that time.
    ///
    /// A load never replaces or evicts a live entry, and passes over a key that is being fetched, or is written or removed meanwhile. Where the
    /// limits leave too little room, it keeps the hottest. It counts no hits or misses.
    ///
    /// ```
    /// # use collection_cache::{Cache, SnapshotErrorKind};
    /// # let cache = Cache::<String, u32>::builder().build().unwrap();
    /// match cache.load("ages.snapshot") {
    ///     Ok(added) => println!("starting with {added} entries"),
    ///     Err(error) if error.kind() == SnapshotErrorKind::NotFound => {}
    ///     Err(error) => eprintln!("starting cold: {error}"),
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// If the file cannot be read, is not a snapshot, is truncated or damaged, is of a newer format
    /// version, or holds other types. The cache is then unchanged.
    #[doc(alias = "LoadFile")]
    pub fn load(&self, path: impl AsRef<Path>) -> Result<usize, SnapshotError> {
        let path = path.as_ref();
        let read = || frame::read_whole(&mut File::open(path)?);
        self.restore(read).map_err(|it| it.in_load(Some(path)))
    }

    /// As [`load`](Self::load), from a reader. It reads to the snapshot's end and no further, so
    /// one stream can hold several. The reader needs no buffer.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, u32>::builder().build().unwrap();
    /// # cache.insert(1, 10);
    /// let mut bytes = Vec::new();
    /// cache.save_to(&mut bytes)?;
    /// cache.clear();
    /// assert_eq!(cache.load_from(bytes.as_slice())?, 1);
    /// # Ok::<(), collection_cache::SnapshotError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`load`](Self::load).
    #[doc(alias = "Load")]
    pub fn load_from(&self, mut reader: impl Read) -> Result<usize, SnapshotError> {
        self.restore(|| frame::read(&mut reader))
            .map_err(|it| it.in_load(None))
    }
}
