//! Access logs, MONITOR output, JSON lines and oracleGeneral.

use std::io;

use super::*;

const ACCESS_LOG: &str = r#"192.0.2.1 - - [01/Jan/2025:00:00:00 +0000] "GET /a?v=1 HTTP/1.1" 200 100
::1 - ann [01/Jan/2025:00:00:01 +0000] "GET /b c\"d HTTP/2.0" 200 20 "-" "curl [en] \"x\""
192.0.2.1 - - [01/Jan/2025:00:00:02 +0000] "POST /a?v=1 HTTP/1.1" 201 7 "-" "-"
192.0.2.2 - - [01/Jan/2025:00:00:03 +0000] "HEAD /a?v=1 HTTP/1.1" 200 - "-" "-" 0.003
192.0.2.3 - - [01/Jan/2025:00:00:04 +0000] "\x16\x03\x01" 400 157 "-" "-"
2025/01/01 00:00:05 [error] 7#7: open() "/a" failed

Jan  1 00:00:06 web nginx: 192.0.2.1 - - [01/Jan/2025:00:00:06 +0000] "GET /a?v=2" 404 5
192.0.2.1 - - [01/Jan/2025:00:00:07 +0000] "GET /b c\"d HTTP/1.0" 304 0
"#;

fn monitor(commands: &[&str]) -> String {
    let line = |command| format!("1700000000.000001 [0 127.0.0.1:5000] {command}\n");
    format!("OK\n{}", commands.iter().map(line).collect::<String>())
}

fn oracle_general(records: &[(u64, u32, i64)]) -> Vec<u8> {
    let record = |&(key, size, next): &(u64, u32, i64)| {
        // This time starts with the bytes of a UTF-16 byte-order mark.
        let time = 0xfeff_u32.to_le_bytes();
        [
            &time[..],
            &key.to_le_bytes(),
            &size.to_le_bytes(),
            &next.to_le_bytes(),
        ]
        .concat()
    };
    records.iter().flat_map(record).collect()
}

#[test]
fn an_access_log_gives_the_target_and_size_of_each_get_and_head() {
    let trace = read(ACCESS_LOG, &ReadOptions::default());
    assert_eq!(trace.keys, [0, 1, 0, 2, 1]);
    assert_eq!(trace.sizes, [100, 20, 5]);
    assert_eq!(
        trace.notes,
        [
            "read as an access log; a lookup is the target of each request",
            "messages of the server, left out: 1, the first on line 6",
            "requests other than GET and HEAD, left out: 2, the first on line 3",
        ]
    );
}

#[test]
fn an_access_logs_columns_have_names_and_the_numbers_of_awk() {
    let requests = |options| read_as_is(ACCESS_LOG, &options).keys;
    assert_eq!(requests(named("path")), [0, 1, 0, 0, 1]);
    assert_eq!(requests(named("client")), [0, 1, 2, 0, 0]);
    assert_eq!(requests(filtered(numbered(7), &["9=200"])), [0, 1, 0]);
    assert_eq!(requests(filtered(named("target"), &["method=post"])), [0]);
    assert_refused(
        ACCESS_LOG.as_bytes(),
        &named("url"),
        r#""method", "target", "protocol""#,
    );
}

#[test]
fn one_target_on_two_virtual_hosts_is_two_keys() {
    let line = |host| {
        format!("{host} 192.0.2.1 - - [01/Jan/2025:00:00:00 +0000] \"GET / HTTP/1.1\" 200 1\n")
    };
    let log = ["a.example:80", "b.example:80", "a.example:443"]
        .map(line)
        .concat();
    assert_eq!(read(log, &ReadOptions::default()).keys, [0, 1, 0]);
}

#[test]
fn a_flag_overrides_the_guess() {
    let line = "192.0.2.1 - - [01/Jan/2025:00:00:00 +0000] \"POST /a HTTP/1.1\" 200 1\n";
    let log = line.repeat(2);
    assert_refused(
        log.as_bytes(),
        &ReadOptions::default(),
        "other than GET and HEAD, left out: 2",
    );
    let by_spaces = ReadOptions {
        delimiter: Some(Delimiter::Byte(b' ')),
        ..numbered(6)
    };
    assert_eq!(read_as_is(&log, &by_spaces).keys, [0, 0]);

    for text in [log, monitor(&["\"PING\""; 2]), "{\"a\":1}\n".repeat(2)] {
        let trace = read(&text, &as_format(TraceFormat::Lines));
        assert_eq!(trace.keys.len(), text.lines().count());
        assert!(trace.notes.is_empty());
    }
    let late = format!("{}{ACCESS_LOG}", "starting\n".repeat(600));
    assert_eq!(
        read(late, &flags("--input-format access-log --skip-bad-rows")).keys,
        [0, 1, 0, 2, 1]
    );
    assert_refused(
        ACCESS_LOG.as_bytes(),
        &as_format(TraceFormat::OracleGeneral),
        "it is text",
    );
}

#[test]
fn monitor_gives_each_key_of_each_read_in_any_case() {
    let log = monitor(&[
        r#""get" "a""#,
        r#""SET" "a" "GET""#,
        r#""mGet" "b" "a" "c""#,
        r#""HMGET" "b" "x" "y""#,
        r#""PTTL" "b""#,
        r#""ZUNION" "2" "c" "d" "WITHSCORES""#,
        r#""XREAD" "COUNT" "1" "streams" "d" "a" "0" "0""#,
        r#""JSON.MGET" "b" "$""#,
        r#""ZUNION" "18446744073709551615""#,
        r#""GET""#,
    ]);
    let trace = read(&log, &ReadOptions::default());
    assert_eq!(trace.keys, [0, 1, 0, 2, 1, 2, 3, 3, 0, 1]);
    assert_eq!(
        trace.notes,
        [
            "read as redis-cli MONITOR output; a lookup is the key of each reading command",
            "lines with no reading command, left out: 4, the first on line 3"
        ]
    );
    let chosen = filtered(ReadOptions::default(), &["command=Get", "command=pttl"]);
    assert_eq!(read(&log, &chosen).keys, [0, 1]);
}

#[test]
fn monitors_escapes_keep_keys_apart() {
    let command = r#""MGET" "a\" \"b" "a\\" "" " a" "a" "\n" "n" "caf\xc3\xa9" "\xff""#;
    let log = monitor(&[command; 2]);
    let trace = read(&log, &ReadOptions::default());
    assert!(trace.keys.iter().copied().eq((0..9).chain(0..9)));
    assert_eq!(read(&log, &flags(r"--where key=caf\xc3\xa9")).keys, [0, 0]);
}

#[test]
fn monitor_keeps_databases_apart_and_knows_every_kind_of_client() {
    let clients = [
        "0 [::1]:5000",
        "1 127.0.0.1:1",
        "0 127.0.0.1:2",
        "0 unix:/run/a b.sock",
    ];
    let log = clients
        .map(|it| format!("+1.5 [{it}] \"GET\" \"a\"\r\n"))
        .concat();
    assert_eq!(read(&log, &ReadOptions::default()).keys, [0, 1, 0, 0]);
    assert_eq!(
        read(&log, &filtered(ReadOptions::default(), &["db=0"])).keys,
        [0, 0, 0]
    );
}

#[test]
fn a_line_of_a_log_may_hold_a_large_value_but_not_an_endless_one() {
    let value = "v".repeat(200_000);
    let (set, get) = (format!(r#""SET" "a" "{value}""#), r#""GET" "a""#);
    let log = monitor(&[&set, get, &set, get]);
    assert_eq!(read(&log, &ReadOptions::default()).keys, [0, 0]);
    let events = format!("{{\"value\":\"{value}\",\"key\":1}}\n").repeat(2);
    assert_eq!(read(&events, &named("key")).keys, [0, 0]);
    assert_refused(
        events.as_bytes(),
        &ReadOptions::default(),
        r#""key", "value""#,
    );

    let endless = log.as_bytes().chain(io::repeat(b'x'));
    let cause = "line 6: it is longer than the limit of 64.0 MiB";
    assert_refused(endless, &ReadOptions::default(), cause);
}

#[test]
fn a_json_field_is_found_by_its_path() {
    let events = r#"{"req": {"key": "é"}}
{"req": {"key": "\u00e9", "more": [1, {"key": 2}]}}
{"req.key": 36893488147419103232}
{"req": {"key": 36893488147419103233}}
{"req": {"key": "36893488147419103232"}}
{"req": {"key": null}}
{"req": 5}
{"req": {"key": "cut sh"#;
    let trace = read(events, &named("req.key"));
    assert_eq!(trace.keys, [0, 0, 1, 2, 1]);
    assert_eq!(
        trace.notes[0],
        "read as JSON lines; a lookup is the req.key of each line"
    );
    assert_eq!(read_as_is(events, &named("req.more.1.key")).keys, [0]);
    let latin1 = b"{\"k\":\"\xe9\"}\n{\"k\":\"\xe8\"}\n{\"k\":\"\xe9\"}\n";
    assert_refused(&latin1[..], &named("k"), "line 1: it is not UTF-8");
    assert_eq!(
        read(latin1, &flags("-c k --encoding latin1")).keys,
        [0, 1, 0]
    );
}

#[test]
fn json_without_the_right_field_is_refused_with_its_fields() {
    let events = &b"{\"ts\": 1, \"req\": {\"key\": \"a\"}}\n{\"ts\": 2, \"op\": \"get\"}\n"[..];
    let fields = r#" "op", "req.key", "ts""#;
    for options in [
        ReadOptions::default(),
        named("key"),
        filtered(named("ts"), &["kind=get"]),
    ] {
        assert_refused(events, &options, fields);
    }
    for document in [
        "[{\"k\": 1}, {\"k\": 1}]",
        "[\n {\"k\": 1},\n {\"k\": 1}\n]",
        "{\n \"k\": 1\n}",
    ] {
        assert_refused(document.as_bytes(), &named("k"), "jq -c");
    }
    assert_eq!(
        read("{a}:1\n{a}:1\n[b]\n", &ReadOptions::default()).keys,
        [0, 0, 1]
    );
}

#[test]
fn oracle_general_is_known_by_its_content() {
    let records = oracle_general(&[(u64::MAX, 10, 3), (7, 20, -1), (u64::MAX, 10, i64::MAX)]);
    for input in [gzip(&records), records.clone()] {
        let trace = read(input, &ReadOptions::default());
        assert_eq!(trace.keys, [0, 1, 0]);
        assert_eq!(trace.sizes, [10, 20]);
        assert_eq!(
            trace.notes,
            ["read as oracleGeneral; a lookup is the key of each record"]
        );
    }
    assert_eq!(
        read(&records, &filtered(ReadOptions::default(), &["size=10"])).keys,
        [0, 0]
    );

    let cut = &records[..60];
    assert_refused(
        cut,
        &ReadOptions::default(),
        "3: its record has 12 of 24 bytes",
    );
    let lenient = ReadOptions {
        skip_bad_rows: true,
        ..ReadOptions::default()
    };
    assert_eq!(read(cut, &lenient).keys, [0, 1]);
}

#[test]
fn other_binary_data_is_not_taken_for_oracle_general_in_silence() {
    let mut records = oracle_general(&[(1, 10, 0); 4]);
    records[0] = 1;
    assert_refused(
        &records[..],
        &ReadOptions::default(),
        "--input-format oracle-general",
    );
    let trace = read(records, &as_format(TraceFormat::OracleGeneral));
    assert_eq!(trace.keys, [0; 4]);
}
