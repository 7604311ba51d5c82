//! The one thread that rings every alarm of the system clock.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::agenda::{Agenda, Work, run_due};
use crate::system_time;

/// Rounds are at least this far apart, so dense timers are served in batches rather than by a
/// thread that never sleeps.
const ROUND: u64 = 1_000_000;

static AGENDA: Mutex<Agenda> = Mutex::new(Agenda::new());
static CHANGED: Condvar = Condvar::new();
/// Read and written under `AGENDA`'s lock.
static RUNNING: AtomicBool = AtomicBool::new(false);

pub(crate) fn add(work: Work) -> u64 {
    let mut agenda = AGENDA.lock();
    if !RUNNING.load(Relaxed) {
        thread::Builder::new()
            .name("timing-wheel".into())
            .spawn(drive)
            .expect("the system refused to start the timing-wheel thread");
        RUNNING.store(true, Relaxed);
    }
    agenda.add(work)
}

pub(crate) fn ring_by(id: u64, at: u64) {
    if AGENDA.lock().ring_by(id, at) {
        CHANGED.notify_one();
    }
}

pub(crate) fn remove(id: u64) -> Option<Work> {
    let mut agenda = AGENDA.lock();
    let work = agenda.remove(id);
    if agenda.is_empty() {
        CHANGED.notify_one();
    }
    work
}

fn drive() {
    loop {
        let round = system_time::precise();
        run_due(&AGENDA, round);
        if !wait_for_work(round) {
            return;
        }
    }
}

/// Sleeps until the round after the one begun at `round`. Returns `false` once no alarm is left.
fn wait_for_work(round: u64) -> bool {
    let mut agenda = AGENDA.lock();
    while !agenda.is_empty() {
        let wake = match agenda.next() {
            Some(unfinished) if unfinished <= round => return true,
            Some(next) => next.max(round + ROUND),
            None => u64::MAX,
        };
        match wake.saturating_sub(system_time::precise()) {
            0 => return true,
            left => CHANGED.wait_for(&mut agenda, Duration::from_nanos(left)),
        };
    }
    RUNNING.store(false, Relaxed);
    false
}
