//! Runs every operation of the in-process cache at once, for a set time, and checks its promises.
//!
//! The run is a series of rounds over the same caches. In a round, threads and tasks pick [`ops`]
//! and [`takes`] at random, and each [`value`] that comes back is held against its key's
//! [`history`]. Between rounds the traffic stops for an [`audit`].
//!
//! No check depends on the machine's speed: each compares what had finished before a call with what
//! that call returned.

#![forbid(unsafe_code)]

mod audit;
mod history;
mod ops;
mod subject;
mod takes;
mod value;
mod watch;

use std::alloc::System;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use cap::Cap;
use clap::{Parser, value_parser};
use fastrand::Rng;
use tokio::runtime::Runtime;

use crate::audit::Memory;
use crate::subject::Subject;

#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

const THREADS: usize = 8;
const TASKS: usize = 8;
const ROUND: Duration = Duration::from_millis(500);
/// The steps between a worker's looks at the time. So a round has this many however slow it is.
const STRIDE: usize = 256;
const PROGRESS_EVERY: Duration = Duration::from_secs(10);

/// Mixes every operation on threads and tasks, and fails at the first broken promise.
#[derive(Parser)]
#[command(name = "soak")]
struct Options {
    /// How long to run
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
    /// Fixes each worker's choices, though not how the workers interleave [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// The seconds without progress that count as a hang
    #[arg(long, default_value_t = 120, value_parser = value_parser!(u32).range(1..))]
    patience: u32,
}

fn main() -> std::io::Result<()> {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..));
    let length = Duration::from_secs(options.seconds.into());
    println!("seed {seed}: {THREADS} threads and {TASKS} tasks for {length:?}");
    watch::start(Duration::from_secs(options.patience.into()));

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(4)
        .enable_time()
        .build()?;
    let subjects = Subject::all();
    let mut memory = Memory::new(HEAP.allocated(), &subjects);
    let mut rng = Rng::with_seed(seed);
    let (start, mut next_progress) = (Instant::now(), PROGRESS_EVERY);

    while start.elapsed() < length {
        round(&runtime, &subjects, &mut rng);
        subjects.iter().for_each(|it| audit::at_rest(it, &mut rng));
        let (elapsed, heap) = (start.elapsed(), HEAP.allocated());
        memory.check(heap, elapsed.div_duration_f64(length));
        if elapsed >= next_progress {
            next_progress += PROGRESS_EVERY;
            let (seconds, steps, heap) = (elapsed.as_secs(), watch::steps(), heap >> 10);
            println!("{seconds:>5} s {steps:>12} steps, heap {heap} KiB");
        }
    }

    let table = audit::table(&subjects);
    subjects.into_iter().for_each(audit::dispose);
    println!("\n{table}\n{memory}");
    let (steps, seconds) = (watch::steps(), start.elapsed().as_secs());
    println!("passed: {steps} steps in {seconds} s");
    Ok(())
}

/// Runs the workers for a while, and returns once they and all that they started have finished.
fn round(runtime: &Runtime, subjects: &[Arc<Subject>], rng: &mut Rng) {
    let end = Instant::now() + ROUND;
    for _ in 0..TASKS {
        runtime.spawn(task(subjects.to_vec(), rng.fork(), end));
    }
    watch::waiting_for("a thread's call to return".to_owned());
    thread::scope(|scope| {
        for _ in 0..THREADS {
            let rng = rng.fork();
            scope.spawn(move || worker(subjects, rng, end));
        }
    });
    watch::until(|| match runtime.metrics().num_alive_tasks() {
        0 => Ok(()),
        alive => Err(format!("{alive} tasks to finish")),
    });
}

fn worker(subjects: &[Arc<Subject>], mut rng: Rng, end: Instant) {
    loop {
        let subject = &subjects[rng.usize(..subjects.len())];
        for _ in 0..STRIDE {
            match rng.u8(..3) {
                0 => takes::blocking(subject, &mut rng),
                _ => ops::any(subject, &mut rng),
            }
        }
        watch::count_steps(STRIDE);
        if Instant::now() >= end {
            return;
        }
    }
}

async fn task(subjects: Vec<Arc<Subject>>, mut rng: Rng, end: Instant) {
    loop {
        let subject = &subjects[rng.usize(..subjects.len())];
        for _ in 0..STRIDE {
            match rng.bool() {
                true => takes::awaited(subject, &mut rng).await,
                false => ops::any(subject, &mut rng),
            }
        }
        watch::count_steps(STRIDE);
        if Instant::now() >= end {
            return;
        }
    }
}
