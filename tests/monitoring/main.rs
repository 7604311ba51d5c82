//! The examples that serve metrics, and the files in `monitoring/`, against a real Prometheus.

mod axum;
mod live;
mod own_page;
mod prometheus;
mod render;
mod rules;
mod scrape;
mod service;

use std::process::Command;

use serde_json::{Deserializer, Value};

fn in_repository(path: &str) -> String {
    format!("{}/../../{path}", env!("CARGO_MANIFEST_DIR"))
}

/// Returns the executable's path. Cargo tells a test where its own package's binaries are, but not
/// where an example is.
fn build_example(name: &str, flags: &[&str]) -> String {
    let build = Command::new(env!("CARGO"))
        .args(["build", "--example", name, "--message-format=json"])
        .args(flags)
        .current_dir(in_repository("."))
        .output()
        .unwrap();
    let complaints = String::from_utf8_lossy(&build.stderr);
    assert!(build.status.success(), "{complaints}");
    let mut messages = Deserializer::from_slice(&build.stdout).into_iter::<Value>();
    let path = messages.find_map(|it| Some(it.unwrap()["executable"].as_str()?.to_owned()));
    path.unwrap()
}
