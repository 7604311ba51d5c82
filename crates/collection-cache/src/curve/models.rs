//! Six miniature LRU caches, one for each factor, that hold the sampled keys' hashes.
//!
//! They share one record a key, but each has its own order and its own deadline for the key: a model
//! that misses would have fetched the value anew, while one that hits keeps the old deadline.

use std::time::Duration;

use hashbrown::HashTable;
use slab::Slab;
use timing_wheel::{Clock, TimerId, Wheel};

use super::event::{Event, FACTORS, SampleId};
use crate::list::{Links, List};
use crate::meta::{EntryMeta, after};

/// The entries of the model of the present limit. This sets both the accuracy and the cost.
const MODEL_ENTRIES: f64 = 400.0;
const MODELS: usize = FACTORS.len();
const ALL: u8 = (1 << MODELS) - 1;
/// This is what the largest model needs and a ninth more. It bounds the memory, at under 1 MiB.
const MOST_RECORDS: usize = 3_584;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct ModelLimits {
    pub(super) entries: Option<u64>,
    pub(super) weight: Option<u64>,
}

struct Record {
    id: SampleId,
    /// One bit for each model that holds the key.
    held: u8,
    /// The real cache has missed, so the next write is a fill that a model which hit would not see.
    awaits_fill: bool,
    weight: u64,
    /// How long the real cache's value was given to live, and so a model's fetch would be.
    life: u64,
    real_expires_at: u64,
    expires_at: [u64; MODELS],
    idles_at: u64,
    /// This fires no later than the earliest of the models' deadlines.
    timer: Option<TimerId>,
}

/// One model's LRU order, linked by the records' indices.
struct Order {
    list: List,
    links: Box<[Links]>,
    weight: u128,
}

impl Order {
    fn new() -> Self {
        Self {
            list: List::EMPTY,
            links: vec![Links::UNLINKED; MOST_RECORDS].into(),
            weight: 0,
        }
    }

    fn push(&mut self, index: usize, weight: u64) {
        self.list.push_back(&mut self.links, index as u32);
        self.weight += u128::from(weight);
    }

    fn unlink(&mut self, index: usize, weight: u64) {
        self.list.unlink(&mut self.links, index as u32);
        self.weight -= u128::from(weight);
    }
}

pub(super) struct Models {
    table: HashTable<u16>,
    records: Slab<Record>,
    orders: [Order; MODELS],
    wheel: Wheel<u16>,
    limits: ModelLimits,
    threshold: u32,
}

fn models_in(mask: u8) -> impl Iterator<Item = usize> {
    let mut left = mask;
    std::iter::from_fn(move || {
        let model = (left != 0).then(|| left.trailing_zeros() as usize)?;
        left &= left - 1;
        Some(model)
    })
}

impl Models {
    pub(super) fn new() -> Self {
        Self {
            table: HashTable::new(),
            records: Slab::with_capacity(MOST_RECORDS),
            orders: FACTORS.map(|_| Order::new()),
            wheel: Wheel::new(),
            limits: ModelLimits::default(),
            threshold: u32::MAX,
        }
    }

    pub(super) fn limits(&self) -> ModelLimits {
        self.limits
    }

    /// The share of keys that are sampled.
    pub(super) fn rate(&self) -> f64 {
        f64::from(self.threshold) / f64::from(u32::MAX)
    }

    /// About how many entries the real cache holds when it is full.
    pub(super) fn entries_at_limit(&self) -> f64 {
        let largest = &self.orders[MODELS - 1];
        let (len, weight) = (largest.list.len(), largest.weight);
        // Until a few values have been weighed, take the cache to be small, and sample them all.
        let by_weight = |limit| match len {
            ..16 if self.threshold == u32::MAX => MODEL_ENTRIES,
            0 => MODEL_ENTRIES / self.rate(),
            _ => limit as f64 * len as f64 / weight.max(1) as f64,
        };
        let by_entries = self.limits.entries.map_or(f64::INFINITY, |it| it as f64);
        self.limits
            .weight
            .map_or(by_entries, |it| by_entries.min(by_weight(it)))
    }

    /// Fits the sampling rate to the limits and the values' weights, and returns its threshold.
    pub(super) fn scale(&mut self, limits: ModelLimits) -> u32 {
        let changed = std::mem::replace(&mut self.limits, limits) != limits;
        if !changed && limits.weight.is_none() && self.records.len() < MOST_RECORDS {
            return self.threshold;
        }
        let mut rate = (MODEL_ENTRIES / self.entries_at_limit()).min(1.0);
        // Keys that join the sample start cold, so a rate that is somewhat too low is left alone.
        let retune = changed || !(0.9..4.0).contains(&(rate / self.rate()));
        if self.records.len() == MOST_RECORDS {
            rate = rate.min(self.rate() * 0.9);
        } else if !retune {
            return self.threshold;
        }
        // At one key in a million, a lighter value can still come along to correct the rate.
        let threshold = ((rate * f64::from(u32::MAX)) as u32).max(1 << 12);
        if changed || threshold != self.threshold {
            self.threshold = threshold;
            self.retain(|id| id.tag() <= threshold);
            self.evict(ALL);
        }
        threshold
    }

    pub(super) fn retain(&mut self, keep: impl Fn(SampleId) -> bool) {
        let unwanted = self.records.iter().filter(|(_, record)| !keep(record.id));
        for index in unwanted.map(|(index, _)| index).collect::<Vec<_>>() {
            self.drop_from(index, ALL);
        }
    }

    /// Returns a bit for each model that the event is a miss in.
    pub(super) fn apply(
        &mut self,
        clock: &Clock,
        idle: Option<Duration>,
        id: SampleId,
        event: Event,
    ) -> u8 {
        self.expire(clock);
        let found = self.find(id);
        let absent = ALL & !found.map_or(0, |index| self.records[index].held);
        let missed = match event {
            Event::Hit(_) | Event::Miss => absent,
            _ => 0,
        };

        // `fresh` has a bit for each model that gets a newly fetched or written value.
        let (index, fresh) = match (event, found) {
            (Event::Hit(_), Some(index)) => (index, absent),
            (Event::Miss, Some(index)) => {
                self.records[index].awaits_fill = true;
                (index, 0)
            }
            (Event::Write(meta), Some(index)) => (index, self.rewrite(clock, index, meta)),
            (Event::Hit(Some(meta)) | Event::Write(meta), None)
                if self.records.len() < MOST_RECORDS =>
            {
                (self.create(clock, id, meta), ALL)
            }
            (Event::NewDeadline(deadline), Some(index)) => {
                let record = &mut self.records[index];
                (record.real_expires_at, record.expires_at) = (deadline, [deadline; MODELS]);
                self.arm(index);
                return 0;
            }
            (Event::Removal, Some(index)) => {
                self.drop_from(index, ALL);
                return 0;
            }
            (_, None) => return missed,
        };
        self.records[index].idles_at = after(clock, idle);
        self.touch(clock, index, fresh);
        missed
    }

    fn find(&self, id: SampleId) -> Option<usize> {
        let is_wanted = |&index: &u16| self.records[index.into()].id == id;
        Some(usize::from(*self.table.find(id.table_hash(), is_wanted)?))
    }

    /// The two ids have the same tag, and so the same place in the table.
    pub(super) fn rename(&mut self, old: SampleId, new: SampleId) {
        if let Some(index) = self.find(old) {
            self.records[index].id = new;
        }
    }

    fn create(&mut self, clock: &Clock, id: SampleId, meta: EntryMeta) -> usize {
        let index = self.records.insert(Record {
            id,
            held: 0,
            awaits_fill: false,
            weight: meta.weight,
            life: life(clock, meta),
            real_expires_at: meta.expires_at,
            expires_at: [0; MODELS],
            idles_at: 0,
            timer: None,
        });
        let rehash = |&i: &u16| self.records[i.into()].id.table_hash();
        self.table
            .insert_unique(id.table_hash(), index as u16, rehash);
        index
    }

    /// Returns the models in which the write starts a new life.
    fn rewrite(&mut self, clock: &Clock, index: usize, meta: EntryMeta) -> u8 {
        let record = &mut self.records[index];
        for model in models_in(record.held) {
            let total = &mut self.orders[model].weight;
            *total = *total - u128::from(record.weight) + u128::from(meta.weight);
        }
        record.weight = meta.weight;
        // A write such as `update` keeps the old deadline.
        let keeps_deadline = record.real_expires_at == meta.expires_at;
        if !keeps_deadline {
            (record.life, record.real_expires_at) = (life(clock, meta), meta.expires_at);
        }
        match std::mem::take(&mut record.awaits_fill) || keeps_deadline {
            true => ALL & !record.held,
            false => ALL,
        }
    }

    /// Makes the key the newest in each model that holds it, or that gets it `fresh`.
    fn touch(&mut self, clock: &Clock, index: usize, fresh: u8) {
        let record = &mut self.records[index];
        if fresh != 0 {
            let deadline = clock.now().saturating_add(record.life);
            models_in(fresh).for_each(|model| record.expires_at[model] = deadline);
        }
        for model in models_in(record.held | fresh) {
            if record.held >> model & 1 == 1 {
                self.orders[model].unlink(index, record.weight);
            }
            self.orders[model].push(index, record.weight);
        }
        record.held |= fresh;

        let (held, weight) = (record.held, record.weight as f64);
        if fresh != 0 {
            self.arm(index);
        }
        let Some(limit) = self.limits.weight else {
            return self.evict(fresh);
        };
        let too_small = models_in(held).filter(|&model| weight > limit as f64 * FACTORS[model]);
        self.drop_from(index, too_small.map(|model| 1 << model).sum());
        self.evict(held);
    }

    fn evict(&mut self, models: u8) {
        let ModelLimits { entries, weight } = self.limits;
        for model in models_in(models) {
            let scale = FACTORS[model] * self.rate();
            let scaled = |limit: Option<u64>| limit.map_or(f64::INFINITY, |it| it as f64 * scale);
            let (entries, weight) = (
                (scaled(entries) + 1e-3) as u64,
                weight.map_or(u128::MAX, |_| scaled(weight) as u128),
            );
            while let order = &self.orders[model]
                && (u64::from(order.list.len()) > entries || order.weight > weight)
                && let Some(oldest) = order.list.front()
            {
                self.drop_from(oldest as usize, 1 << model);
            }
        }
    }

    /// Takes the key out of these models, and forgets it if that leaves it in none.
    fn drop_from(&mut self, index: usize, models: u8) {
        let record = &mut self.records[index];
        for model in models_in(record.held & models) {
            self.orders[model].unlink(index, record.weight);
        }
        record.held &= !models;
        if record.held == 0 {
            let Record { id, timer, .. } = self.records.remove(index);
            timer.and_then(|timer| self.wheel.remove(timer));
            if let Ok(entry) = self
                .table
                .find_entry(id.table_hash(), |&i| i == index as u16)
            {
                entry.remove();
            }
        }
    }

    fn arm(&mut self, index: usize) {
        let record = &mut self.records[index];
        let deadlines = models_in(record.held).map(|model| record.expires_at[model]);
        let earliest = deadlines.fold(record.idles_at, u64::min);
        match record
            .timer
            .and_then(|id| Some((id, self.wheel.get(id)?.0)))
        {
            Some((id, at)) if at > earliest => _ = self.wheel.reschedule(id, earliest),
            None if earliest != Clock::NEVER => {
                record.timer = Some(self.wheel.insert(earliest, index as u16));
            }
            _ => {}
        }
    }

    fn expire(&mut self, clock: &Clock) {
        if !self
            .wheel
            .next_deadline()
            .is_some_and(|at| clock.has_reached(at))
        {
            return;
        }
        let now = clock.now();
        while let Some(index) = self.wheel.poll(now).map(usize::from) {
            let record = &self.records[index];
            let over =
                models_in(ALL).filter(|&it| record.expires_at[it].min(record.idles_at) <= now);
            self.drop_from(index, over.map(|model| 1 << model).sum());
            if self.records.contains(index) {
                self.arm(index);
            }
        }
    }
}

fn life(clock: &Clock, meta: EntryMeta) -> u64 {
    match meta.expires_at {
        Clock::NEVER => Clock::NEVER,
        deadline => deadline.saturating_sub(clock.now()),
    }
}
