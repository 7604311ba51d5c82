//! Adding a snapshot's entries to a cache that may be in use.
//!
//! All of the body is decoded before anything is added, so a bad one changes nothing.

use std::hash::{BuildHasher, Hash};

use serde::de::DeserializeOwned;

use super::body::Entries;
use super::error::Problem;
use super::order::survey;
use crate::cache::Cache;
use crate::hash::Tag;
use crate::limits::SizeChange;
use crate::shard::NewEntry;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + DeserializeOwned,
    V: Clone + DeserializeOwned,
    S: BuildHasher,
{
    pub(super) fn restore(&self, body: Vec<u8>) -> Result<usize, Problem> {
        // Expired entries must not take up room.
        self.engine.purge_expired();
        let chosen = self.choose(&body)?;
        drop(body);
        if chosen.is_empty() {
            return Ok(0);
        }

        // A store takes new entries at its hot end. So the coldest goes in first, and the entries
        // that were there, whose use is more recent than any in a snapshot, are moved up after.
        let residents = self.residents();
        let coldest_first = chosen.into_iter().rev();
        let added = coldest_first.map(|it| usize::from(self.admit(it))).sum();
        for (shard, tag) in residents {
            if let Some(mut shard) = self.engine.shards.lock_existing(shard) {
                shard.promote(&self.engine.cx, tag);
            }
        }
        Ok(added)
    }

    /// The hottest entries that are still live, are new to the cache, and have room in it.
    fn choose(&self, body: &[u8]) -> Result<Vec<NewEntry<K, V>>, Problem> {
        let cx = &self.engine.cx;
        let mut entries = Entries::<K, V>::open(body)?;
        // The wall clock is read last, so that a delay between the readings can only shorten a TTL.
        let now = cx.clock.now();
        let age = entries.age();

        let (mut chosen, mut planned) = (Vec::new(), SizeChange::default());
        while let Some((key, value, left)) = entries.next()? {
            let (hash, mut meta) = (self.hash(&key), left.resume(cx, now, age));
            if meta.deadline() <= now || !self.engine.lock(hash).is_vacant(cx, hash.tag(), &key) {
                continue;
            }
            if let Some(weigh) = &cx.config.weigher {
                meta.weight = weigh(&key, &value);
            }
            meta.cost = cx.config.cost(&key, &value, meta.weight);
            let mut with_it = planned;
            with_it.gain(meta.weight);
            if cx.limits.has_room_for(with_it) {
                planned = with_it;
                chosen.push(NewEntry {
                    hash,
                    key,
                    value,
                    meta,
                });
            }
        }
        // A split later on would move the residents after `restore` has noted their shards.
        self.engine.split_for(planned);
        Ok(chosen)
    }

    /// The shard and the tag of each live entry, from the next to be evicted.
    fn residents(&self) -> impl Iterator<Item = (usize, Tag)> {
        let shards = survey(&self.engine, |shard, entry, _| (shard, entry.tag));
        let mut all = Vec::from_iter(shards.flatten());
        all.sort_unstable_by_key(|&(rank, _)| rank);
        all.into_iter().map(|(_, resident)| resident)
    }

    /// Adds an entry, unless a writer has taken its key or its room since it was chosen.
    fn admit(&self, chosen: NewEntry<K, V>) -> bool {
        // The offer is held out here, so that a refused value is dropped after the unlock.
        let (hash, mut offer) = (chosen.hash, Some(chosen));
        (self.engine).write(hash, |shard, out| {
            shard.admit(&self.engine.cx, &mut offer, out)
        });
        offer.is_none()
    }
}
