//! The adaptive policy's hot entries: one queue for each class of cost, each from the oldest to the newest.
//!
//! The next to go is the front entry with the greatest age for its cost. With equal costs there is one queue,
//! and that is simply the oldest.

use super::cost::{CostClass, TypicalCost};
use super::entry::{MARKED, since};
use super::queue::{Entries, Queue};
use super::slab::put_in_slot;
use crate::hash::Tag;

/// This bounds the time under the lock when nearly every hot entry is marked.
const LONGEST_SWEEP: u32 = 1024;
/// A new key is taken to come back after this many times the shard's size.
const WAIT_OF_NEW_KEY: u32 = 8;
/// An entry that has gone unused for this many times the shard's size goes first, whatever it costs.
const LONGEST_WAIT: u32 = 64;
/// New keys are weighed against a victim that was looked up at most this many keys ago.
const VICTIM_LASTS: u8 = 16;

#[derive(Default)]
pub(super) struct HotQueues {
    pub(super) len: u32,
    /// This counts recent uses of hot entries. While it lasts, a ghost that returns late does not
    /// lengthen the cold queue.
    pub(super) credit: u32,
    /// Those that are not empty, the cheapest first.
    queues: Vec<(CostClass, Queue)>,
    /// The class of each slot's entry, hot or not. It stays empty if costs do not count.
    pub(super) classes: Vec<CostClass>,
    pub(super) typical: TypicalCost,
    /// The victim that new keys are weighed against.
    recent: Option<Victim>,
}

/// The hot entry that is the next to go.
#[derive(Clone, Copy)]
pub(super) struct Victim {
    pub(super) slot: u32,
    score: i64,
    /// The power of two of its cost.
    power: i16,
    is_overdue: bool,
    /// How many more new keys it serves for.
    lasts: u8,
}

/// An entry's time unused, divided by its cost. The highest goes first.
///
/// The bits of positive floats are in their order, and a division by two takes one off the exponent.
fn score(time: u32, power: i16) -> i64 {
    f64::from(time).to_bits() as i64 - (i64::from(power) << (f64::MANTISSA_DIGITS - 1))
}

impl Victim {
    /// Whether a key of this cost that is used at this interval is worth more.
    pub(super) fn yields_to(self, interval: u32, power: i16) -> bool {
        score(interval, power) < self.score
    }

    /// The victim of the highest rank goes first. Of those that are overdue, that is the most expensive.
    fn rank(self) -> i64 {
        match self.is_overdue {
            true => i64::MAX - i64::from(u8::MAX) + i64::from(self.power),
            false => self.score,
        }
    }
}

/// The shard's time, and its number of entries.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) now: u32,
    pub(super) size: u32,
}

impl HotQueues {
    #[inline]
    pub(super) fn class_of(&self, slot: u32) -> CostClass {
        *(self.classes.get(slot as usize)).unwrap_or(&CostClass::TYPICAL)
    }

    /// The entry must not be in one of these queues.
    pub(super) fn set_class(&mut self, slot: u32, class: CostClass) {
        put_in_slot(&mut self.classes, slot, class);
    }

    #[inline]
    fn queue_of(&mut self, slot: u32) -> &mut Queue {
        let class = self.class_of(slot);
        let found = self.queues.iter().position(|it| it.0 == class);
        let index = found.unwrap_or_else(|| {
            let power = |class| self.typical.power_of(class);
            let index = self.queues.partition_point(|it| power(it.0) < power(class));
            self.queues.reserve_exact(1);
            self.queues.insert(index, (class, Queue::EMPTY));
            index
        });
        &mut self.queues[index].1
    }

    pub(super) fn link<K, V>(&mut self, entries: &mut Entries<K, V>, slot: u32) {
        self.len += 1;
        self.queue_of(slot).push_back(entries, slot);
    }

    pub(super) fn unlink<K, V>(&mut self, entries: &mut Entries<K, V>, slot: u32) {
        self.len -= 1;
        let queue = self.queue_of(slot);
        queue.unlink(entries, slot);
        if queue.len == 0 {
            self.queues.retain(|it| it.1.len > 0);
        }
    }

    pub(super) fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.queues.iter().map(|it| &it.1)
    }

    /// Moves marked entries from the front of each queue to its back, and then chooses among the fronts.
    pub(super) fn victim<K, V>(
        &mut self,
        entries: &mut Entries<K, V>,
        at: Moment,
        spare: Option<Tag>,
    ) -> Option<Victim> {
        for (_, queue) in &mut self.queues {
            self.credit = self.credit.saturating_add(sweep(entries, queue));
        }
        let front = |(class, queue): &(CostClass, Queue)| {
            let (slot, power) = (queue.first(entries, spare)?, self.typical.power_of(*class));
            let age = since(at.now, entries.get(slot).usage());
            Some(Victim {
                slot,
                score: score(age, power),
                power,
                is_overdue: age / LONGEST_WAIT > at.size,
                lasts: VICTIM_LASTS,
            })
        };
        // The queues are compared, since copying each victim took most of the time.
        let rank = |queue: &_| front(queue).map_or(i64::MIN, Victim::rank);
        front(self.queues.iter().rev().max_by_key(|it| rank(it))?)
    }

    /// Whether a key with no past is worth more than the victim on its cost alone, or may take the place of one
    /// that only its cost has kept. With equal costs it never is.
    pub(super) fn admits<K, V>(
        &mut self,
        entries: &mut Entries<K, V>,
        at: Moment,
        class: CostClass,
    ) -> bool {
        if self.queues.iter().all(|it| it.0 == class) {
            return false;
        }
        let power = self.typical.power_of(class);
        let beats = |victim: Victim| match power > victim.power {
            true => victim.yields_to(at.size.saturating_mul(WAIT_OF_NEW_KEY), power),
            false => victim.is_overdue && power < victim.power,
        };
        if let Some(victim) = (self.recent.as_mut()).filter(|it| it.lasts > 0 && !beats(**it)) {
            victim.lasts -= 1;
            return false;
        }
        self.recent = self.victim(entries, at, None);
        self.recent.is_some_and(beats)
    }
}

/// Returns how many marked entries it has moved to the back.
fn sweep<K, V>(entries: &mut Entries<K, V>, queue: &mut Queue) -> u32 {
    let mut moved = 0;
    while let Some(slot) = queue.first(entries, None).filter(|_| moved < LONGEST_SWEEP)
        && let entry = entries.get(slot)
        && entry.usage() & MARKED != 0
    {
        entry.set_usage(entry.usage() & !MARKED);
        queue.unlink(entries, slot);
        queue.push_back(entries, slot);
        moved += 1;
    }
    moved
}
