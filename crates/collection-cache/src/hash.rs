//! A key is hashed once a call. Half of the hash picks its shard, and the other half stays with its entry.

use std::hash::{BuildHasher, Hash};
use std::num::NonZeroU32;

use equivalent::Equivalent;

/// The hasher that a cache uses unless it is given another: foldhash, with a seed of its own.
///
/// It is quick, and resists simple collision attacks only. If an attacker both chooses keys and can
/// study the cache's timing, pass [`std::hash::RandomState`] to [`hasher`](crate::Builder::hasher).
#[derive(Clone, Debug, Default)]
pub struct DefaultHashBuilder(foldhash::fast::RandomState);

impl BuildHasher for DefaultHashBuilder {
    type Hasher = <foldhash::fast::RandomState as BuildHasher>::Hasher;

    #[inline]
    fn build_hasher(&self) -> Self::Hasher {
        self.0.build_hasher()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    pub(crate) fn of<Q: Hash + ?Sized>(hasher: &impl BuildHasher, key: &Q) -> Self {
        // Both halves are used, so spread the bits of a weak hasher, such as the identity.
        Self(mix(hasher.hash_one(key)))
    }

    /// Bits that look random, and differ with the key and with the salt.
    pub(crate) fn random(self, salt: u64) -> u64 {
        mix(self.0 ^ salt)
    }

    pub(crate) fn shard(self, shards: usize) -> usize {
        (((self.0 >> 32) * shards as u64) >> 32) as usize
    }

    pub(crate) fn tag(self) -> Tag {
        Tag::new(self.0 as u32)
    }
}

/// A borrowed key with its hash.
pub(crate) trait Hashed<K>: Copy {
    fn hash(self) -> KeyHash;
    fn is(self, key: &K) -> bool;

    fn tag(self) -> Tag {
        self.hash().tag()
    }
}

impl<K, Q: Equivalent<K> + ?Sized> Hashed<K> for (KeyHash, &Q) {
    fn hash(self) -> KeyHash {
        self.0
    }

    #[inline(always)]
    fn is(self, key: &K) -> bool {
        self.1.equivalent(key)
    }
}

pub(crate) fn mix(bits: u64) -> u64 {
    let product = u128::from(bits) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// The half of a key's hash that tells it from others in its shard. Its lowest bit is always set, so
/// that no table needs a test to tell a part of it from the zero that marks a free place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tag(NonZeroU32);

impl Tag {
    pub(crate) fn new(bits: u32) -> Self {
        Self(NonZeroU32::MIN | bits)
    }

    pub(crate) fn bits(self) -> u32 {
        self.0.get()
    }

    /// A hash with this tag, for a caller that has the shard already.
    pub(crate) fn as_hash(self) -> KeyHash {
        KeyHash(self.bits().into())
    }

    /// Which of so many buckets of a table it falls into.
    pub(crate) fn bucket(self, buckets: usize) -> usize {
        ((u64::from(self.bits()) * buckets as u64) >> 32) as usize
    }

    /// hashbrown reads a hash's lowest and highest bits.
    pub(crate) fn wide(self) -> u64 {
        u64::from(self.bits()) << 32 | u64::from(self.bits() >> 1)
    }
}
