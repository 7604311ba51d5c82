//! Keyed timers, delivered over a channel.
//!
//! A timer leaves the wheel only when the channel has room for it. When the channel is full, the
//! wheel asks to be woken once it has room again, and the driver goes on to other work.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use foldhash::fast::RandomState;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::clock::{Alarm, Clock};
use crate::timer_map::TimerMap;
use crate::upkeep::offload;
use crate::wheel::Step;

const CHANNEL_CAPACITY: usize = 1024;
/// How many steps of the wheel one turn on the driver may take.
const STEPS_PER_TURN: usize = 1024;
/// This is long enough for `parking_lot` to hand a busy lock over fairly.
const LOCK_PATIENCE: Duration = Duration::from_millis(2);

/// Why a [`TimingWheel`] refused a call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The tick was zero.
    ZeroTick,
    /// The wheel has been stopped.
    Closed,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ZeroTick => {
                "`tick` is zero: give the timers' resolution, such as one millisecond"
            }
            Self::Closed => "the timing wheel has been stopped",
        })
    }
}

impl std::error::Error for Error {}

/// One timer a key, each delivered as `(key, value)` over a channel when it falls due.
///
/// A timer fires exactly once, on the first tick at or after its deadline. The channel holds 1,024
/// timers. While it is full, or if its receiver is dropped, due timers stay pending: none is lost,
/// and they can still be moved, removed or drained.
///
/// Clones share the timers, and dropping the last one [stops](Self::stop) the wheel. It needs no
/// tokio runtime. A key's `Borrow` and `Eq` run under a lock, and must not call the wheel.
///
/// A wheel made in a child of `fork` works as usual, but one that the child inherits never fires.
///
/// ```
/// use std::time::Duration;
/// use timing_wheel::{ManualClock, TimingWheel};
///
/// let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
/// let (timers, mut expired) = TimingWheel::with_clock(second, clock.clone())?;
///
/// timers.set_timer("ann".to_owned(), 1, 10 * second)?;
/// timers.set_timer("bob".to_owned(), 2, 10 * second)?;
/// timers.set_timer("cyd".to_owned(), 3, 10 * second)?;
/// assert!(timers.move_timer("ann", 3 * second)?);
/// assert_eq!(timers.remove_timer("bob")?, Some(2));
///
/// clock.advance(3 * second);
/// assert_eq!(expired.try_recv(), Ok(("ann".to_owned(), 1)));
/// assert_eq!(timers.drain()?, [("cyd".to_owned(), 3)]);
/// # Ok::<(), timing_wheel::Error>(())
/// ```
pub struct TimingWheel<K, V> {
    shared: Arc<SharedWheel<K, V>>,
}

struct SharedWheel<K, V> {
    clock: Clock,
    /// The time of tick 0.
    origin: u64,
    tick: u64,
    hasher: RandomState,
    /// This is `None` once the wheel has been stopped.
    running: Mutex<Option<Running<K, V>>>,
}

struct Running<K, V> {
    pending: TimerMap<K, V>,
    sender: Sender<(K, V)>,
    alarm: Alarm,
    /// The alarm rings by this tick. It is zero while delivery is behind.
    armed: u64,
    /// Whether the delivery has asked for a compaction that has yet to begin.
    awaits_compaction: bool,
    room: Option<Room>,
    /// Waking this starts a delivery. It is made when the channel first fills.
    resume: Option<Waker>,
}

/// A wait for room in the channel, kept only for the wake-up that it brings.
type Room = Pin<Box<dyn Future<Output = ()> + Send>>;

impl<K, V> TimingWheel<K, V>
where
    K: Hash + Eq + Send + 'static,
    V: Send + 'static,
{
    /// A wheel with a resolution of `tick`, and the receiver of its timers.
    ///
    /// An idle wheel costs nothing, however fine its tick. On the system clock a timer may come a
    /// further millisecond late, as the driver serves dense timers in batches.
    ///
    /// # Errors
    ///
    /// [`Error::ZeroTick`].
    #[doc(alias = "NewTimingWheel")]
    pub fn new(tick: Duration) -> Result<(Self, Receiver<(K, V)>), Error> {
        Self::with_clock(tick, Clock::system())
    }

    /// As [`new`](Self::new), on another clock, such as a [`ManualClock`](crate::ManualClock).
    pub fn with_clock(
        tick: Duration,
        clock: impl Into<Clock>,
    ) -> Result<(Self, Receiver<(K, V)>), Error> {
        if tick.is_zero() {
            return Err(Error::ZeroTick);
        }
        let clock = clock.into();
        let (sender, receiver) = mpsc::channel(CHANNEL_CAPACITY);
        let shared = Arc::new_cyclic(|shared| SharedWheel {
            origin: clock.now(),
            tick: Clock::nanos(tick),
            hasher: RandomState::default(),
            running: Mutex::new(Some(Running {
                pending: TimerMap::new(),
                sender,
                alarm: SharedWheel::delivery_alarm(shared.clone(), &clock),
                armed: u64::MAX,
                awaits_compaction: false,
                room: None,
                resume: None,
            })),
            clock,
        });
        Ok((Self { shared }, receiver))
    }

    /// Sets the key's timer to fire after `delay`, replacing a pending one and its value.
    ///
    /// A delay under one tick fires on the next. `Duration::MAX` never fires.
    ///
    /// # Errors
    ///
    /// [`Error::Closed`] after [`stop`](Self::stop), as for every other method that changes a timer.
    #[doc(alias = "SetTimer")]
    pub fn set_timer(&self, key: K, value: V, delay: Duration) -> Result<(), Error> {
        let hash = self.shared.hasher.hash_one(&key);
        let tick = self.shared.tick_after(delay);
        let mut running = self.shared.lock()?;
        let _replaced = running.pending.set(hash, key, value, tick);
        self.shared.arm(&mut running);
        // Unlock first: the old value's `Drop` may call the wheel.
        drop(running);
        Ok(())
    }

    /// Makes the key's timer fire `delay` from now instead. Returns whether it had one.
    #[doc(alias = "MoveTimer")]
    pub fn move_timer<Q>(&self, key: &Q, delay: Duration) -> Result<bool, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shared.hasher.hash_one(key);
        let tick = self.shared.tick_after(delay);
        let mut running = self.shared.lock()?;
        let moved = running.pending.reschedule(hash, key, tick);
        if moved {
            self.shared.arm(&mut running);
        }
        Ok(moved)
    }

    /// Cancels the key's timer and returns its value. One already in the channel is past recall.
    #[doc(alias = "RemoveTimer")]
    pub fn remove_timer<Q>(&self, key: &Q) -> Result<Option<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shared.hasher.hash_one(key);
        let mut running = self.shared.lock()?;
        let removed = running.pending.remove(hash, key);
        running.pending.compact();
        // Unlock first: the key's `Drop` may call the wheel.
        drop(running);
        Ok(removed.map(|(_, value)| value))
    }

    /// The number of pending timers. Those that are in the channel do not count, and a stopped wheel has none.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use timing_wheel::TimingWheel;
    /// let (timers, _expired) = TimingWheel::new(Duration::from_secs(1))?;
    /// timers.set_timer("ann".to_owned(), (), Duration::MAX)?;
    /// assert_eq!((timers.len(), timers.contains_key("ann"), timers.contains_key("bob")), (1, true, false));
    /// timers.stop();
    /// assert!(timers.is_empty() && !timers.contains_key("ann"));
    /// # Ok::<(), timing_wheel::Error>(())
    /// ```
    pub fn len(&self) -> usize {
        self.shared.lock().map_or(0, |it| it.pending.len())
    }

    /// Whether no timer is pending.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the key has a pending timer.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shared.hasher.hash_one(key);
        (self.shared.lock()).is_ok_and(|it| it.pending.find(hash, key).is_some())
    }

    /// Cancels every pending timer and returns them, earliest first. The wheel stays usable.
    #[doc(alias = "Drain")]
    pub fn drain(&self) -> Result<Vec<(K, V)>, Error> {
        let pending = mem::replace(&mut self.shared.lock()?.pending, TimerMap::new());
        Ok(pending.into_vec())
    }

    /// Drops the pending timers and closes the channel, whose receiver still gets what is in it.
    /// Stopping twice does no harm.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use timing_wheel::{Error, TimingWheel};
    /// let (timers, mut expired) = TimingWheel::<u32, ()>::new(Duration::from_secs(1))?;
    /// timers.stop();
    /// assert_eq!(timers.remove_timer(&1), Err(Error::Closed));
    /// assert_eq!(expired.blocking_recv(), None);
    /// # Ok::<(), Error>(())
    /// ```
    #[doc(alias = "Stop")]
    pub fn stop(&self) {
        let _dropped_unlocked = self.shared.running.lock().take();
    }
}

impl<K: Send + 'static, V: Send + 'static> SharedWheel<K, V> {
    fn lock(&self) -> Result<MappedMutexGuard<'_, Running<K, V>>, Error> {
        MutexGuard::try_map(self.running.lock(), Option::as_mut).map_err(|_| Error::Closed)
    }

    /// The first tick that is at least `delay` away and has not begun.
    fn tick_after(&self, delay: Duration) -> u64 {
        let elapsed = self.clock.now() - self.origin;
        elapsed
            .saturating_add(Clock::nanos(delay).max(1))
            .div_ceil(self.tick)
    }

    fn time_of(&self, tick: u64) -> u64 {
        tick.saturating_mul(self.tick).saturating_add(self.origin)
    }

    fn arm(&self, running: &mut Running<K, V>) {
        let tick = running.pending.next_deadline().unwrap_or(u64::MAX);
        if tick < running.armed {
            running.armed = tick;
            running.alarm.ring_by(self.time_of(tick));
        }
    }

    fn delivery_alarm(shared: Weak<Self>, clock: &Clock) -> Alarm {
        clock.alarm(move |now| {
            let shared = shared.upgrade()?;
            let next = shared.take_turn(now);
            // If the last handle has gone meanwhile, the pending timers are ours to drop.
            if let Some(last) = Arc::into_inner(shared) {
                offload(|| drop(last));
            }
            next
        })
    }

    /// Returns when to take the next turn, unless the alarm has been set.
    fn take_turn(self: &Arc<Self>, now: u64) -> Option<u64> {
        // The driver serves others, so it comes back rather than wait long for a caller.
        let mut guard = match self.clock.is_manual() {
            true => self.running.lock(),
            false => match self.running.try_lock_for(LOCK_PATIENCE) {
                Some(guard) => guard,
                None => return Some(now + 1),
            },
        };
        let running = guard.as_mut()?;
        let has_more = self.deliver(running);
        if running.pending.needs_compaction() && !mem::replace(&mut running.awaits_compaction, true)
        {
            drop(guard);
            let shared = Arc::downgrade(self);
            offload(move || _ = shared.upgrade().map(|it| it.compact()));
        }
        has_more.then_some(now)
    }

    fn compact(&self) {
        if let Ok(mut running) = self.lock() {
            running.awaits_compaction = false;
            running.pending.compact();
        }
    }

    /// Sends a turn's worth of due timers. Returns whether another turn should follow at once.
    fn deliver(self: &Arc<Self>, running: &mut Running<K, V>) -> bool {
        // This hands back the places in the channel that it has gathered.
        running.room = None;
        running.armed = 0;
        let now_tick = (self.clock.now() - self.origin) / self.tick;

        let mut steps = 0..STEPS_PER_TURN;
        while !steps.is_empty() {
            let place = match running.sender.try_reserve().map_err(is_full) {
                Ok(place) => place,
                Err(full) => {
                    let (sender, resume) = (&running.sender, &mut running.resume);
                    running.room = full.then(|| self.wait_for_room(sender, resume));
                    break;
                }
            };
            let mut stepping = steps.by_ref().map(|_| running.pending.step(now_tick));
            match stepping.find(|step| !matches!(step, Step::Moved)) {
                Some(Step::Fired(_, timer)) => place.send(timer),
                Some(Step::Moved) | None => {}
                Some(Step::Idle) => {
                    let next = running.pending.next_deadline();
                    running.armed = next.unwrap_or(u64::MAX);
                    running.alarm.ring_by(self.time_of(running.armed));
                    return false;
                }
            }
        }
        if running.room.is_some() && self.clock.is_manual() {
            // The next `advance` must fill whatever room there is by then.
            running.alarm.ring_by(self.clock.now() + 1);
        }
        running.room.is_none() && !running.sender.is_closed()
    }

    fn wait_for_room(
        self: &Arc<Self>,
        sender: &Sender<(K, V)>,
        resume: &mut Option<Waker>,
    ) -> Room {
        let resume = resume.get_or_insert_with(|| {
            // Room comes in real time, whichever clock the timers follow.
            let alarm = Self::delivery_alarm(Arc::downgrade(self), &Clock::system());
            Arc::new(RingOnWake(alarm)).into()
        });
        let sender = sender.clone();
        let mut room = Box::pin(async move {
            let _places = sender.reserve_many(CHANNEL_CAPACITY / 2).await;
        });
        if room
            .as_mut()
            .poll(&mut Context::from_waker(resume))
            .is_ready()
        {
            resume.wake_by_ref();
        }
        room
    }
}

fn is_full(error: TrySendError<()>) -> bool {
    matches!(error, TrySendError::Full(()))
}

struct RingOnWake(Alarm);

impl Wake for RingOnWake {
    fn wake(self: Arc<Self>) {
        self.0.ring_by(0);
    }
}

impl<K, V> Clone for TimingWheel<K, V> {
    fn clone(&self) -> Self {
        Self {
            shared: self.shared.clone(),
        }
    }
}

impl<K, V> fmt::Debug for TimingWheel<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pending = self.shared.running.lock().as_ref().map(|r| r.pending.len());
        f.debug_struct("TimingWheel")
            .field("tick", &Duration::from_nanos(self.shared.tick))
            .field("pending", &pending)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;

    struct Woken(AtomicBool);

    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, SeqCst);
        }
    }

    #[test]
    fn a_full_channel_leaves_the_driver_alone_until_half_of_it_is_free() {
        let (timers, mut expired) = TimingWheel::new(Duration::from_secs(1)).unwrap();
        let sender = timers.shared.lock().unwrap().sender.clone();
        while sender.try_send(((), ())).is_ok() {}

        let woken = Arc::new(Woken(AtomicBool::new(false)));
        let mut resume = Some(woken.clone().into());
        let _room = timers.shared.wait_for_room(&sender, &mut resume);
        for _ in 0..CHANNEL_CAPACITY / 2 {
            assert!(!woken.0.load(SeqCst));
            expired.try_recv().unwrap();
        }
        assert!(woken.0.load(SeqCst));
    }

    #[test]
    fn a_closed_channel_is_not_waited_on() {
        let (timers, _) = TimingWheel::<(), ()>::new(Duration::from_secs(1)).unwrap();
        assert!(!timers.shared.deliver(&mut timers.shared.lock().unwrap()));
        assert!(timers.shared.lock().unwrap().resume.is_none());
    }
}
