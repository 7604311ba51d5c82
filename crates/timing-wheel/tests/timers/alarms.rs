use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use timing_wheel::{Clock, ManualClock};

use crate::PATIENCE;

#[test]
fn an_alarm_rings_at_the_earliest_time_asked_for_and_again_when_it_says() {
    let manual = ManualClock::new();
    let (ring, rung) = mpsc::channel();
    let alarm = Clock::from(manual.clone()).alarm(move |now| {
        ring.send(now).unwrap();
        Some(now + 10)
    });
    [7, 3, 5].into_iter().for_each(|at| alarm.ring_by(at));
    (0..15).for_each(|_| manual.advance(Duration::from_nanos(1)));
    drop(alarm);
    manual.advance(Duration::from_secs(1));
    assert_eq!(rung.try_iter().collect::<Vec<_>>(), [3, 13]);
}

#[test]
fn a_panicking_alarm_leaves_the_driver_running() {
    let (ring, rung) = mpsc::channel();
    let panicked = AtomicBool::new(false);
    let alarm = Clock::system().alarm(move |_| {
        assert!(panicked.swap(true, SeqCst), "the first run panics");
        ring.send("again").unwrap();
        None
    });
    alarm.ring_by(0);
    assert_eq!(rung.recv_timeout(PATIENCE), Ok("again"));
}

#[test]
fn a_busy_alarm_takes_turns_with_the_others() {
    let busy = Clock::system().alarm(Some);
    busy.ring_by(0);
    let (ring, rung) = mpsc::channel();
    let other = Clock::system().alarm(move |_| ring.send("turn").ok().and(None));
    other.ring_by(Clock::system().after(Duration::from_millis(2)));
    assert_eq!(rung.recv_timeout(PATIENCE), Ok("turn"));
}

#[test]
fn has_reached_is_exact_although_the_recent_time_lags() {
    let clock = Clock::system();
    for _ in 0..10_000 {
        assert!(clock.recent() <= clock.now());
        assert!(clock.has_reached(clock.now()));
    }
    assert!(!clock.has_reached(clock.after(PATIENCE)));
    assert!(!clock.has_reached(clock.after(Duration::MAX)));
}

#[test]
fn many_alarms_ring_in_the_order_of_their_times_even_if_those_have_passed() {
    let manual = ManualClock::new();
    manual.advance(Duration::from_nanos(500));
    let (ring, rung) = mpsc::channel();
    let set = |n: u64| {
        let (ring, at) = (ring.clone(), n * 37 % 100 * 10);
        let alarm = Clock::from(manual.clone()).alarm(move |_| ring.send(at).ok().and(None));
        alarm.ring_by(at);
        alarm
    };
    let _alarms = Vec::from_iter((0..100).map(set));
    (0..5).for_each(|_| manual.advance(Duration::from_nanos(100)));
    assert!(rung.try_iter().eq((0..100).map(|n| n * 10)));
}
