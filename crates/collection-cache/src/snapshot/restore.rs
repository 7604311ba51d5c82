//! Adding a snapshot's entries to a cache that may be in use.
//!
//! All of the body is decoded before anything is added, so a bad one changes nothing.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::body::Entries;
use super::error::Result;
use super::frame::Body;
use super::lifetimes::{Lifetimes, ttl_options};
use super::order::survey;
use crate::api::Cache;
use crate::cache::{Restore, Size};
use crate::hash::KeyHash;
use crate::store::Meta;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
    S: BuildHasher,
{
    pub(super) fn restore(&self, read: impl FnOnce() -> Result<Body>) -> Result<usize> {
        let (restore, body) = (Restore::begin(&self.core), read()?);
        // Expired entries must not take up room.
        self.core.purge_expired();
        let chosen = self.choose(body)?;
        if chosen.is_empty() {
            return Ok(0);
        }

        // A store takes new entries at its hot end. So the coldest goes in first, and the entries
        // that were there, whose use is more recent than any in a snapshot, are moved up after.
        let shards = survey(&self.core, |shard, entry, _| (shard, entry.tag));
        let mut residents = Vec::from_iter(shards.flatten());
        residents.sort_unstable_by_key(|&(rank, _)| rank);
        let coldest_first = chosen.into_iter().rev();
        let admit = |(hash, key, value, meta)| usize::from(restore.admit(hash, key, value, &meta));
        let added = coldest_first.map(admit).sum();
        (residents.into_iter()).for_each(|(_, (shard, tag))| restore.promote(shard, tag));
        Ok(added)
    }

    /// The hottest entries that are still live, are new to the cache, and have room in it.
    fn choose(&self, (version, body): Body) -> Result<Vec<(KeyHash, K, V, Meta)>> {
        let core = &self.core;
        // The wall clock is read last, so that a delay between the readings can only shorten a TTL.
        let now = core.clock.now();
        let mut entries = Entries::open::<K, V>(version, &body)?;
        // Under stricter options, no entry gets more time than a new value would. Otherwise each keeps
        // what it had, since `insert_with_ttl` may exceed `ttl`.
        let (ttl, has_ttl_by) = ttl_options(&core.rules);
        let is_stricter = |(old_ttl, had_ttl_by)| ttl < old_ttl || has_ttl_by != had_ttl_by;
        let is_capped = entries.saved_under.is_some_and(is_stricter);
        let own_ttl = (!is_capped).then_some(Duration::MAX);

        let (mut chosen, mut planned) = (Vec::new(), Size::default());
        while let Some((key, value, mut left)) = entries.next::<K, V>()? {
            let hash = self.hash(&key);
            let fresh = core.rules.meta(hash, Some((&key, &value)), own_ttl, None);
            let most = Lifetimes::left_of(fresh, core.clock.now());
            left.ttl = left.ttl.min(most.ttl);
            let meta = left.resume(&core.rules, fresh, now, entries.age);
            let with_it = { planned }.gain(meta.price.weight);
            if meta.deadline() > now
                && !core.limits.needs_eviction(with_it, with_it)
                && core.write(hash).is_untouched((hash, &key))
            {
                planned = with_it;
                chosen.push((hash, key, value, meta));
            }
        }
        Ok(chosen)
    }
}
