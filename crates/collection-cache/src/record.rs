//! Writing what happens to a sample of a cache's keys as CSV, for `replay`. `docs/replay.md` gives the columns.

use std::fmt::{self, Display};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::panic;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender, TrySendError};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use timing_wheel::Clock;

use crate::curve::{Event, Life, SampleId, Subject};
use crate::hash::Tag;

const HEADER: &[u8] = b"time,operation,key,weight,fetch_time,ttl,one_key_in,hit_ratio\n";
/// Rows beyond this many are dropped until the writer has caught up.
const MOST_QUEUED: usize = 1 << 16;
/// The writer looks for rows this often, so that no caller has to wake it.
const PAUSE: Duration = Duration::from_millis(10);

/// The time, the operation, the key and its value.
type Row = (u64, &'static str, Option<SampleId>, Option<Life>);

/// One recording's end of its queue.
struct Tap {
    /// Keys whose tag is at most this are recorded.
    threshold: u32,
    rows: SyncSender<Row>,
    dropped: Arc<AtomicU64>,
}

/// A cache's recordings.
#[derive(Default)]
pub(crate) struct Recorder {
    /// The highest of the taps' thresholds.
    threshold: AtomicU32,
    taps: Mutex<Vec<Tap>>,
}

impl Recorder {
    #[inline]
    pub(crate) fn samples(&self, tag: Tag) -> bool {
        tag.bits() <= self.threshold.load(Relaxed)
    }

    pub(crate) fn note(&self, time: u64, key: SampleId, event: Event) {
        match event {
            Event::Hit(life) => self.send((time, "hit", Some(key), life)),
            Event::Miss => self.send((time, "miss", Some(key), None)),
            Event::Write(life) => self.send((time, "insert", Some(key), Some(life))),
            Event::Removal => self.send((time, "remove", Some(key), None)),
            Event::ReadByWrite(_) | Event::NewDeadline(_) => {}
        }
    }

    pub(crate) fn note_clear(&self, time: u64) {
        self.send((time, "clear", None, None));
    }

    /// This also forgets the recordings that have ended.
    fn send(&self, row: Row) {
        let mut taps = self.taps.lock();
        if taps.extract_if(.., |tap| !tap.send(row)).count() > 0 {
            let highest = taps.iter().map(|it| it.threshold).max();
            self.threshold.store(highest.unwrap_or(0), Relaxed);
        }
    }

    pub(crate) fn start(&self, out: impl Write + Send + 'static, columns: Columns) -> Recording {
        let ((rows, queue), (stop, stopped)) = (mpsc::sync_channel(MOST_QUEUED), mpsc::channel());
        let (threshold, dropped) = (u32::MAX / columns.one_key_in, Arc::default());
        let began = (columns.clock.now(), columns.lookups().unwrap_or_default());
        let mut taps = self.taps.lock();
        taps.push(Tap {
            threshold,
            rows,
            dropped: Arc::clone(&dropped),
        });
        self.threshold.fetch_max(threshold, Relaxed);
        drop(taps);
        let thread = thread::Builder::new().name("cache-recording".into());
        let writer = thread.spawn(move || columns.write(out, began, &queue, &stopped));
        Recording {
            stop,
            writer,
            dropped,
        }
    }
}

impl Tap {
    /// Returns whether the recording goes on.
    fn send(&self, row: Row) -> bool {
        if row.2.is_none_or(|key| key.tag() <= self.threshold) {
            match self.rows.try_send(row) {
                Ok(()) => {}
                Err(TrySendError::Full(_)) => _ = self.dropped.fetch_add(1, Relaxed),
                Err(TrySendError::Disconnected(_)) => return false,
            }
        }
        true
    }
}

/// What a recording says of the whole cache.
pub(crate) struct Columns {
    pub(crate) cache: Weak<dyn Subject + Send + Sync>,
    pub(crate) clock: Clock,
    /// This is `None` if the options give values different lifetimes.
    pub(crate) ttl: Option<u64>,
    pub(crate) has_weights: bool,
    pub(crate) one_key_in: u32,
}

impl Columns {
    fn lookups(&self) -> Option<(u64, u64)> {
        Some(self.cache.upgrade()?.lookups())
    }

    /// Writes rows until it is `stopped`, and returns their number. It `began` at that time, with those hits and misses.
    fn write(
        &self,
        mut out: impl Write,
        (began, before): (u64, (u64, u64)),
        queue: &Receiver<Row>,
        stopped: &Receiver<()>,
    ) -> io::Result<u64> {
        let ttl = match self.ttl {
            None => "varies".to_owned(),
            Some(Clock::NEVER) => String::new(),
            Some(nanos) => Seconds(nanos).to_string(),
        };
        let (salt, mut text, mut rows, mut written) =
            (RandomState::new(), HEADER.to_vec(), Vec::new(), 0);
        loop {
            let pause = if rows.len() > MOST_QUEUED / 8 {
                Duration::ZERO
            } else {
                PAUSE
            };
            let is_last = stopped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout);
            rows = Vec::from_iter(queue.try_iter().take(MOST_QUEUED));
            let since = self.lookups().map(|it| (it.0 - before.0, it.1 - before.1));
            let ratio = since.map(|(hits, misses)| {
                format!("{:.6}", hits as f64 / (hits + misses).max(1) as f64)
            });
            let rest = format!("{ttl},{},{}", self.one_key_in, ratio.unwrap_or_default());
            for &(time, operation, key, life) in &rows {
                let time = Seconds(time.saturating_sub(began));
                let key = Optional(key.map(|it| salt.hash_one(it)));
                let weight = Optional(life.filter(|_| self.has_weights).map(|it| it.weight));
                let fetch = Optional(life.map(|it| Seconds(it.fetch_nanos)).filter(|it| it.0 > 0));
                writeln!(text, "{time},{operation},{key},{weight},{fetch},{rest}")?;
            }
            out.write_all(&text)?;
            text.clear();
            written += rows.len() as u64;
            if is_last {
                return out.flush().map(|()| written);
            }
        }
    }
}

/// A cell that may be empty.
struct Optional<T>(Option<T>);

impl<T: Display> Display for Optional<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|it| it.fmt(f))
    }
}

/// Nanoseconds, shown as seconds. A float would take several times as long.
struct Seconds(u64);

impl Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = Duration::from_nanos(self.0);
        write!(f, "{}.{:09}", time.as_secs(), time.subsec_nanos())
    }
}

/// A recording that is under way, from [`Cache::record`](crate::Cache::record). Dropping it ends it, and waits for nothing.
#[derive(Debug)]
#[must_use = "dropping a recording ends it"]
pub struct Recording {
    stop: Sender<()>,
    writer: io::Result<JoinHandle<io::Result<u64>>>,
    dropped: Arc<AtomicU64>,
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
        let events =
            (self.writer?.join()).unwrap_or_else(|payload| panic::resume_unwind(payload))?;
        let dropped = self.dropped.load(Relaxed);
        Ok(Recorded { events, dropped })
    }
}
