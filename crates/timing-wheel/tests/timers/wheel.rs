use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use timing_wheel::{Step, TimerId, TimingWheel, Wheel};

use crate::times::{Distance, distance, seeded};

#[derive(Clone, Debug)]
enum Op {
    Insert(Tick),
    Reschedule(usize, Tick),
    Remove(usize),
    /// Moves time, then takes this many steps, which may leave a cascade half done.
    Steps(Distance, usize),
    /// Moves time, then takes out at most this many of the timers that are due.
    Polls(Distance, usize),
    PollAll(Distance),
    PollInThePast(Distance),
}

#[derive(Clone, Debug)]
enum Tick {
    Ahead(Distance),
    Behind(Distance),
}

fn tick() -> impl Strategy<Value = Tick> {
    prop_oneof![8 => distance().prop_map(Tick::Ahead), 1 => distance().prop_map(Tick::Behind)]
}

fn op() -> impl Strategy<Value = Op> {
    prop_oneof![
        8 => tick().prop_map(Op::Insert),
        3 => (any::<usize>(), tick()).prop_map(|(n, tick)| Op::Reschedule(n, tick)),
        2 => any::<usize>().prop_map(Op::Remove),
        3 => (distance(), 0..6usize).prop_map(|(by, steps)| Op::Steps(by, steps)),
        3 => (distance(), 1..3usize).prop_map(|(by, polls)| Op::Polls(by, polls)),
        1 => distance().prop_map(Op::PollAll),
        1 => distance().prop_map(Op::PollInThePast),
    ]
}

/// A pending timer. These fire in their sorted order, unless they were set for the past.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Expected {
    at: u64,
    /// How many timers had been set before it.
    order: usize,
    in_the_past: bool,
}

#[derive(Default)]
struct Pair {
    wheel: Wheel<usize>,
    model: BTreeMap<usize, Expected>,
    ids: Vec<TimerId>,
    now: u64,
    sets: usize,
}

impl Pair {
    fn resolve(&mut self, tick: &Tick) -> Expected {
        let at = match tick {
            Tick::Ahead(by) => by.after(self.now),
            Tick::Behind(by) => by.before(self.now),
        };
        self.sets += 1;
        Expected {
            at,
            order: self.sets,
            in_the_past: at < self.now,
        }
    }

    fn fired(&mut self, n: usize, now: u64) {
        let timer = self.model.remove(&n).expect("a timer fires once");
        assert!(timer.at <= now, "fired early");
        let is_first = self.model.values().all(|other| *other > timer);
        assert!(timer.in_the_past || is_first, "fired out of order");
    }

    fn poll(&mut self, now: u64, most: usize) {
        for _ in 0..most {
            let Some(n) = self.wheel.poll(now) else {
                assert!(self.model.values().all(|it| it.at > now), "left behind");
                assert!(self.wheel.next_deadline().is_none_or(|next| next > now));
                return;
            };
            self.fired(n, now);
        }
    }

    fn apply(&mut self, op: &Op) {
        match op {
            Op::Insert(tick) => {
                let (n, timer) = (self.ids.len(), self.resolve(tick));
                self.ids.push(self.wheel.insert(timer.at, n));
                self.model.insert(n, timer);
            }
            Op::Reschedule(..) | Op::Remove(_) if self.ids.is_empty() => {}
            Op::Reschedule(n, tick) => {
                let (n, timer) = (n % self.ids.len(), self.resolve(tick));
                let pending = self.model.get_mut(&n).map(|old| *old = timer).is_some();
                assert_eq!(self.wheel.reschedule(self.ids[n], timer.at), pending);
            }
            Op::Remove(n) => {
                let n = n % self.ids.len();
                let expected = self.model.remove(&n).map(|_| n);
                assert_eq!(self.wheel.remove(self.ids[n]), expected);
            }
            Op::Steps(by, steps) => {
                self.now = by.after(self.now);
                for _ in 0..*steps {
                    if let Step::Fired(id, n) = self.wheel.step(self.now) {
                        assert_eq!(id, self.ids[n]);
                        self.fired(n, self.now);
                    }
                }
            }
            Op::Polls(by, polls) => {
                self.now = by.after(self.now);
                self.poll(self.now, *polls);
            }
            Op::PollAll(by) => {
                self.now = by.after(self.now);
                self.poll(self.now, usize::MAX);
            }
            Op::PollInThePast(by) => self.poll(by.before(self.now), usize::MAX),
        }
        assert_eq!(self.wheel.len(), self.model.len());
        assert_eq!(self.wheel.is_empty(), self.model.is_empty());
        let earliest = self.model.values().map(|it| it.at).min();
        assert_eq!(self.wheel.next_deadline().is_some(), earliest.is_some());
        assert!(self.wheel.next_deadline() <= earliest, "a timer is hidden");
    }

    fn audit(&mut self) {
        for (n, &id) in self.ids.iter().enumerate() {
            let expected = self.model.get(&n).map(|it| (it.at, &n));
            assert_eq!(self.wheel.get(id), expected);
            let named = self.wheel.id_at(id.index()) == Some(id);
            assert_eq!(named, expected.is_some());
            assert_eq!(self.wheel.get_mut(id).is_some(), expected.is_some());
        }
        self.poll(u64::MAX, usize::MAX);
        assert!(self.wheel.is_empty());
    }
}

/// More timers than a wheel keeps in its one sorted list.
const CROWD: usize = 40;

/// A wheel that uses its levels however few timers it is given, as one timer stays from a crowd.
fn with_levels<T: Default>() -> Wheel<T> {
    let mut wheel = Wheel::new();
    let crowd = [(); CROWD].map(|()| wheel.insert(u64::MAX, T::default()));
    crowd[1..].iter().for_each(|&id| _ = wheel.remove(id));
    wheel
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn the_wheel_agrees_with_a_sorted_map(
        first in prop::collection::vec(distance(), 0..3 * CROWD),
        ops in prop::collection::vec(op(), 0..150),
    ) {
        let mut pair = Pair::default();
        first.into_iter().for_each(|by| pair.apply(&Op::Insert(Tick::Ahead(by))));
        ops.iter().for_each(|op| pair.apply(op));
        pair.audit();
    }
}

#[test]
fn a_timer_on_the_first_tick_of_a_slot_does_not_hide_the_rest() {
    for start in [64, 128, 4_096, 8_192, 1 << 40] {
        let mut wheel = with_levels();
        wheel.insert(start, "first");
        wheel.insert(start + 6, "second");
        assert_eq!(wheel.poll(start), Some("first"));
        wheel.insert(start + 56, "third");
        assert!(wheel.next_deadline() <= Some(start + 6));
        assert_eq!(wheel.poll(start + 55), Some("second"));
    }
}

/// Follows `next_deadline` as a driver does, with time for only so many steps in each tick.
#[test]
fn a_full_slot_is_sorted_ahead_of_time_while_due_timers_go_first() {
    const TIMERS: u64 = 100_000;
    const STEPS_PER_TICK: usize = 16;
    let mut wheel = Wheel::new();
    // Two slots of level 3, so that one is sorted while the timers of the other fire.
    for at in (0..TIMERS).map(|n| (5 << 18) + n * 7_919 % TIMERS * 5) {
        wheel.insert(at, at);
    }
    let mut now = 0;
    while let Some(next) = wheel.next_deadline() {
        now = next.max(now + 1);
        for _ in 0..STEPS_PER_TICK {
            match wheel.step(now) {
                Step::Fired(_, at) => assert_eq!(now, at, "fired late"),
                Step::Moved => {}
                Step::Idle => break,
            }
        }
    }
}

#[test]
fn a_dead_id_never_touches_a_later_timer() {
    let mut wheel = Wheel::new();
    let dead = wheel.insert(1, "first");
    assert_eq!(wheel.poll(1), Some("first"));
    let later = wheel.insert(5, "second");
    assert_eq!(later.index(), dead.index());

    assert!(!wheel.reschedule(dead, 99));
    assert_eq!(wheel.remove(dead), None);
    assert_eq!(wheel.poll(5), Some("second"));
}

#[test]
fn timers_of_one_tick_fire_in_the_order_they_were_set() {
    for (tick, timers) in [(3, 5), (3, CROWD), (4_096, CROWD), (70_001, CROWD)] {
        let mut wheel = Wheel::new();
        wheel.insert(tick + 1, 99);
        (0..timers).for_each(|n| _ = wheel.insert(tick, n));
        assert!(std::iter::from_fn(|| wheel.poll(tick)).eq(0..timers));
    }
}

#[test]
fn a_wheel_of_few_timers_is_small_and_asks_for_no_early_poll() {
    let mut wheel = Wheel::new();
    let ticks = (0..16).map(|n| 3 << (4 * n));
    let set = || ticks.clone().rev().for_each(|at| _ = wheel.insert(at, at));
    assert!(allocation_counter::measure(set).bytes_current < 1_000);
    for at in ticks {
        assert_eq!(
            (wheel.next_deadline(), wheel.poll(at)),
            (Some(at), Some(at))
        );
    }
}

#[test]
fn a_jump_costs_only_the_timers_that_fire() {
    let mut wheel = with_levels();
    wheel.insert(u64::MAX - 1, "last but one");
    let steps = std::iter::repeat_with(|| wheel.step(u64::MAX))
        .take_while(|step| *step != Step::Idle)
        .count();
    assert!(steps <= 2 * 11, "{steps} steps");
    assert!(wheel.is_empty());
}

#[test]
fn debug_output_tells_how_many_timers_are_pending() {
    let mut wheel = Wheel::new();
    wheel.insert(5, ());
    assert!(format!("{wheel:?}").contains("len: 1"));
    let (timers, _expired) = TimingWheel::new(Duration::from_secs(1)).unwrap();
    timers.set_timer(1, (), Duration::MAX).unwrap();
    assert!(format!("{timers:?}").contains("pending: Some(1)"));
}
