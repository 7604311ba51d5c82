use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use timing_wheel::{Step, TimerId, TimingWheel, Wheel};

#[derive(Clone, Debug)]
enum Op {
    Insert(Tick),
    Reschedule(usize, Tick),
    Remove(usize),
    /// Moves time, then takes this many steps, which may leave a cascade half done.
    Steps(u64, usize),
    PollAll(u64),
    PollInThePast(u64),
}

#[derive(Clone, Debug)]
enum Tick {
    Ahead(u64),
    Behind(u64),
}

/// Distances of every magnitude, so that every level is used.
fn distance() -> impl Strategy<Value = u64> {
    prop_oneof![
        4 => 0..200u64,
        4 => 0..300_000u64,
        1 => (any::<u64>(), 0..64u32).prop_map(|(bits, shift)| bits >> shift),
    ]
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
        1 => distance().prop_map(Op::PollAll),
        1 => distance().prop_map(Op::PollInThePast),
    ]
}

#[derive(Default)]
struct Pair {
    wheel: Wheel<usize>,
    /// Each pending timer's tick, and whether it was set for the past.
    model: BTreeMap<usize, (u64, bool)>,
    ids: Vec<TimerId>,
    now: u64,
}

impl Pair {
    fn resolve(&self, tick: &Tick) -> (u64, bool) {
        match tick {
            Tick::Ahead(by) => (self.now.saturating_add(*by), false),
            Tick::Behind(by) => (self.now.saturating_sub(*by), true),
        }
    }

    fn fired(&mut self, n: usize, now: u64) {
        let (at, late) = self.model.remove(&n).expect("a timer fires once");
        assert!(at <= now, "fired early");
        assert!(late || self.model.values().all(|&(other, _)| other >= at));
    }

    fn poll_all(&mut self, now: u64) {
        while let Some(n) = self.wheel.poll(now) {
            self.fired(n, now);
        }
        assert!(self.model.values().all(|&(at, _)| at > now), "left behind");
        assert!(self.wheel.next_deadline().is_none_or(|next| next > now));
    }

    fn apply(&mut self, op: &Op) {
        match op {
            Op::Insert(tick) => {
                let (n, tick) = (self.ids.len(), self.resolve(tick));
                self.ids.push(self.wheel.insert(tick.0, n));
                self.model.insert(n, tick);
            }
            Op::Reschedule(..) | Op::Remove(_) if self.ids.is_empty() => {}
            Op::Reschedule(n, tick) => {
                let (n, tick) = (n % self.ids.len(), self.resolve(tick));
                let pending = self.model.get_mut(&n).map(|old| *old = tick).is_some();
                assert_eq!(self.wheel.reschedule(self.ids[n], tick.0), pending);
            }
            Op::Remove(n) => {
                let n = n % self.ids.len();
                let expected = self.model.remove(&n).map(|_| n);
                assert_eq!(self.wheel.remove(self.ids[n]), expected);
            }
            Op::Steps(by, steps) => {
                self.now = self.now.saturating_add(*by);
                for _ in 0..*steps {
                    if let Step::Fired(id, n) = self.wheel.step(self.now) {
                        assert_eq!(id, self.ids[n]);
                        self.fired(n, self.now);
                    }
                }
            }
            Op::PollAll(by) => {
                self.now = self.now.saturating_add(*by);
                self.poll_all(self.now);
            }
            Op::PollInThePast(by) => self.poll_all(self.now.saturating_sub(*by)),
        }
        assert_eq!(self.wheel.len(), self.model.len());
        assert_eq!(self.wheel.is_empty(), self.model.is_empty());
        let earliest = self.model.values().map(|&(at, _)| at).min();
        assert_eq!(self.wheel.next_deadline().is_some(), earliest.is_some());
        assert!(self.wheel.next_deadline() <= earliest);
    }

    fn audit(&mut self) {
        for (n, &id) in self.ids.iter().enumerate() {
            let expected = self.model.get(&n).map(|&(at, _)| (at, &n));
            assert_eq!(self.wheel.get(id), expected);
            let named = self.wheel.id_at(id.index()) == Some(id);
            assert_eq!(named, expected.is_some());
            assert_eq!(self.wheel.get_mut(id).is_some(), expected.is_some());
        }
        self.poll_all(u64::MAX);
        assert!(self.wheel.is_empty());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_wheel_agrees_with_a_sorted_map(ops in prop::collection::vec(op(), 0..150)) {
        let mut pair = Pair::default();
        ops.iter().for_each(|op| pair.apply(op));
        pair.audit();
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
    for tick in [3, 4_096, 70_001] {
        let mut wheel = Wheel::new();
        wheel.insert(tick + 1, 99);
        (0..5).for_each(|n| _ = wheel.insert(tick, n));
        let fired: Vec<_> = std::iter::from_fn(|| wheel.poll(tick)).collect();
        assert_eq!(fired, [0, 1, 2, 3, 4]);
    }
}

#[test]
fn a_jump_costs_only_the_timers_that_fire() {
    let mut wheel = Wheel::new();
    wheel.insert(u64::MAX, "last");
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
