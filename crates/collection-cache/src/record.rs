//! Writing what happens to a sample of a cache's keys as CSV, for `replay`. `docs/replay.md` gives the columns.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{mem, panic};

use parking_lot::Mutex;
use slab::Slab;
use timing_wheel::Clock;

use crate::curve::{Event, SampleId, Subject};
use crate::hash::Tag;

const HEADER: &[u8] = b"time,operation,key,weight,fetch_time,ttl,one_key_in,hit_ratio\n";
/// Rows beyond this many are dropped until the writer has caught up.
const MOST_QUEUED: usize = 1 << 16;
/// The writer looks for rows this often, so that no caller has to wake it.
const PAUSE: Duration = Duration::from_millis(10);
const SECOND: u64 = 1_000_000_000;

/// The time, the operation, the key, and its value's weight and fetch time. Those are zero if they are not known.
type Row = (u64, &'static str, Option<SampleId>, (u64, u64));

/// The rows that wait for one recording's writer.
#[derive(Default)]
struct Queue {
    /// Keys whose tag is at most this are recorded.
    threshold: u32,
    rows: Vec<Row>,
    dropped: u64,
}

/// A writer's place among the queues, which it leaves when this is dropped.
struct Tap(Arc<Mutex<Slab<Queue>>>, usize);

impl Drop for Tap {
    fn drop(&mut self) {
        self.0.lock().remove(self.1);
    }
}

/// A cache's recordings.
#[derive(Default)]
pub(crate) struct Recorder {
    /// The highest of the queues' thresholds.
    threshold: AtomicU32,
    queues: Arc<Mutex<Slab<Queue>>>,
}

impl Recorder {
    #[inline]
    pub(crate) fn samples(&self, tag: Tag) -> bool {
        tag.bits() <= self.threshold.load(Relaxed)
    }

    pub(crate) fn note(&self, time: u64, key: SampleId, event: Event) {
        let (operation, meta) = match event {
            Event::Hit(meta) => ("hit", meta),
            Event::Miss => ("miss", None),
            Event::Write(meta) => ("insert", Some(meta)),
            Event::Removal => ("remove", None),
            Event::ReadByWrite(_) | Event::NewDeadline(_) => return,
        };
        let value = meta.map_or((0, 0), |it| (it.price.weight, it.fetch_nanos));
        self.send((time, operation, Some(key), value));
    }

    pub(crate) fn note_clear(&self, time: u64) {
        self.send((time, "clear", None, (0, 0)));
    }

    fn send(&self, row: Row) {
        let (mut queues, mut highest) = (self.queues.lock(), 0);
        for (_, queue) in queues.iter_mut() {
            highest = highest.max(queue.threshold);
            match row.2 {
                Some(key) if key.tag.bits() > queue.threshold => {}
                _ if queue.rows.len() == MOST_QUEUED => queue.dropped += 1,
                _ => queue.rows.push(row),
            }
        }
        // A recording has ended.
        if highest != self.threshold.load(Relaxed) {
            self.threshold.store(highest, Relaxed);
        }
    }

    pub(crate) fn start(&self, out: impl Write + Send + 'static, columns: Columns) -> Recording {
        let ((stop, stopped), threshold) = (mpsc::channel(), u32::MAX / columns.one_key_in);
        let mut queues = self.queues.lock();
        let place = queues.insert(Queue::default());
        queues[place].threshold = threshold;
        self.threshold.fetch_max(threshold, Relaxed);
        drop(queues);
        let tap = Tap(self.queues.clone(), place);
        let thread = thread::Builder::new().name("cache-recording".into());
        let writer = thread.spawn(move || columns.write(out, &tap, &stopped));
        Recording { stop, writer }
    }
}

/// What a recording says of the whole cache.
pub(crate) struct Columns {
    pub(crate) cache: Weak<dyn Subject + Send + Sync>,
    /// The time at which it began, and the cache's hits and misses until then.
    pub(crate) began: u64,
    pub(crate) before: (u64, u64),
    /// This is `None` if the options give values different lifetimes.
    pub(crate) ttl: Option<u64>,
    pub(crate) has_weights: bool,
    pub(crate) one_key_in: u32,
}

impl Columns {
    /// Writes rows until the sender of `stop` is dropped.
    fn write(&self, mut out: impl Write, tap: &Tap, stop: &Receiver<()>) -> io::Result<Recorded> {
        let (Tap(queues, place), before) = (tap, self.before);
        let mut ttl = Vec::new();
        match self.ttl {
            None => ttl.extend(b"varies,"),
            Some(nanos) => put_seconds(&mut ttl, Some(nanos).filter(|&it| it != Clock::NEVER)),
        }
        let (salt, mut text) = (RandomState::new(), HEADER.to_vec());
        let (mut rows, mut events, mut pause) = (Vec::new(), 0, PAUSE);
        loop {
            let is_last = stop.recv_timeout(pause) != Err(RecvTimeoutError::Timeout);
            let mut all = queues.lock();
            mem::swap(&mut all[*place].rows, &mut rows);
            if is_last {
                all[*place].threshold = 0;
            }
            drop(all);
            let is_behind = rows.len() > MOST_QUEUED / 8;
            pause = if is_behind { Duration::ZERO } else { PAUSE };
            events += rows.len() as u64;
            let ratio = self.cache.upgrade().map(|it| it.lookups()).map(|now| {
                let (hits, misses) = (now.0 - before.0, now.1 - before.1);
                format!("{:.6}", hits as f64 / (hits + misses).max(1) as f64)
            });
            let rest = format!("{},{}\n", self.one_key_in, ratio.unwrap_or_default());
            for (time, operation, key, (weight, nanos)) in rows.drain(..) {
                let weight = if self.has_weights { weight } else { 0 };
                put_seconds(&mut text, Some(time.saturating_sub(self.began)));
                text.extend(operation.bytes().chain(*b","));
                put_number(&mut text, key.map(|it| salt.hash_one(it)));
                put_number(&mut text, (weight > 0).then_some(weight));
                put_seconds(&mut text, (nanos > 0).then_some(nanos));
                text.extend(&ttl);
                text.extend(rest.as_bytes());
            }
            out.write_all(&text)?;
            text.clear();
            if is_last {
                let dropped = queues.lock()[*place].dropped;
                return out.flush().map(|()| Recorded { events, dropped });
            }
        }
    }
}

/// Appends a cell, which may be empty. It avoids `write!`, as the writer may share a core with the cache's callers.
fn put_number(text: &mut Vec<u8>, number: Option<u64>) {
    number.inspect(|&it| text.extend(itoa::Buffer::new().format(it).as_bytes()));
    text.push(b',');
}

fn put_seconds(text: &mut Vec<u8>, nanos: Option<u64>) {
    if let Some(nanos) = nanos {
        let mut digits = itoa::Buffer::new();
        text.extend(digits.format(nanos / SECOND).as_bytes());
        text.push(b'.');
        // The added second keeps the fraction's leading zeros.
        text.extend(&digits.format(SECOND + nanos % SECOND).as_bytes()[1..]);
    }
    text.push(b',');
}

/// A recording that is under way, from [`Cache::record`](crate::Cache::record). Dropping it ends it, and waits for nothing.
#[derive(Debug)]
#[must_use = "dropping a recording ends it"]
pub struct Recording {
    stop: Sender<()>,
    writer: io::Result<JoinHandle<io::Result<Recorded>>>,
}

/// What a [`Recording`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recorded {
    /// The events that were written.
    pub events: u64,
    /// The events that the writer could not keep up with. If they are many, record fewer keys.
    pub dropped: u64,
}

impl Recording {
    /// Ends the recording, and blocks until the rest of it is written and flushed.
    ///
    /// # Errors
    ///
    /// The writer's first error, which has ended the recording, or the system's if it refused a thread.
    pub fn finish(self) -> io::Result<Recorded> {
        drop(self.stop);
        (self.writer?.join()).unwrap_or_else(|payload| panic::resume_unwind(payload))
    }
}
