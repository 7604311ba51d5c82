//! The model: a list of entries, least recently used first.
//!
//! It decides *when* an entry must be evicted and takes the cache's word for *which*, which it checks
//! wherever the order is promised to be exact.

#[cfg(feature = "snapshot")]
mod disk;

use std::collections::VecDeque;
use std::mem;

use super::ops::{Answer, HEAVIEST, NEVER, Op, Options, Value, millis, ttl_of, weight_of};
use crate::{Cause, Policy, Stats};

#[derive(Clone, Copy, Debug)]
struct Entry {
    key: u8,
    value: Value,
    expires_at: u64,
    idles_at: u64,
    refresh_at: u64,
}

impl Entry {
    fn deadline(&self) -> u64 {
        self.expires_at.min(self.idles_at)
    }
}

pub(super) struct Model {
    options: Options,
    now: u64,
    entries: Vec<Entry>,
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
    pub(super) fn new(options: &Options) -> Self {
        Self {
            options: options.clone(),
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
    pub(super) fn has_room_for(&self, op: &Op) -> bool {
        let writes = match op {
            Op::Extend(_) => return false,
            Op::SetLimit(_) | Op::SetWeightLimit(_) => return true,
            Op::Get(_) | Op::GetWithTtl(_) | Op::Look(_) | Op::Iter | Op::Remove(_) => 0,
            Op::TakeMany(keys, _) => keys.len(),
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
        op: &Op,
        mut reported: Vec<(u8, Value, Cause)>,
    ) -> Answer {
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

    fn run(&mut self, op: &Op) -> Answer {
        use Answer::{Flag, Timed, Value};
        match op.clone() {
            Op::Get(key) => Value(self.read(key).map(|it| it.value)),
            Op::GetWithTtl(key) => Timed(self.read(key).map(|it| self.timed(it))),
            Op::GetMany(keys) => {
                let found = distinct(keys).into_iter().filter_map(|key| self.read(key));
                Answer::entries(found.map(|it| (it.key, it.value)))
            }
            Op::Look(key) => Timed(self.find(key).map(|it| self.timed(it))),
            Op::Iter => Answer::entries(self.entries.iter().map(|it| (it.key, it.value))),
            Op::Size => Answer::Size(self.entries.len(), self.weight()),
            Op::Stats => Answer::Stats(self.stats),
            Op::Insert(key, value, ttl) => Value(self.insert(key, value, ttl)),
            Op::Extend(keys) => keys
                .for_each(|key| _ = self.insert(key, key.into(), None))
                .into(),
            Op::Add(key, value, ttl) => {
                Flag(self.find(key).is_none() && self.insert(key, value, ttl).is_none())
            }
            Op::Replace(key, value, ttl) => {
                Value(self.find(key).and_then(|_| self.insert(key, value, ttl)))
            }
            Op::Upsert(key, value) if self.find(key).is_none() => {
                self.insert(key, value, None);
                Value(Some(value))
            }
            Op::Update(key, bits) | Op::Upsert(key, bits) => {
                self.update(key, |old| Some(old ^ bits))
            }
            Op::Increment(key, by) => self.update(key, |old| old.checked_add(by)),
            Op::Decrement(key, by) => self.update(key, |old| old.checked_sub(by)),
            Op::SetTtl(key, ttl) => {
                let expires_at = self.after(Some(ttl));
                let present = self.find_mut(key).map(|it| it.expires_at = expires_at);
                self.expire();
                Flag(present.is_some())
            }
            Op::Take(key, fetched) => Value(self.take(key, fetched)),
            Op::TakeMany(keys, rows) => self.take_many(keys, rows),
            Op::Remove(key) => Value(self.remove(key, Cause::Removed)),
            Op::Retain(divisor) => self
                .remove_all(|it| it.key % divisor != 0, Cause::Removed)
                .into(),
            Op::Clear => self.remove_all(|_| true, Cause::Removed).into(),
            Op::Purge => Answer::Done,
            Op::SetLimit(limit) => {
                self.options.limit = Some(limit);
                self.trim(None).into()
            }
            Op::SetWeightLimit(limit) => {
                let weighted = self.options.weight_limit.as_mut().map(|it| *it = limit);
                self.trim(None);
                Flag(weighted.is_some())
            }
            #[cfg(feature = "snapshot")]
            Op::Save => self.save(),
            #[cfg(feature = "snapshot")]
            Op::Load => self.load(),
        }
    }

    fn promises_order(&self) -> bool {
        let it = &self.options;
        let small = it.limit.is_some_and(|limit| limit <= 1_024) || it.weight_limit.is_some();
        it.policy == Policy::Lru && (it.shards == 1 || small)
    }

    fn after(&self, duration: Option<u64>) -> u64 {
        self.now.saturating_add(duration.unwrap_or(NEVER))
    }

    fn timed(&self, entry: Entry) -> (Value, std::time::Duration) {
        match entry.deadline() {
            NEVER => (entry.value, millis(NEVER)),
            deadline => (entry.value, millis(deadline - self.now)),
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

    fn find(&self, key: u8) -> Option<Entry> {
        self.entries.iter().copied().find(|it| it.key == key)
    }

    fn find_mut(&mut self, key: u8) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|it| it.key == key)
    }

    fn unlist(&mut self, key: u8) -> Option<Entry> {
        let index = self.entries.iter().position(|it| it.key == key)?;
        Some(self.entries.remove(index))
    }

    fn read(&mut self, key: u8) -> Option<Entry> {
        let Some(mut entry) = self.unlist(key) else {
            self.stats.misses += 1;
            return None;
        };
        self.stats.hits += 1;
        entry.idles_at = self.after(self.options.idle);
        self.entries.push(entry);
        Some(entry)
    }

    fn insert(&mut self, key: u8, value: Value, ttl: Option<u64>) -> Option<Value> {
        let own = ttl_of(value).filter(|_| self.options.ttl_by);
        self.put(Entry {
            key,
            value,
            expires_at: self.after(ttl.or(own).or(self.options.ttl)),
            idles_at: self.after(self.options.idle),
            refresh_at: self.after(self.options.refresh_after),
        })
    }

    fn update(&mut self, key: u8, change: impl Fn(Value) -> Option<Value>) -> Answer {
        let Some(old) = self.find(key) else {
            return Answer::Value(None);
        };
        change(old.value).map_or(Answer::Failed, |value| {
            let idles_at = self.after(self.options.idle);
            self.put(Entry {
                value,
                idles_at,
                ..old
            });
            Answer::Value(Some(value))
        })
    }

    fn put(&mut self, entry: Entry) -> Option<Value> {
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

    fn take(&mut self, key: u8, fetched: Option<Value>) -> Option<Value> {
        let present = self.read(key);
        if let Some(fresh) = present.filter(|it| it.refresh_at > self.now) {
            return Some(fresh.value);
        }
        self.stats.loads += 1;
        if let Some(value) = fetched {
            self.insert(key, value, None);
            return fetched;
        }
        self.stats.load_failures += 1;
        let retry = self.now + 1_000;
        let stale = self.find_mut(key)?;
        stale.refresh_at = retry;
        Some(stale.value)
    }

    fn take_many(&mut self, keys: Vec<u8>, rows: Option<Vec<(u8, Value)>>) -> Answer {
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for key in distinct(keys) {
            match self.read(key) {
                Some(entry) => found.push((key, entry.value)),
                None => missing.push(key),
            }
        }
        self.stats.loads += u64::from(!missing.is_empty());
        for key in missing {
            let Some(rows) = &rows else {
                self.stats.load_failures += 1;
                return Answer::Failed;
            };
            if let Some(&(_, value)) = rows.iter().rfind(|it| it.0 == key) {
                self.insert(key, value, None);
                found.push((key, value));
            }
        }
        Answer::entries(found)
    }

    fn trim(&mut self, written: Option<u8>) {
        while !self.fits(self.entries.len(), self.weight()) {
            let victim = self.victims.pop_front().expect("the cache is over a limit");
            assert_ne!(Some(victim), written, "the key just written was evicted");
            if self.exact {
                assert_eq!(victim, self.entries[0].key, "not the least recently used");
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

    fn remove_all(&mut self, goes: impl Fn(&Entry) -> bool, cause: Cause) {
        let gone: Vec<_> = self.entries.extract_if(.., |it| goes(it)).collect();
        gone.into_iter().for_each(|it| self.report(it, cause));
    }

    fn report(&mut self, entry: Entry, cause: Cause) {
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
