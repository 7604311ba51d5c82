//! Alone in its process, because any other user of the system clock keeps the driver alive.

use std::cell::RefCell;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, ThreadId};
use std::time::Duration;

use timing_wheel::Clock;

const PATIENCE: Duration = Duration::from_secs(60);

thread_local! {
    /// Dropped, which closes their channel, when the thread that holds them ends.
    static HELD: RefCell<Vec<Sender<ThreadId>>> = const { RefCell::new(Vec::new()) };
}

#[test]
fn one_driver_serves_all_alarms_and_ends_with_the_last() {
    for _restart in 0..2 {
        let (ring, rung) = mpsc::channel();
        let alarms = [ring.clone(), ring].map(|ring| {
            Clock::system().alarm(move |_| {
                HELD.with_borrow_mut(|held| held.push(ring.clone()));
                ring.send(thread::current().id()).unwrap();
                None
            })
        });
        alarms.iter().for_each(|alarm| alarm.ring_by(0));
        let driver = rung.recv_timeout(PATIENCE).unwrap();
        assert_eq!(rung.recv_timeout(PATIENCE), Ok(driver));

        drop(alarms);
        let ended = Err(RecvTimeoutError::Disconnected);
        assert_eq!(rung.recv_timeout(PATIENCE), ended);
    }
}
