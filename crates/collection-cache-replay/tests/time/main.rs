//! Gives `replay` traces with times and deletions.

mod recordings;

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

/// What is printed and then the notes, or the messages if the trace is refused.
fn replay(trace: impl AsRef<[u8]>, arguments: &str) -> Result<(String, String), String> {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("trace"), trace).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_collection-cache-replay"))
        .current_dir(&directory)
        .arg("trace")
        .args(arguments.split_whitespace())
        .output()
        .unwrap();
    let [printed, messages] =
        [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    match output.status.success() {
        true => Ok((printed, messages)),
        false => Err(messages),
    }
}

fn records(trace: impl AsRef<[u8]>, arguments: &str) -> Vec<Value> {
    let (json, _) = replay(trace, &format!("--format=json {arguments}")).unwrap();
    serde_json::from_str(&json).unwrap()
}

/// The hits, and the misses of new, expired, removed and evicted keys.
fn counts(record: &Value) -> [u64; 5] {
    let names = [
        "hits",
        "new_misses",
        "expired_misses",
        "removed_misses",
        "evicted_misses",
    ];
    names.map(|name| record[name].as_u64().unwrap())
}

fn lru_counts(trace: impl AsRef<[u8]>, arguments: &str) -> [u64; 5] {
    counts(&records(trace, &format!("--caches=lru --limits=9 {arguments}"))[0])
}

/// A table of `at,key` from words such as `5a`.
fn timed(requests: &str) -> String {
    let row = |it: &str| format!("{},{}\n", &it[..it.len() - 1], &it[it.len() - 1..]);
    "at,key\n".to_owned() + &String::from_iter(requests.split(' ').map(row))
}

fn monitor(commands: &str) -> String {
    let line = |command: &str| {
        let (client, words) = command.split_once(": ").unwrap_or(("0 ::1", command));
        format!("1.5 [{client}] \"{}\"\n", words.replace(' ', "\" \""))
    };
    commands.split(", ").map(line).collect()
}

#[test]
fn a_value_lives_for_exactly_its_ttl_from_its_miss_in_every_cache() {
    let trace = timed("0.1a 4.1a 10.099999a 10.1a 20.1b");
    let caches = "adaptive,lru,cost-aware,lru-one-shard,exact-lru,moka,gdsf";
    let records = records(
        trace,
        &format!("-c key --time at --ttl 10s -l 9 --caches {caches}"),
    );
    assert_eq!(records.len(), 7);
    for record in records {
        assert_eq!(counts(&record), [2, 2, 1, 0, 0], "{record}");
        assert_eq!(record["ttl_seconds"], 10.0);
        assert_eq!(record["fetches_per_second"], 0.15);
        assert_eq!(record["mean_age_seconds"], 6.999999);
        assert_eq!(record["max_age_seconds"], 9.999999);
    }
}

#[test]
fn an_expired_value_takes_no_room_and_each_ttl_is_replayed() {
    // At 11, `a` is the most recently used, but its time is up.
    let trace = timed("0a 5b 9a 11c 12b");
    let records = records(trace, "-c key --time at --ttl none,10s -l 2 --caches lru");
    assert_eq!(counts(&records[0]), [2, 3, 0, 0, 0]);
    assert_eq!(counts(&records[1]), [1, 3, 0, 0, 1]);
    assert_eq!(records[1]["ttl_seconds"], json!(null));
}

#[test]
fn each_kind_of_log_has_its_own_times() {
    for line in [
        r#"::1 - - [03/Mar/2026:10:00:$ +0100] "GET /a HTTP/1.1" 200 5"#,
        r#"[2026-03-03T10:00:$.000Z] "GET /a HTTP/1.1" 200 - 0 5"#,
        r#"Mar  3 10:00:00 lb haproxy[7]: 192.0.2.1:5000 [03/Mar/2026:10:00:$.120] web app/s1 200 "GET /a HTTP/1.1""#,
        r#"0a1b shop [03/Mar/2026:10:00:$ +0000] 192.0.2.1 - 3E5 "GET /a HTTP/1.1" 200"#,
        r#"https 2026-03-03T10:00:$.1Z app/shop 200 "GET https://a.example:443/a HTTP/1.1""#,
        "17725300$.120    132 192.0.2.1 TCP_MISS/200 50 GET http://a.example/a -",
        "2026-03-03T10:00:$+00:00 router: at=info method=GET path=/a",
        "#Fields: date time cs-method cs-uri-stem\n2026-03-03 10:00:$ GET /a",
        "time:[03/Mar/2026:10:00:$ +0000]\tmethod:GET\turi:/a",
        r#"17725300$.000001 [0 ::1] "GET" "a""#,
    ] {
        let log = ["00", "09", "10"].map(|second| line.replace('$', second) + "\n");
        assert_eq!(
            lru_counts(log.concat(), "--ttl=10s"),
            [1, 1, 1, 0, 0],
            "{line}"
        );
    }
    let record = |time: u32| [&time.to_le_bytes()[..], &[7; 8], &[1, 0, 0, 0], &[0xff; 8]].concat();
    for more in ["", "--where size=1"] {
        let counts = lru_counts(
            [0, 9, 10].map(record).concat(),
            &format!("--ttl=10s {more}"),
        );
        assert_eq!(counts, [1, 1, 1, 0, 0]);
    }
}

#[test]
fn a_ttl_that_cannot_be_replayed_is_refused() {
    for (arguments, cause) in [
        ("--ttl=5s", "name their column with --time"),
        ("--time=at --ttl=500ms", "its times are whole seconds"),
        (
            "--time=at --ttl=5s --caches=quick-cache",
            "give other --caches",
        ),
    ] {
        let error = replay(timed("0a 1a"), &format!("-c key {arguments}")).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn caches_with_no_expiry_are_left_out_with_a_note() {
    let (tables, notes) = replay(timed("0a 1a"), "-c key --time at --ttl 5s").unwrap();
    assert!(
        notes.contains("no expiry: quick_cache and optimum"),
        "{notes}"
    );
    assert!(!tables.contains("quick_cache") && tables.contains("Adaptive"));

    let (tables, _) = replay(timed("0a 1a"), "-c key --time at --ttl none").unwrap();
    assert!(tables.contains("quick_cache") && !tables.contains("moka"));
}

#[test]
fn the_advice_says_what_holds_the_hit_ratio_back() {
    // 100 keys in a loop, each once in 10 s.
    let rows = (0..5000).map(|at| format!("{},{}\n", f64::from(at) / 10.0, at % 100));
    let trace = "at,key\n".to_owned() + &String::from_iter(rows);
    for (arguments, cause) in [
        ("--ttl=15s --limits=200", "the TTL"),
        ("--ttl=1h --limits=10", "the limit"),
        ("--ttl=15s --limits=10", "the limit"),
        ("--ttl=5s --limits=10 --caches=lru", "the TTL and the limit"),
        ("--ttl=1h --limits=90", "the policy"),
        ("--ttl=1h --limits=200", "nothing"),
    ] {
        let (text, _) = replay(&trace, &format!("-c key --time at {arguments}")).unwrap();
        let verdict = text.lines().find(|it| it.contains("Lru is held back"));
        assert!(verdict.unwrap().contains(&format!("by {cause}.")), "{text}");
    }
    let (text, _) = replay(&trace, "-c key --time at --ttl=15s --limits=200").unwrap();
    assert!(text.contains("Limit with TTL 15s: 200 is enough"), "{text}");
    assert!(text.contains("no TTL 48.0, and both 48.0"), "{text}");
}

#[test]
fn a_key_that_is_deleted_after_each_read_never_hits_in_any_cache() {
    let caches = "adaptive,lru,cost-aware,exact-lru,quick-cache,moka,gdsf,optimum";
    let trace = monitor(&["GET a, DEL z a"; 40].join(", "));
    for record in records(trace, &format!("-l 9 --caches {caches}")) {
        assert_eq!(counts(&record), [0, 1, 0, 39, 0], "{record}");
        assert_eq!(record["distinct_keys"], 1);
    }
}

#[test]
fn each_deleting_command_removes_its_keys_in_its_own_database() {
    for (deletion, hits) in [
        ("UNLINK a", 2),
        ("0 lua: DEL a b", 1),
        ("FLUSHDB", 1),
        ("1 ::1: FLUSHDB", 2),
        ("FLUSHALL ASYNC", 0),
    ] {
        let reads = "MGET a b, 1 ::1: GET a";
        let trace = monitor(&format!("{reads}, {deletion}, {reads}"));
        for more in ["", "--where command=get --where command=mget"] {
            assert_eq!(
                lru_counts(&trace, more),
                [hits, 3, 0, 3 - hits, 0],
                "{deletion}"
            );
        }
    }
    assert_eq!(
        lru_counts(monitor("GET a, GETDEL a, GET a"), ""),
        [1, 1, 0, 1, 0]
    );
}

#[test]
fn what_a_script_reads_is_no_lookup_unless_it_is_asked_for() {
    let trace = monitor("GET a, EVAL lease 1 a, 0 lua: GET a, 0 lua: SET a 1, 0 lua: EXISTS a");
    let requests = |arguments| records(&trace, arguments)[0]["requests"].clone();
    assert_eq!(requests(""), 1);
    assert_eq!(requests("--where client=lua"), 2);
}

#[test]
fn the_reads_that_a_tiered_cache_repeats_are_not_taken_for_lookups() {
    let claim = "GET a, EVAL swap 1 a  1024 !collection-cache-lease:7, \
                 0 lua: GET a, 0 lua: SET a !collection-cache-lease:7";
    for commands in [
        &format!("{claim}, 0 ::2: GET a, 0 ::2: GET a, 0 lua: SET a 1"),
        "CLIENT CACHING NO, GET a, GET a, PTTL a",
        "GET a, GET a, EVAL swap 1 a  1024 value, 0 lua: SET a value",
    ] {
        let error = replay(monitor(commands), "").unwrap_err();
        assert!(error.contains("TieredCache") && error.contains("--as-is"));
        assert!(replay(monitor(commands), "--as-is").is_ok());
    }
    // The holder does not poll, and nobody does once the lease is gone.
    for rest in [
        "GET a, 0 lua: SET a 1",
        "0 lua: SET a 1, 0 ::2: GET a",
        "0 lua: DEL a, 0 ::2: GET a",
    ] {
        let records = records(monitor(&format!("{claim}, {rest}")), "");
        assert_eq!(records[0]["requests"], 2);
    }
}

#[test]
fn deletions_count_in_tables_json_and_access_logs() {
    let rows = |format: &str, operations: [&str; 5]| {
        String::from_iter(operations.map(|it| format.replace('$', it) + "\n"))
    };
    let operations = ["get", "set", "get", "delete", "get"];
    let table = "key,op\n".to_owned() + &rows("a,$", operations);
    for trace in [&table, &rows(r#"{"key":"a","op":"$"}"#, operations)] {
        assert_eq!(lru_counts(trace, "-c key --where op=get"), [1, 1, 0, 1, 0]);
    }
    let chosen = records(&table, "-c key --where op=get --where op=delete");
    assert_eq!(chosen[0]["requests"], 4);

    let line = r#"::1 - - [03/Mar/2026:10:00:00 +0000] "$ /a HTTP/1.1" 200 5"#;
    let log = rows(line, ["GET", "POST", "GET", "DELETE", "GET"]);
    assert_eq!(lru_counts(&log, ""), [1, 1, 0, 1, 0]);
    assert_eq!(lru_counts(&log, "--where method=GET"), [1, 1, 0, 1, 0]);
    let refused = log.replace("DELETE /a HTTP/1.1\" 200", "DELETE /a HTTP/1.1\" 405");
    assert_eq!(records(refused, "--caches lru -l 9")[0]["hits"], 2);
}
