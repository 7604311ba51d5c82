//! Ending the run: on a broken promise, a panic that was not planned, or a hang.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{panic, process, thread};

const TICK: Duration = Duration::from_millis(100);

static STEPS: AtomicUsize = AtomicUsize::new(0);
static AWAITED: Mutex<String> = Mutex::new(String::new());

/// From here on any `assert!` ends the process, even where the cache or tokio would catch its panic.
pub fn start(patience: Duration) {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
    thread::spawn(move || {
        // Counted in this thread's own ticks, so that a suspended process is not taken for a hung one.
        let (mut seen, mut stalled) = (steps(), Duration::ZERO);
        while stalled < patience {
            thread::sleep(TICK);
            stalled += TICK;
            if steps() != seen {
                (seen, stalled) = (steps(), Duration::ZERO);
            }
        }
        panic!("waited {patience:?} for {}", AWAITED.lock().unwrap());
    });
}

/// A panic that is part of the test. It passes by the hook.
pub fn planned_panic() -> ! {
    panic::resume_unwind(Box::new(()))
}

/// Runs code that may make a [`planned_panic`].
pub fn survive<T>(code: impl FnOnce() -> T) -> Option<T> {
    panic::catch_unwind(panic::AssertUnwindSafe(code)).ok()
}

pub fn count_steps(steps: usize) {
    STEPS.fetch_add(steps, Relaxed);
}

pub fn steps() -> usize {
    STEPS.load(Relaxed)
}

/// Says what to blame if the run hangs now.
pub fn waiting_for(what: String) {
    *AWAITED.lock().unwrap() = what;
}

/// Waits for a condition, whose error says what is still awaited.
pub fn until(mut condition: impl FnMut() -> Result<(), String>) {
    while let Err(awaited) = condition() {
        waiting_for(awaited);
        thread::sleep(Duration::from_millis(1));
    }
}
