//! The `axum` example, run as its users run it.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use collection_cache::prometheus::CONTENT_TYPE;

use crate::build_example;
use crate::prometheus::{Process, assert_promtool_passes, client};

#[test]
fn one_router_serves_cached_users_and_their_metrics() {
    // These are the flags of `scripts/test`, which has therefore built it already.
    let executable = build_example("axum", &["--workspace", "--all-features"]);
    let mut command = Command::new(executable);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut process = Process(command.arg("127.0.0.1:0").spawn().unwrap());
    let mut output = BufReader::new(process.0.stdout.take().unwrap()).lines();
    let mut log = BufReader::new(process.0.stderr.take().unwrap()).lines();
    let announcement = output.next().unwrap().unwrap();
    let address = announcement.split('/').nth(2).unwrap();
    let (client, url) = (client(), |path: &str| format!("http://{address}/{path}"));
    let get = |path| client.get(url(path)).call().unwrap();

    for _ in 0..2 {
        let name = get("users/7").body_mut().read_to_string().unwrap();
        assert_eq!(name, "user 7\n");
        assert_eq!(get("users/0").status(), 404);
        assert_eq!(get("users/13").status(), 500);
        let logged = log.next().unwrap().unwrap();
        assert_eq!(logged, "cannot read user 13: connection reset");
    }
    assert_eq!(client.delete(url("users/7")).call().unwrap().status(), 204);
    assert_eq!(get("users/7").status(), 200);

    let mut response = get("metrics");
    assert_eq!(response.headers()["content-type"], CONTENT_TYPE);
    let page = response.body_mut().read_to_string().unwrap();
    assert_promtool_passes(&page);
    for (series, value) in [("hits", 1), ("loads", 6), ("load_failures", 2)] {
        let line = format!("cache_{series}_total{{cache=\"users\"}} {value}\n");
        assert!(page.contains(&line), "{line}{page}");
    }
}
