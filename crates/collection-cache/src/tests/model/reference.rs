//! The model: a list of entries, least recently used first.
//!
//! It decides *when* an entry must be evicted and takes the cache's word for *which*, which it checks
//! wherever the order is promised to be exact.

#[cfg(feature = "snapshot")]
mod disk;

use std::collections::VecDeque;
use std::mem;

use super::ops::{
    CacheOptions, Call, HEAVIEST, NEVER, Reply, SECOND, Value, nanos, ttl_of, weight_of,
};
use crate::{Cause, Op, Policy, Stats};

type Found = Result<Option<Value>, ()>;

#[derive(Clone, Copy, Debug)]
struct ModelEntry {
    key: u8,
    value: Value,
    expires_at: u64,
    idles_at: u64,
    refresh_at: u64,
    /// When `refresh_after` alone makes it due.
    aged_at: u64,
    backoff: u64,
}

impl ModelEntry {
    fn deadline(&self) -> u64 {
        self.expires_at.min(self.idles_at)
    }
}

pub(super) struct Model {
    options: CacheOptions,
    now: u64,
    entries: Vec<ModelEntry>,
    /// Whether LRU order has been promised at every use of the present entries.
    exact: bool,
    stats: Stats,
    /// What this step should report.
    expected: Vec<(u8, Value, Cause)>,
    /// The keys that the cache evicted in this step, and that the model has yet to.
    victims: VecDeque<u8>,
    #[cfg(feature = "snapshot")]
    pub(super) disk: disk::Disk,
}

impl Model {
    pub(super) fn new(options: &CacheOptions) -> Self {
        Self {
            options: CacheOptions {
                limit: if options.enabled {
                    options.limit
                } else {
                    Some(0)
                },
                ttl: options.ttl.filter(|_| options.enabled),
                ..options.clone()
            },
            now: 0,
            entries: Vec::new(),
            exact: true,
            stats: Stats::default(),
            expected: Vec::new(),
            victims: VecDeque::new(),
            #[cfg(feature = "snapshot")]
            disk: disk::Disk::default(),
        }
    }

    /// Whether `op` is sure to evict nothing for the room that expired entries hold.
    pub(super) fn has_room_for(&self, op: &Call) -> bool {
        let writes = match op {
            Call::Extend(_) => return false,
            Call::SetLimit(_) | Call::SetWeightLimit(_) => return true,
            Call::Get(_) | Call::GetWithTtl(_) | Call::Look(_) | Call::Iter | Call::Remove(_) => 0,
            Call::TakeMany(keys, _) => keys.len(),
            _ => 1,
        };
        self.fits(
            self.entries.len() + writes,
            self.weight() + HEAVIEST * writes as u64,
        )
    }

    /// Waits and operates, checks what the cache reported meanwhile, and gives the right answer.
    pub(super) fn step(
        &mut self,
        wait: u64,
        op: &Call,
        mut reported: Vec<(u8, Value, Cause)>,
    ) -> Reply {
        self.exact = self.promises_order() && (self.exact || self.entries.is_empty());
        let evicted = reported.iter().filter(|it| it.2 == Cause::Evicted);
        self.victims = evicted.map(|it| it.0).collect();
        self.now += wait;
        self.expire();
        let answer = self.run(op);

        reported.sort_unstable();
        self.expected.sort_unstable();
        assert_eq!(
            reported,
            mem::take(&mut self.expected),
            "removals in {op:?}"
        );
        answer
    }

    fn run(&mut self, op: &Call) -> Reply {
        use Reply::{Flag, Timed, Value};
        match op.clone() {
            Call::Get(key) | Call::Read(key) => Value(self.read(key).map(|it| it.value)),
            Call::GetWithTtl(key) => Timed(self.read(key).map(|it| self.timed(it))),
            Call::GetMany(keys) => {
                let found = distinct(keys).into_iter().filter_map(|key| self.read(key));
                Reply::entries(found.map(|it| (it.key, it.value)))
            }
            Call::Look(key) => Timed(self.find(key).map(|it| self.timed(it))),
            Call::Iter => Reply::entries(self.entries.iter().map(|it| (it.key, it.value))),
            Call::Size => Reply::Size(self.entries.len(), self.weight()),
            Call::Stats => Reply::Stats(self.stats),
            Call::Insert(key, value, ttl) => Value(self.insert(key, value, ttl)),
            Call::Extend(keys) => keys
                .for_each(|key| _ = self.insert(key, key.into(), None))
                .into(),
            Call::Add(key, value, ttl) => {
                Flag(self.find(key).is_none() && self.insert(key, value, ttl).is_none())
            }
            Call::Replace(key, value, ttl) => {
                Value(self.find(key).and_then(|_| self.insert(key, value, ttl)))
            }
            Call::Upsert(key, value) if self.find(key).is_none() => {
                self.insert(key, value, None);
                Value(Some(value))
            }
            Call::Update(key, bits) | Call::Upsert(key, bits) => {
                self.update(key, |old| Some(old ^ bits))
            }
            Call::Increment(key, by) => self.update(key, |old| old.checked_add(by)),
            Call::Decrement(key, by) => self.update(key, |old| old.checked_sub(by)),
            Call::SetTtl(key, ttl) => {
                let expires_at = self.after(Some(ttl));
                let by_deadline = self.due_before(expires_at);
                let present = self.find_mut(key).map(|it| {
                    it.expires_at = expires_at;
                    it.refresh_at = by_deadline.min(it.aged_at);
                });
                self.expire();
                Flag(present.is_some())
            }
            Call::Take(key, fetched) => {
                Value(self.take(key, fetched.ok_or(()).map(Some)).unwrap_or(None))
            }
            Call::GetOrFetch(key, fetched) => self.take(key, fetched).map_or(Reply::Failed, Value),
            Call::RemoveIf(key) => {
                let odd = self.find(key).filter(|it| it.value % 2 == 1);
                Value(odd.and_then(|_| self.remove(key, Cause::Removed)))
            }
            Call::Compute(key, present, absent) => match self.find(key).map_or(absent, |_| present)
            {
                Op::Keep => Value(None),
                Op::Insert(value) => Value(self.insert(key, value, None)),
                Op::Remove => Value(self.remove(key, Cause::Removed)),
            },
            Call::TakeMany(keys, rows) => self.take_many(keys, rows),
            Call::Remove(key) => Value(self.remove(key, Cause::Removed)),
            Call::Retain(divisor) => self
                .remove_all(|it| it.key % divisor != 0, Cause::Removed)
                .into(),
            Call::Clear => self.remove_all(|_| true, Cause::Removed).into(),
            Call::Purge => Reply::Done,
            Call::SetLimit(limit) => {
                self.options.limit = Some(if self.options.enabled { limit } else { 0 });
                self.trim(None).into()
            }
            Call::SetWeightLimit(limit) => {
                let weighted = self.options.weight_limit.as_mut().map(|it| *it = limit);
                self.trim(None);
                Flag(weighted.is_some())
            }
            #[cfg(feature = "snapshot")]
            Call::Save => self.save(),
            #[cfg(feature = "snapshot")]
            Call::Load => self.load(),
        }
    }

    fn promises_order(&self) -> bool {
        let it = &self.options;
        let small = it.limit.is_some_and(|limit| limit <= 1_024) || it.weight_limit.is_some();
        it.layout.policy == Policy::Lru && (it.layout.shards == Some(1) || small)
    }

    fn after(&self, duration: Option<u64>) -> u64 {
        self.now.saturating_add(duration.unwrap_or(NEVER))
    }

    /// When `refresh_before` makes a value due that is given this deadline now.
    fn due_before(&self, expires_at: u64) -> u64 {
        let life = expires_at - self.now;
        match self.options.refresh_before {
            Some(margin) if expires_at != NEVER => expires_at - margin.min(life / 2),
            _ => NEVER,
        }
    }

    fn timed(&self, entry: ModelEntry) -> (Value, std::time::Duration) {
        match entry.deadline() {
            NEVER => (entry.value, nanos(NEVER)),
            deadline => (entry.value, nanos(deadline - self.now)),
        }
    }

    fn weight(&self) -> u64 {
        match self.options.weight_limit {
            Some(_) => self.entries.iter().map(|it| weight_of(it.value)).sum(),
            None => self.entries.len() as u64,
        }
    }

    fn fits(&self, len: usize, weight: u64) -> bool {
        self.options.limit.is_none_or(|limit| len <= limit)
            && self
                .options
                .weight_limit
                .is_none_or(|limit| weight <= limit)
    }

    fn find(&self, key: u8) -> Option<ModelEntry> {
        self.entries.iter().copied().find(|it| it.key == key)
    }

    fn find_mut(&mut self, key: u8) -> Option<&mut ModelEntry> {
        self.entries.iter_mut().find(|it| it.key == key)
    }

    fn unlist(&mut self, key: u8) -> Option<ModelEntry> {
        let index = self.entries.iter().position(|it| it.key == key)?;
        Some(self.entries.remove(index))
    }

    fn read(&mut self, key: u8) -> Option<ModelEntry> {
        let Some(mut entry) = self.unlist(key) else {
            self.stats.misses += 1;
            return None;
        };
        self.stats.hits += 1;
        self.stats.stale_hits += u64::from(entry.refresh_at <= self.now || entry.backoff > 0);
        entry.idles_at = self.after(self.options.idle);
        self.entries.push(entry);
        Some(entry)
    }

    fn insert(&mut self, key: u8, value: Value, ttl: Option<u64>) -> Option<Value> {
        let own = ttl_of(value).filter(|_| self.options.ttl_by);
        let expires_at = self.after(ttl.or(own).or(self.options.ttl));
        self.put(ModelEntry {
            key,
            value,
            expires_at,
            idles_at: self.after(self.options.idle),
            refresh_at: self
                .due_before(expires_at)
                .min(self.after(self.options.refresh_after)),
            aged_at: self.after(self.options.refresh_after),
            backoff: 0,
        })
    }

    fn update(&mut self, key: u8, change: impl Fn(Value) -> Option<Value>) -> Reply {
        let Some(old) = self.find(key) else {
            return Reply::Value(None);
        };
        change(old.value).map_or(Reply::Failed, |value| {
            let idles_at = self.after(self.options.idle);
            let own = self.after(ttl_of(value).filter(|_| self.options.ttl_by));
            let by_deadline = if own < old.expires_at {
                self.due_before(own)
            } else {
                NEVER
            };
            self.put(ModelEntry {
                value,
                idles_at,
                expires_at: old.expires_at.min(own),
                refresh_at: old.refresh_at.min(by_deadline),
                ..old
            });
            Reply::Value(Some(value))
        })
    }

    fn put(&mut self, entry: ModelEntry) -> Option<Value> {
        let replaced = self.remove(entry.key, Cause::Replaced);
        if entry.deadline() <= self.now {
            self.report(entry, Cause::Expired);
        } else if !self.fits(1, weight_of(entry.value)) {
            assert_eq!(self.victims.pop_front(), Some(entry.key), "it cannot fit");
            self.report(entry, Cause::Evicted);
        } else {
            self.entries.push(entry);
            self.trim(Some(entry.key));
        }
        replaced
    }

    fn take(&mut self, key: u8, fetched: Found) -> Found {
        let present = self.read(key);
        if let Some(fresh) = present.filter(|it| it.refresh_at > self.now) {
            return Ok(Some(fresh.value));
        }
        self.stats.loads += 1;
        self.stats.load_failures += u64::from(fetched.is_err());
        self.end_load(key, present.is_some(), fetched)
    }

    fn end_load(&mut self, key: u8, is_refresh: bool, fetched: Found) -> Found {
        // The caller that refreshes gets the old value only if its fetch fails.
        self.stats.stale_hits -= u64::from(is_refresh && fetched.is_ok());
        match fetched {
            Ok(Some(value)) => _ = self.insert(key, value, None),
            Ok(None) if is_refresh => {
                self.remove(key, Cause::Removed);
                (self.stats.hits, self.stats.misses) = (self.stats.hits - 1, self.stats.misses + 1);
            }
            Ok(None) => {}
            Err(()) => {
                let (options, now) = (&self.options, self.now);
                let interval = options
                    .refresh_after
                    .into_iter()
                    .chain(options.refresh_before)
                    .min();
                let old = self.find_mut(key).ok_or(())?;
                old.backoff = (2 * old.backoff).min(interval.unwrap()).max(SECOND);
                (old.refresh_at, old.aged_at) =
                    (now + old.backoff, old.aged_at.max(now + old.backoff));
                return Ok(Some(old.value));
            }
        }
        fetched
    }

    fn take_many(&mut self, keys: Vec<u8>, rows: Option<Vec<(u8, Value)>>) -> Reply {
        let (mut found, mut wanted) = (Vec::new(), Vec::new());
        for key in distinct(keys) {
            match self.read(key) {
                Some(fresh) if fresh.refresh_at > self.now => {
                    found.push(Ok(Some((key, fresh.value))))
                }
                present => wanted.push((key, present.is_some())),
            }
        }
        self.stats.loads += u64::from(!wanted.is_empty());
        self.stats.load_failures += u64::from(!wanted.is_empty() && rows.is_none());
        for (key, is_refresh) in wanted {
            let row = |rows: &Vec<_>| {
                rows.iter()
                    .rfind(|it: &&(u8, Value)| it.0 == key)
                    .map(|it| it.1)
            };
            let result = self.end_load(key, is_refresh, rows.as_ref().map(row).ok_or(()));
            found.push(result.map(|value| value.map(|value| (key, value))));
        }
        let found: Result<Vec<_>, ()> = found.into_iter().collect();
        found.map_or(Reply::Failed, |it| Reply::entries(it.into_iter().flatten()))
    }

    fn trim(&mut self, written: Option<u8>) {
        while !self.fits(self.entries.len(), self.weight()) {
            let victim = self.victims.pop_front().expect("the cache is over a limit");
            assert_ne!(Some(victim), written, "the key just written was evicted");
            if self.exact {
                let oldest = self.entries.first();
                assert_eq!(
                    Some(victim),
                    oldest.map(|it| it.key),
                    "not the least recently used"
                );
            }
            self.remove(victim, Cause::Evicted)
                .expect("the victim was absent");
        }
    }

    fn expire(&mut self) {
        let now = self.now;
        self.remove_all(|it| it.deadline() <= now, Cause::Expired);
    }

    fn remove(&mut self, key: u8, cause: Cause) -> Option<Value> {
        let entry = self.unlist(key)?;
        self.report(entry, cause);
        Some(entry.value)
    }

    fn remove_all(&mut self, goes: impl Fn(&ModelEntry) -> bool, cause: Cause) {
        let gone: Vec<_> = self.entries.extract_if(.., |it| goes(it)).collect();
        gone.into_iter().for_each(|it| self.report(it, cause));
    }

    fn report(&mut self, entry: ModelEntry, cause: Cause) {
        self.expected.push((entry.key, entry.value, cause));
        *match cause {
            Cause::Expired => &mut self.stats.expirations,
            Cause::Evicted => &mut self.stats.evictions,
            Cause::Replaced => &mut self.stats.replacements,
            Cause::Removed => &mut self.stats.removals,
        } += 1;
    }
}

fn distinct(mut keys: Vec<u8>) -> Vec<u8> {
    let mut seen = [false; 256];
    keys.retain(|&key| !mem::replace(&mut seen[usize::from(key)], true));
    keys
}
