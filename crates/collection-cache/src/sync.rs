//! The cache's locks and atomics. This crate's unit tests get shuttle's, which explore interleavings.

#[cfg(test)]
pub(crate) use shuttle::{
    future::block_on,
    sync::MutexGuard,
    sync::atomic::{AtomicBool, AtomicU64, AtomicU128, AtomicUsize},
    thread::yield_now,
    thread_local,
};
#[cfg(not(test))]
pub(crate) use {
    parking_lot::{Mutex, MutexGuard},
    pollster::block_on,
    portable_atomic::AtomicU128,
    std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize},
    std::thread::{sleep, yield_now},
    std::thread_local,
};

/// No time passes under shuttle.
#[cfg(test)]
pub(crate) fn sleep(_: std::time::Duration) {
    yield_now();
}

/// Shuttle's mutex with `parking_lot`'s interface, which has no poisoning.
#[cfg(test)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

#[cfg(test)]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(|poison| poison.into_inner())
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.try_lock().is_none()
    }

    /// A wait of under a millisecond may run out, and a longer one never does.
    pub(crate) fn try_lock_for(&self, wait: std::time::Duration) -> Option<MutexGuard<'_, T>> {
        match wait.as_millis() {
            0 => self.try_lock(),
            _ => Some(self.lock()),
        }
    }
}
