//! Singleflight: one fetch a key, shared by every thread and task that wants it.
//!
//! A caller that misses either becomes the [`Lead`] of a new [`Flight`], or [`Wait`]s on the one that
//! its shard lists. The lead stores its result only if the flight is still listed, which is how a
//! write beats a load. A lead that goes away lands its flight as abandoned, and the waiters start over.
//!
//! It is all written once, as futures. The blocking methods drive them on the calling thread.

mod flight;
mod lead;
mod meter;
pub(crate) mod nesting;

use std::borrow::Borrow;
use std::sync::Arc;

pub(crate) use self::flight::{Flight, Outcome, Reply, Wait};
pub(crate) use self::lead::Lead;
pub(crate) use self::meter::{Meter, Tally};
use crate::engine::Engine;
use crate::hash::KeyHash;
use crate::terms::after;

/// A caller's part in getting a key's value.
pub(crate) enum Role<K: Eq, V> {
    Hit(V),
    /// The value is present, but this caller is to fetch a newer one.
    Refresh(V, Lead<K, V>),
    Lead(Lead<K, V>),
    Wait(Wait),
}

/// Looks the key up and, on a miss, joins its flight or starts one, all under one lock.
pub(crate) fn begin<K, V, Q>(
    engine: &Arc<Engine<K, V>>,
    hash: KeyHash,
    key: &Q,
    to_owned: impl Fn() -> K,
    may_refresh: bool,
) -> Role<K, V>
where
    K: Borrow<Q> + Eq,
    V: Clone,
    Q: Eq + ?Sized,
{
    let (cx, tag) = (&engine.cx, hash.tag());
    // Made first: once the flight is listed, nothing may panic until a `Lead` guards it.
    let owned = to_owned();
    let mut shard = engine.lock(hash);
    let present = match shard.read(cx, tag, key) {
        Some((value, terms)) if may_refresh && cx.clock.has_reached(terms.refresh_at) => {
            Some(value.clone())
        }
        Some((value, _)) => return Role::Hit(value.clone()),
        None => None,
    };

    let stalls_at = after(&cx.clock, engine.load_patience);
    let (flight, term) = match shard.flights.get(tag, key).cloned() {
        None => {
            let flight = Flight::new(stalls_at);
            shard.flights.insert(tag, to_owned(), flight.clone());
            (flight, 0)
        }
        Some(flight) => match flight.take_over_if_stalled(&cx.clock, engine.load_patience) {
            Some(term) => (flight, term),
            None => {
                drop(shard);
                if let Some(value) = present {
                    return Role::Hit(value);
                }
                return match Wait::unless_circular(flight, &cx.clock) {
                    Some(wait) => Role::Wait(wait),
                    // No shard lists this flight, so its result is not stored.
                    None => Role::Lead(Lead::new(engine, hash, owned, Flight::new(stalls_at), 0)),
                };
            }
        },
    };
    drop(shard);
    let lead = Lead::new(engine, hash, owned, flight, term);
    match present {
        Some(value) => Role::Refresh(value, lead),
        None => Role::Lead(lead),
    }
}
