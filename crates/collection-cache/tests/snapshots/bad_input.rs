//! A bad snapshot gives an error that says how, and changes nothing.

use std::io::{self, Read};

use collection_cache::SnapshotErrorKind::{self, *};
use collection_cache::{Cache, SnapshotError};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::format::{HEADER, Sample, VERSION_1, body_of, framed, header, holding, number};
use crate::{plain, snapshot_of};

/// Loads into a cache with one entry, and checks that it is as it was.
fn refusal(reader: impl Read) -> SnapshotError {
    let cache: Cache<String, Sample> = plain();
    cache.insert("live".into(), Sample::Nothing);
    let stats = cache.stats();
    let error = cache.load_from(reader).unwrap_err();
    let entries: Vec<_> = cache.iter().collect();
    assert_eq!(entries, [("live".into(), Sample::Nothing)]);
    assert_eq!(cache.stats(), stats);
    error
}

#[track_caller]
fn assert_refused(bytes: &[u8], kind: SnapshotErrorKind, words: &str) {
    let error = refusal(bytes);
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

fn damage<V: Clone + serde::Serialize + DeserializeOwned + Send + Sync + 'static>(
    name: &str,
    value: &[u8],
) -> String {
    let error = plain::<u8, V>()
        .load_from(&holding(name, value)[..])
        .unwrap_err();
    assert_eq!(error.kind(), Damaged, "{error}");
    error.to_string()
}

#[test]
fn a_snapshot_cut_anywhere_is_truncated() {
    for end in 0..VERSION_1.len() {
        let words = format!("truncated: it ends after {end} bytes");
        assert_refused(&VERSION_1[..end], Truncated, &words);
    }
}

#[test]
fn any_flipped_bit_is_noticed() {
    for bit in 0..VERSION_1.len() * 8 {
        let mut bytes = VERSION_1.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        match bit / 8 {
            ..8 => assert_refused(&bytes, NotASnapshot, "not a snapshot"),
            _ => assert_refused(&bytes, Damaged, "damaged"),
        }
    }
}

#[test]
fn other_files_are_not_snapshots() {
    assert_refused(b"{}", NotASnapshot, "not a snapshot");
    assert_eq!(refusal(io::repeat(0)).kind(), NotASnapshot);
}

#[test]
fn a_newer_version_is_named() {
    let mut bytes = VERSION_1.to_vec();
    bytes.splice(..HEADER, header(3, 0));
    assert_refused(&bytes, NewerVersion, "newer format version 3");
}

#[test]
fn a_wrong_type_in_the_last_entry_keeps_out_the_first() {
    #[derive(Clone, serde::Serialize)]
    enum Wider {
        Unknown,
        Nothing,
    }
    let entries = [("cold", Wider::Unknown), ("hot", Wider::Nothing)];
    assert_refused(
        &snapshot_of(entries),
        WrongType,
        "found a variant that is not in",
    );
}

#[test]
fn a_failing_reader_gives_its_error() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::ConnectionReset.into())
        }
    }
    let error = refusal(VERSION_1[..100].chain(Broken));
    assert_eq!(error.kind(), Io);
    assert_eq!(
        error.io_error().unwrap().kind(),
        io::ErrorKind::ConnectionReset
    );
}

#[test]
fn huge_lengths_are_not_believed() {
    for huge in [1 << 40, i64::MAX as u64, u64::MAX] {
        assert_refused(&header(1, huge), Truncated, "ends after 24 bytes");
        let claim = |mark| [vec![mark], number(huge)].concat();
        assert!(damage::<String>("String", &claim(17)).contains("past the end"));
        assert!(damage::<Vec<()>>("Vec<()>", &claim(19)).contains("more parts"));
        assert!(damage::<Value>("Value", &claim(21)).contains("more parts"));
    }
}

#[test]
fn nested_collections_cannot_each_claim_all_the_bytes() {
    let value = [[19, 100].repeat(50), vec![0; 100]].concat();
    assert!(damage::<Value>("Value", &value).contains("more parts"));
}

#[test]
fn endless_nesting_does_not_overflow_the_stack() {
    for level in [&[2][..], &[19, 1], &[21, 1, 17, 0], &[24, 17, 0]] {
        assert!(damage::<Value>("Value", &level.repeat(100_000)).contains("too deep"));
    }

    // This one would recurse without reading a byte.
    #[derive(Clone, serde::Serialize, Deserialize)]
    struct Chain(Option<Box<Chain>>);
    assert!(damage::<Chain>("Chain", &[0]).contains("too deep"));
}

#[test]
fn values_that_no_writer_makes_are_damage() {
    assert!(damage::<bool>("bool", &[3, 2]).contains("neither 0 nor 1"));
    assert!(damage::<char>("char", &[16, 0, 0xd8, 0, 0]).contains("not Unicode"));
    assert!(damage::<String>("String", &[17, 1, 0xff]).contains("not UTF-8"));
    assert!(damage::<u8>("u8", &[25]).contains("unknown mark"));
    let long = [vec![17], vec![0xff; 9], vec![2]].concat();
    assert!(damage::<String>("String", &long).contains("more than 64 bits"));
}

#[test]
fn changes_behind_a_right_checksum_load_or_change_nothing() {
    let (mut random, mut refused) = (fastrand::Rng::with_seed(4), 0);
    for _ in 0..5_000 {
        let mut body = body_of(VERSION_1);
        for _ in 0..random.usize(1..4) {
            let place = random.usize(..body.len());
            body[place] = random.u8(..) >> random.u8(..6);
        }
        let cache: Cache<String, Sample> = plain();
        let result = cache.load_from(&framed(1, &body)[..]);
        refused += usize::from(result.is_err());
        assert_eq!(cache.len(), result.unwrap_or(0));
    }
    assert!((1..5_000).contains(&refused), "{refused} were refused");
}
