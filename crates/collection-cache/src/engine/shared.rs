//! An engine as its handles, its alarm, its reporter and its pool share it.
//!
//! Any of them may be the last to let go. If that is on the timers' thread, the engine is dropped elsewhere,
//! or no timer would fire until all of its values had been reported and dropped.

use std::ops::Deref;

use timing_wheel::offload;

use super::Engine;
use crate::report::Source;

pub(crate) struct SharedEngine<K, V> {
    /// This is `None` only during the drop.
    engine: Option<Engine<K, V>>,
    /// It knows that the keys and values are `Send`, which a `Drop` cannot ask for.
    dispose: fn(Engine<K, V>),
}

impl<K: Send + 'static, V: Send + 'static> SharedEngine<K, V> {
    pub(super) fn new(engine: Engine<K, V>) -> Self {
        Self {
            engine: Some(engine),
            dispose: |engine| offload(|| drop(engine)),
        }
    }
}

impl<K, V> Deref for SharedEngine<K, V> {
    type Target = Engine<K, V>;

    #[inline(always)]
    fn deref(&self) -> &Engine<K, V> {
        self.engine.as_ref().expect("it has not been dropped")
    }
}

impl<K: Send, V: Send> Source for SharedEngine<K, V> {
    fn report(&self) {
        Engine::report(self);
    }
}

impl<K, V> Drop for SharedEngine<K, V> {
    fn drop(&mut self) {
        if let Some(mut engine) = self.engine.take() {
            // The pool can no longer ask this cache for room, so its weight must not count there.
            engine.cx.limits.leave_pool();
            (self.dispose)(engine);
        }
    }
}
