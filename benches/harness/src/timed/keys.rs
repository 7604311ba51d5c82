//! The keys of the timed loops, laid out so that fetching one costs next to nothing.

use std::borrow::Borrow;
use std::fmt::{Debug, Write};
use std::hash::Hash;

use collection_cache_replay::workload::Zipf;

use super::Workload;

/// Requests in a stream. It is walked in a circle, and is far longer than any cache's memory.
const STREAM: usize = 1 << 22;
const PREFIX: &str = "cache:user:id:";

/// A type of key: `u64`, or a `String` like `cache:user:id:42`.
pub trait Key: Borrow<Self::Borrowed> + Clone + Debug + Eq + Hash + Send + Sync + 'static {
    /// What a lookup passes.
    type Borrowed: ?Sized + Eq + Hash + ToOwned<Owned = Self>;
    /// Many keys, next to each other in memory.
    type Packed: Debug + Sync;

    /// The key with this number.
    fn from_id(id: u64) -> Self;
    /// Packs the keys with these numbers.
    fn pack(ids: Vec<u64>) -> Self::Packed;
    /// One of the packed keys.
    fn unpack(packed: &Self::Packed, at: usize) -> &Self::Borrowed;
    /// Passes on `count` keys that follow each other. A stream would run out of new ones.
    fn fresh(first: u64, count: usize, each: impl FnMut(&Self::Borrowed));
}

impl Key for u64 {
    type Borrowed = u64;
    type Packed = Vec<u64>;

    fn from_id(id: u64) -> Self {
        id
    }

    fn pack(ids: Vec<u64>) -> Self::Packed {
        ids
    }

    #[inline]
    fn unpack(packed: &Self::Packed, at: usize) -> &u64 {
        &packed[at]
    }

    fn fresh(first: u64, count: usize, mut each: impl FnMut(&u64)) {
        (first..first + count as u64).for_each(|id| each(&id));
    }
}

impl Key for String {
    type Borrowed = str;
    /// The keys joined, and the bounds between them.
    type Packed = (String, Vec<u32>);

    fn from_id(id: u64) -> Self {
        // Copied, so that it has no spare capacity, like the keys that the loops insert.
        format!("{PREFIX}{id}").as_str().to_owned()
    }

    fn pack(ids: Vec<u64>) -> Self::Packed {
        let (mut text, mut bounds) = (String::new(), vec![0]);
        for id in ids {
            text += PREFIX;
            text += &id.to_string();
            bounds.push(text.len() as u32);
        }
        (text, bounds)
    }

    #[inline]
    fn unpack((text, bounds): &Self::Packed, at: usize) -> &str {
        &text[bounds[at] as usize..bounds[at + 1] as usize]
    }

    fn fresh(first: u64, count: usize, mut each: impl FnMut(&str)) {
        // Formatting a number costs about as much as an insert, so only the last digit is
        // written for each key.
        let mut key = String::new();
        for id in first..first + count as u64 {
            if id == first || id % 10 == 0 {
                key.clear();
                let _ = write!(key, "{PREFIX}{}0", id / 10);
            }
            key.pop();
            key.push(char::from(b'0' + (id % 10) as u8));
            each(&key);
        }
    }
}

/// The keys of one workload, shared by every cache that runs it.
#[derive(Debug)]
pub struct Keys<K: Key> {
    /// What is done with them.
    pub workload: Workload,
    /// The limit of the caches.
    pub limit: usize,
    /// The keys to insert beforehand.
    pub(super) present: Vec<u64>,
    stream: K::Packed,
}

impl<K: Key> Keys<K> {
    /// Generates the keys, the same ones on every run.
    pub fn new(workload: Workload, limit: u32) -> Self {
        let (present, stream) = match workload {
            Workload::Hits => ((0..u64::from(limit / 2)).collect(), zipf_stream(limit / 2)),
            Workload::ReadThrough => (Vec::new(), zipf_stream(limit * 10)),
            Workload::Inserts | Workload::Misses => (Vec::new(), Vec::new()),
        };
        Self {
            workload,
            limit: limit as usize,
            present,
            stream: K::pack(stream),
        }
    }

    #[inline]
    pub(super) fn request(&self, at: usize) -> &K::Borrowed {
        K::unpack(&self.stream, at % STREAM)
    }

    /// Where a thread starts, as far as can be from the others.
    pub(super) fn offset(&self, thread: usize) -> usize {
        match self.workload {
            Workload::Inserts | Workload::Misses => thread * 10_000_000_000,
            // 0, 1/2, 1/4, 3/4, ... of the way round.
            _ => thread.reverse_bits() >> (usize::BITS - STREAM.ilog2()),
        }
    }
}

/// Ranks are shuffled into ids, or the popular keys would be the short ones, and neighbours in
/// memory.
fn zipf_stream(keys: u32) -> Vec<u64> {
    let mut ids: Vec<u64> = (0..keys.into()).collect();
    fastrand::Rng::with_seed(2).shuffle(&mut ids);
    let mut zipf = Zipf::new(keys);
    (0..STREAM).map(|_| ids[zipf.draw() as usize]).collect()
}
