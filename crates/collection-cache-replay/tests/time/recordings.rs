//! Gives `replay` recordings of a running cache.

use std::fs;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use collection_cache::{Cache, ManualClock, Policy};
use collection_cache_replay::workload::Zipf;

use super::{lru_counts, records, replay};

const RECORDING_HEADER: &str = "time,operation,key,weight,fetch_time,ttl,one_key_in,hit_ratio\n";

/// A recording from rows of `operation key`, a second apart.
fn recording(rows: &str) -> String {
    let row = |(at, row): (usize, &str)| format!("{at},{},,,,1,\n", row.replace(' ', ","));
    RECORDING_HEADER.to_owned() + &String::from_iter(rows.split(", ").enumerate().map(row))
}

#[test]
fn a_recording_stores_what_the_program_would_have_stored() {
    for (rows, arguments, expected) in [
        ("miss a, miss a, insert a, hit a", "", [1, 2, 0, 0, 0]),
        ("insert a, hit a, remove a, miss a", "", [1, 0, 0, 1, 0]),
        ("hit a, hit b, clear , miss a, miss b", "", [2, 0, 0, 2, 0]),
        // A write renews a value, but not the fetch that a hit has spared.
        (
            "insert a, insert b, insert a, hit a",
            "--ttl=3s",
            [1, 0, 0, 0, 0],
        ),
        (
            "insert a, miss a, insert a, hit a",
            "--ttl=3s",
            [1, 0, 1, 0, 0],
        ),
    ] {
        assert_eq!(lru_counts(recording(rows), arguments), expected, "{rows}");
    }
    let never_stored = recording("miss a, miss a, miss a, insert a, hit a");
    assert_eq!(records(never_stored, "--caches optimum -l 1")[0]["hits"], 1);
}

/// Runs a cache that is read with `get` and `insert` for 100 s. Returns a recording of the keys
/// that `one_key_in` divides, and the cache's hit ratio.
fn run_cache(policy: Policy, limit: usize, ttl: u64, one_key_in: u32) -> (String, f64) {
    let (clock, file) = (ManualClock::new(), tempfile::NamedTempFile::new().unwrap());
    let builder = Cache::<u32, ()>::builder()
        .policy(policy)
        .limit(limit)
        .clock(clock.clone());
    let builder = builder.ttl(Duration::from_secs(ttl)).jitter(0.0);
    let cache = builder
        .hasher(BuildHasherDefault::<DefaultHasher>::new())
        .build()
        .unwrap();
    let recording = cache.record(file.reopen().unwrap(), one_key_in);
    let (mut zipf, mut random) = (Zipf::new(400), fastrand::Rng::with_seed(1));
    // The events fit in the recording's queue, however slow its thread is.
    for step in 0..40_000 {
        // Ten keys share each rank, so that a sample of them is fair.
        let (key, mut left) = (
            10 * zipf.draw() + random.u32(..10),
            Duration::from_millis(1),
        );
        let cost = Duration::from_micros(if (key / 10).is_multiple_of(7) { 500 } else { 5 });
        match step % 50 {
            0 => _ = cache.remove(&key),
            _ => cache.get_or_fetch(&key, || {
                clock.advance(cost);
                left -= cost;
            }),
        }
        clock.advance(left);
    }
    assert_eq!(recording.finish().unwrap().dropped, 0);
    (fs::read_to_string(file).unwrap(), cache.stats().hit_ratio())
}

#[test]
fn a_recording_gives_the_hit_ratio_of_a_real_cache_with_the_same_or_other_options() {
    for (one_key_in, error) in [(1, 0.01), (2, 0.02)] {
        let (recording, _) = run_cache(Policy::Lru, 1000, 5, one_key_in);
        for (policy, name, limit, ttl) in [
            (Policy::Lru, "lru", 1000, 5),
            (Policy::Lru, "lru", 200, 2),
            (Policy::Lru, "lru", 3000, 20),
            (Policy::Adaptive, "adaptive", 800, 5),
        ] {
            let (_, real) = run_cache(policy, limit, ttl, u32::MAX);
            let records = records(
                &recording,
                &format!("--caches {name} -l {limit} --ttl {ttl}s"),
            );
            let replayed = records[0]["hit_ratio"].as_f64().unwrap();
            assert!((replayed - real).abs() < error, "{real}: {}", records[0]);

            let real_rate = 980.0 * (1.0 - real);
            let rate = records[0]["fetches_per_second"].as_f64().unwrap();
            assert!(
                (rate / real_rate - 1.0).abs() < 0.05,
                "{rate} for {real_rate}"
            );
        }
    }
}

#[test]
fn a_short_recording_of_a_warm_cache_gives_its_hit_ratio() {
    // The recording lasts 10 s. The limit binds, or the TTL, or both, or neither.
    for (limit, ttl) in [(1000, 3600), (5000, 8), (5000, 30), (1500, 8), (5000, 3600)] {
        let (clock, file) = (ManualClock::new(), tempfile::NamedTempFile::new().unwrap());
        let builder = Cache::<u32, ()>::builder().limit(limit);
        let builder = builder.ttl(Duration::from_secs(ttl)).clock(clock.clone());
        let (cache, mut zipf) = (builder.build().unwrap(), Zipf::new(4000));
        let mut run = |lookups| {
            for _ in 0..lookups {
                cache.get_or_fetch(&zipf.draw(), || ());
                clock.advance(Duration::from_millis(1));
            }
            cache.stats().hits
        };
        let before = run(200_000);
        let recording = cache.record(file.reopen().unwrap(), 1);
        let real = (run(10_000) - before) as f64 / 10_000.0;
        recording.finish().unwrap();

        let arguments = format!("--caches lru -l {limit}");
        let record = &records(fs::read(file).unwrap(), &arguments)[0];
        let replayed = record["hit_ratio"].as_f64().unwrap();
        assert!((replayed - real).abs() < 0.01, "{real}: {record}");
    }
}

#[test]
fn a_recording_that_is_shorter_than_its_caches_memory_calls_no_limit_enough() {
    let rows = "hit a, miss b, insert b, hit a, hit b";
    let (text, _) = replay(recording(rows), "-l 9 --ttl 2s,1h").unwrap();
    assert!(text.contains("TTL 2s: 9 is enough"), "{text}");
    for ttl in ["1h", "none"] {
        assert!(
            text.contains(&format!("TTL {ttl}: the recording is too short")),
            "{text}"
        );
    }
    assert!(!text.contains("by nothing."), "{text}");

    let (text, _) = replay(
        recording(&(rows.to_owned() + &", hit a".repeat(99))),
        "-l 9",
    )
    .unwrap();
    assert!(text.contains("9 is enough"), "{text}");
}

#[test]
fn a_popular_key_in_a_sample_does_not_skew_the_ratios_by_cost_and_by_bytes() {
    // Each key misses once, and the whole cache a tenth of the time. Key 0 is cheap and popular.
    let fetch = |key| {
        let price = if key == 0 { 1 } else { 100 };
        format!("0,miss,{key},,,,10,\n0,insert,{key},{price},{price},,10,\n")
    };
    let rows = String::from_iter((0..500).map(fetch)) + &"1,hit,0,1,,,10,0.9\n".repeat(20_000);
    let records = records(RECORDING_HEADER.to_owned() + &rows, "--caches lru -l 100%");
    for name in ["hit_ratio", "byte_hit_ratio", "cost_saved_ratio"] {
        let ratio = records[0][name].as_f64().unwrap();
        assert!((ratio - 0.9).abs() < 0.01, "{name}: {ratio}");
    }
}

#[test]
fn cost_aware_is_advised_only_if_the_slow_fetches_are_of_the_same_keys() {
    for (is_by_key, policy) in [(true, "Policy: CostAware"), (false, "Policy: Adaptive")] {
        let (clock, file) = (ManualClock::new(), tempfile::NamedTempFile::new().unwrap());
        let builder = Cache::<u32, ()>::builder().limit(1000).clock(clock.clone());
        let cache = builder.build().unwrap();
        let recording = cache.record(file.reopen().unwrap(), 1);
        let (mut zipf, mut random) = (Zipf::new(10_000), fastrand::Rng::with_seed(1));
        for _ in 0..30_000 {
            let key = zipf.draw();
            let lot = if is_by_key { key } else { random.u32(..) };
            let millis = if lot % 20 == 19 { 100 } else { 1 };
            cache.get_or_fetch(&key, || clock.advance(Duration::from_millis(millis)));
        }
        recording.finish().unwrap();
        let arguments = "--caches lru,adaptive,cost-aware -l 500,1000";
        let (text, _) = replay(fs::read(file).unwrap(), arguments).unwrap();
        assert!(text.contains(policy), "{text}");
    }
}

#[test]
fn a_recording_of_a_cache_whose_lifetimes_vary_needs_a_ttl() {
    let minute = Duration::from_secs(60);
    let by_value = Cache::<u32, u32>::builder().ttl_by(move |_, _| Some(minute));
    for builder in [by_value, Cache::builder().idle(minute)] {
        let (cache, file) = (
            builder.build().unwrap(),
            tempfile::NamedTempFile::new().unwrap(),
        );
        let recording = cache.record(file.reopen().unwrap(), 1);
        (0..9_u32).for_each(|key| _ = cache.get_or_fetch(&(key % 3), || key));
        recording.finish().unwrap();
        let recording = fs::read(file).unwrap();
        let error = replay(&recording, "").unwrap_err();
        assert!(
            error.contains("give the usual lifetime as --ttl"),
            "{error}"
        );
        assert_eq!(lru_counts(&recording, "--ttl 60s")[0], 6);
    }
}

#[test]
fn a_recording_needs_no_flags() {
    let (recording, _) = run_cache(Policy::Lru, 1000, 5, 10);
    let (text, notes) = replay(&recording, "").unwrap();
    assert!(notes.contains("a recording of one key in 10"), "{notes}");
    for expected in [
        "(TTL 5s)",
        "(TTL none)",
        "Policy: CostAware",
        "| 1,890 |      50.0 |",
    ] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
    let error = replay(&recording, "--limits 9").unwrap_err();
    assert!(error.contains("at one key in 10, a limit of 9"), "{error}");
}

#[test]
fn a_sample_that_lacks_the_most_popular_keys_is_corrected_by_the_whole_caches_hit_ratio() {
    // The sample misses half of the time, and the whole cache a tenth.
    let rows = "0,miss,a,,,2,10,\n0,insert,a,,,2,10,\n1,hit,a,,,2,10,0.5\n\
                2,miss,a,,,2,10,0.9\n2,insert,a,,,2,10,\n3,hit,a,,,2,10,\n";
    let recording = RECORDING_HEADER.to_owned() + rows;
    let records = records(&recording, "--caches lru -l 10");
    for (record, expected) in records.iter().zip([0.9, 0.95]) {
        let ratio = record["hit_ratio"].as_f64().unwrap();
        assert!((ratio - expected).abs() < 1e-9, "{record}");
    }
    let (text, notes) = replay(&recording, "--caches lru -l 10").unwrap();
    assert!(notes.contains("hit 90.00 %"), "{notes}");
    assert!(text.contains("| 5.00 |    5.00 |"), "{text}");
}

#[test]
fn a_key_that_was_held_before_the_recording_has_the_weight_of_its_hit() {
    let rows = "0,insert,a,10,,,1,\n1,insert,b,30,,,1,\n2,hit,c,20,,,1,\n3,hit,a,10,,,1,\n";
    let records = records(
        RECORDING_HEADER.to_owned() + rows,
        "--caches lru -l 59B,60B",
    );
    assert_eq!(records[0]["requested_bytes"], 30);
    assert_eq!([&records[0]["hits"], &records[1]["hits"]], [0, 2]);
}

#[test]
fn a_recording_with_few_lookups_or_none_gives_no_nan() {
    let rows = "0,insert,a,,,,10,\n0,remove,a,,,,10,\n1,miss,a,,,,10,0.5\n";
    let records = records(RECORDING_HEADER.to_owned() + rows, "");
    assert_eq!(records[0]["hit_ratio"], 0.5);
    assert!(!replay(RECORDING_HEADER, "").unwrap_err().contains("NaN"));
}

#[test]
fn a_recording_that_is_cut_short_or_mixed_is_refused_by_its_line() {
    for row in [
        "2,hit,a,,,,1,",
        "2,hit,a,,,5,10,",
        "2,hit",
        "2,hit,a,,,,10,77",
        "2,peek,a,,,,10,",
        "x,hit,a,,,,10,",
    ] {
        let text = format!("{RECORDING_HEADER}0,hit,a,,,,10,\n1,hit,a,,,,10,\n{row}");
        let error = replay(&text, "").unwrap_err();
        assert!(error.contains("line 4: "), "{error}");
        assert_eq!(records(&text, "--skip-bad-rows")[0]["requests"], 2);
    }
}
