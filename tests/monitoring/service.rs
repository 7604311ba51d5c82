//! The `service` example, run as its users run it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::build_example;
use crate::prometheus::{Process, Prometheus};

const ANY_PORT: [&str; 2] = ["--listen", "127.0.0.1:0"];

static EXECUTABLE: LazyLock<String> = LazyLock::new(|| build_example("service", &[]));

fn service(flags: &[&str]) -> Command {
    let mut command = Command::new(&*EXECUTABLE);
    command.args(flags);
    command
}

fn on_trace(content: &[u8], directory: &TempDir) -> Command {
    fs::write(directory.path().join("keys"), content).unwrap();
    let mut command = service(&["--trace", "keys", "--seconds", "2"]);
    command.args(ANY_PORT).current_dir(directory);
    command
}

#[track_caller]
fn assert_refused(command: &mut Command, expected: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{message}");
    assert!(message.contains(expected), "{message}");
}

#[test]
fn it_repeats_a_trace_and_ends_with_a_summary_that_adds_up() {
    let directory = TempDir::new().unwrap();
    let trace = "\u{feff}ann\r\nbob\n\nann\rcy\nbob";
    let mut command = on_trace(trace.as_bytes(), &directory);
    let output = command.args(["--limit", "4"]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{text}");

    let figure = |label: &str| -> u64 {
        let rest = text.lines().find_map(|line| line.strip_prefix(label));
        let first_word = rest.and_then(|rest| rest.split_whitespace().next());
        first_word.expect(&text).parse().unwrap()
    };
    assert_eq!(text.matches(" entries\n").count(), 2, "{text}");
    assert!(figure("requests  ") > 5, "{text}");
    assert_eq!(figure("fetches  "), 3, "{text}");
    assert_eq!(figure("fetches saved  "), figure("requests  ") - 3);
    assert!(text.contains("\nhit ratio  "), "{text}");

    let curve = text.split_once("estimated hit ratio\n").expect(&text).1;
    let limits = curve.lines().flat_map(|it| it.split_whitespace().next());
    assert_eq!(Vec::from_iter(limits), ["1", "2", "4", "8", "16", "32"]);
}

#[test]
fn prometheus_scrapes_it_while_it_runs() {
    // All keys fit. With more, each could be evicted before it expires.
    let directory = TempDir::new().unwrap();
    let mut command = on_trace(b"ann\nbob", &directory);
    command.args(["--seconds", "400", "--limit", "100"]);
    let child = command.stdout(Stdio::piped()).spawn();
    let mut process = Process(child.unwrap());
    let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
    let announcement = lines.next().unwrap().unwrap();
    let address = announcement.split('/').nth(2).unwrap().parse().unwrap();

    let prometheus = Prometheus::start(address, &[]);
    prometheus.await_value(r#"cache_limit{cache="service"}"#, 100.0);
    prometheus.await_value("count(0 < cache_hit_ratio < 1)", 1.0);
    prometheus.await_value(r#"count(cache_removals_total{cause="expired"} > 0)"#, 1.0);
}

#[test]
fn a_bad_flag_is_named() {
    for flags in [
        ["--seconds", "0"],
        ["--seconds", "-1"],
        ["--seconds", "soon"],
        ["--limit", "0"],
        ["--listen", "9464"],
        ["--second", "1"],
    ] {
        assert_refused(&mut service(&flags), flags[0]);
    }
}

#[test]
fn a_port_in_use_is_named() {
    let occupant = TcpListener::bind(ANY_PORT[1]).unwrap();
    let taken = occupant.local_addr().unwrap().to_string();
    let expected = format!("{taken}: Address already in use");
    assert_refused(&mut service(&["--listen", &taken]), &expected);
}

#[test]
fn a_bad_trace_is_named_with_its_fault() {
    let directory = TempDir::new().unwrap();
    for (content, fault) in [
        (&b""[..], "the file has no keys"),
        (b" \n\r\n", "the file has no keys"),
        (b"\x1f\x8b\x08\0", "the file is gzipped"),
        (b"ann\nb\xf6b\n", "line 2 is not UTF-8 text"),
        (b"a\0n\0n\0", "line 1 is not UTF-8 text"),
    ] {
        let expected = format!("--trace keys: {fault}");
        assert_refused(&mut on_trace(content, &directory), &expected);
    }
    for (path, fault) in [("absent", "No such file"), (".", "Is a directory")] {
        let mut command = service(&["--trace", path]);
        command.args(ANY_PORT).current_dir(&directory);
        assert_refused(&mut command, &format!("--trace {path}: {fault}"));
    }
}
