//! The cache's locks and atomics. This crate's unit tests get shuttle's, which explore interleavings.

#[cfg(not(test))]
pub(crate) use {
    parking_lot::{Mutex, MutexGuard},
    pollster::block_on,
    portable_atomic::AtomicU128,
    std::sync::atomic::{AtomicU64, AtomicUsize},
    std::thread_local,
};

#[cfg(test)]
pub(crate) use shuttle::{
    future::block_on,
    sync::MutexGuard,
    sync::atomic::{AtomicU64, AtomicU128, AtomicUsize},
    thread_local,
};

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
}
