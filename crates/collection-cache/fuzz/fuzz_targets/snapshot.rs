//! Feeds the snapshot reader. A load fails and changes nothing, or adds what it says within the
//! limits; it never panics, overflows the stack or allocates much.
//!
//! The first byte chooses how much of the snapshot is built around the rest, so that most inputs get
//! past the checksums.

#![no_main]

use std::collections::BTreeMap;
use std::ffi::CString;
use std::time::Duration;

use collection_cache::{Cache, ManualClock, Policy};
use serde::{Deserialize, Serialize};

/// The variants' and fields' names are short, for the fuzzer to find.
#[derive(Clone, Serialize, Deserialize)]
enum Value {
    A,
    B(bool, char, i16, u128, f64, CString),
    C {
        a: Option<Box<Value>>,
        b: Option<u32>,
    },
    D(Vec<Value>),
    E(BTreeMap<String, Value>),
    F(Untagged),
    G(serde_json::Value),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(u64),
    Flat {
        a: u8,
        #[serde(flatten)]
        rest: BTreeMap<String, String>,
    },
}

fn framed(body: &[u8]) -> Vec<u8> {
    let mut bytes = b"\x89CCSNAP\n\x01\0\0\0".to_vec();
    bytes.extend((body.len() as u64).to_le_bytes());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    [&bytes, body, &crc32fast::hash(body).to_le_bytes()].concat()
}

fn snapshot(mode: u8, input: &[u8]) -> Vec<u8> {
    // Under the type's own name, the reader converts more.
    let name = if mode & 4 == 0 { b"Value" } else { b"Other" };
    let preface = [&[0xff; 16][..], b"\x02u8\x05", name].concat();
    match mode & 3 {
        0 => input.to_vec(),
        1 => framed(input),
        2 => framed(&[&preface, input].concat()),
        _ => {
            let value = &input[..input.len().min(0x3fff)];
            let length = [value.len() as u8 | 0x80, (value.len() >> 7) as u8];
            framed(&[&preface[..], &[0, 0, 0, 2, 4, 1], &length, value].concat())
        }
    }
}

fn cache(mode: u8, clock: &ManualClock) -> Cache<u8, Value> {
    let mut options = Cache::builder().unreported().clock(clock.clone());
    if mode & 8 != 0 {
        options = options
            .policy(Policy::Adaptive)
            .idle(Duration::from_secs(60))
            .refresh_after(Duration::from_secs(30))
            .weight_limit(300, |&key: &u8, _| key.into());
    }
    options.limit(4).shards(2).build().unwrap()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&mode, input)) = input.split_first() else {
        return;
    };
    let clock = ManualClock::new();
    let cache = cache(mode, &clock);
    cache.insert(0, Value::A);

    let added = cache.load_from(&snapshot(mode, input)[..]);
    let added = added.map_err(|error| error.to_string()).unwrap_or(0);
    assert_eq!((cache.len(), cache.iter().count()), (1 + added, 1 + added));
    assert!(cache.len() <= 4 && cache.weight() <= 300);
    assert!(matches!(cache.peek(&0), Some(Value::A)));

    // Whatever deadlines came in, the timers cope with them.
    clock.advance(Duration::MAX);
    assert_eq!(cache.len(), cache.iter().count());
});
