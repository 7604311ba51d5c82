//! Runs `replay` as a user does.

use std::fs;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

/// Three keys in a loop. With room for two, LRU never hits, and the optimum hits six times.
const LOOP: &str = "a\nb\nc\na\nb\nc\na\nb\nc\na\nb\nc\n";

fn directory() -> TempDir {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("keys.txt"), LOOP).unwrap();
    directory
}

fn command(directory: &TempDir, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_replay"));
    command
        .current_dir(directory)
        .args(arguments.split_whitespace());
    command
}

fn replay(directory: &TempDir, arguments: &str) -> Output {
    command(directory, arguments)
        .stdin(Stdio::null())
        .output()
        .unwrap()
}

#[track_caller]
fn printed(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_table_has_a_row_for_each_limit_in_order() {
    let output = replay(
        &directory(),
        "keys.txt --limits 100%,2,3 --caches lru,optimum",
    );
    let expected = "\
keys: 12 requests for 3 keys. Hit ratios in percent; with no limit, 75.00.

| limit | % of keys |   Lru | optimum |
| ----: | --------: | ----: | ------: |
|     2 |      66.7 |  0.00 |   50.00 |
|     3 |     100.0 | 75.00 |   75.00 |
";
    assert_eq!(printed(output), expected);
}

#[test]
fn csv_and_json_hold_the_same_records() {
    let run = |format| {
        printed(replay(
            &directory(),
            &format!("keys.txt -l 2 --caches optimum -f {format}"),
        ))
    };
    assert_eq!(
        run("csv"),
        "trace,requests,distinct_keys,limit,cache,hits,hit_ratio\nkeys,12,3,2,optimum,6,0.5\n"
    );
    assert_eq!(
        serde_json::from_str::<Value>(&run("json")).unwrap(),
        json!([{
            "trace": "keys", "requests": 12, "distinct_keys": 3, "limit": 2,
            "cache": "optimum", "hits": 6, "hit_ratio": 0.5,
        }])
    );
}

#[test]
fn a_piped_table_is_read_by_its_column_and_notes_stay_out_of_the_result() {
    let directory = directory();
    let rows: String = LOOP
        .lines()
        .enumerate()
        .map(|(at, key)| format!("{at};{key}\r\n"))
        .collect();
    let mut command = command(&directory, "--column user -l 2 --caches optimum -f csv");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    write!(
        child.stdin.take().unwrap(),
        "\u{feff}Monday\r\ntime;user\r\n{rows}"
    )
    .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("the table starts on line 2"));
    assert!(printed(output).ends_with("hit_ratio\nstdin,12,3,2,optimum,6,0.5\n"));
}

#[test]
fn with_room_for_every_key_each_cache_misses_only_first_uses() {
    let text = printed(replay(&directory(), "keys.txt -l 999999999999 -f csv"));
    assert_eq!(
        text.lines()
            .filter(|line| line.ends_with(",9,0.75"))
            .count(),
        5,
        "{text}"
    );
}

#[test]
fn one_shard_gives_exact_lru() {
    let text = printed(replay(
        &directory(),
        "-w scan -l 2000 --caches lru-one-shard,exact-lru -f json",
    ));
    let records: Value = serde_json::from_str(&text).unwrap();
    assert!(records[0]["hits"].as_u64().unwrap() > 0);
    assert_eq!(records[0]["hits"], records[1]["hits"]);
}

#[test]
fn with_no_trace_the_built_in_workloads_are_replayed_and_drawn() {
    let directory = directory();
    let text = printed(replay(
        &directory,
        "-l 10% --caches exact-lru --svg hits.svg",
    ));
    let picture = fs::read_to_string(directory.path().join("hits.svg")).unwrap();
    for name in ["zipf", "scan", "loop"] {
        assert!(
            text.contains(&format!("{name}: 200,000 requests")),
            "{text}"
        );
        assert!(picture.contains(&format!(">{name}</text>")), "{picture}");
    }
}

#[test]
fn a_mistake_is_named_and_nothing_is_printed_or_overwritten() {
    let directory = directory();
    let cases = [
        ("missing.txt", "missing.txt: "),
        (".", "this is a directory"),
        ("-", "standard input: there are no keys"),
        ("--column user", "needs a trace"),
        (
            "keys.txt --column user",
            "keys.txt: no column is named \"user\"",
        ),
        ("keys.txt --column 0", "count from 1"),
        ("keys.txt --column a --no-header", "give --column a number"),
        ("keys.txt --limits 10,000", "no thousands separator"),
        ("keys.txt --encoding klingon", "windows-1252"),
        ("--svg keys.txt", "must end in .svg"),
        (
            "keys.txt --svg nowhere/hits.svg",
            "directory does not exist",
        ),
    ];
    for (arguments, cause) in cases {
        let output = replay(&directory, arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && output.stdout.is_empty(),
            "{arguments}"
        );
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert_eq!(
        fs::read_to_string(directory.path().join("keys.txt")).unwrap(),
        LOOP
    );
}
