//! A real Prometheus server, on a free loopback port.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::Agent;

/// Long enough for an overloaded machine.
const PATIENCE: Duration = Duration::from_secs(90);

/// Where this process serves its metrics. All tests share it, so each uses cache names of its own.
pub static METRICS: LazyLock<SocketAddr> =
    LazyLock::new(|| collection_cache::prometheus::serve("127.0.0.1:0").unwrap());

/// Tries until `attempt` succeeds, and panics with its last complaint if it never does.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let began = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(complaint) => assert!(began.elapsed() < PATIENCE, "{complaint}"),
        }
        thread::sleep(Duration::from_millis(100));
    }
}

pub fn client() -> Agent {
    let config = Agent::config_builder().proxy(None);
    let config = config.http_status_as_error(false);
    config.timeout_global(Some(PATIENCE)).build().into()
}

#[track_caller]
pub fn assert_promtool_passes(page: &str) {
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(Stdio::piped());
    let child = promtool.stderr(Stdio::piped()).spawn();
    let mut child = child.expect("`promtool` is on the PATH (scripts/test installs it)");
    let input = child.stdin.as_mut().unwrap();
    input.write_all(page.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let report = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{report}\n{page}");
}

/// A child process that is killed when this is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[derive(Debug)]
pub struct Sample {
    pub labels: Value,
    pub value: f64,
}

pub struct Prometheus {
    address: SocketAddr,
    _process: Process,
    _directory: TempDir,
}

impl Prometheus {
    /// Starts a server that scrapes `target` and evaluates `rule_files` twice a second.
    pub fn start(target: SocketAddr, rule_files: &[String]) -> Self {
        let directory = TempDir::new().unwrap();
        let path = |name| directory.path().join(name);
        // JSON is YAML.
        let config = json!({
            "global": { "scrape_interval": "500ms", "evaluation_interval": "500ms" },
            "rule_files": rule_files,
            "scrape_configs": [{ "job_name": "test", "static_configs": [{ "targets": [target] }] }],
        });
        fs::write(path("config.yml"), config.to_string()).unwrap();
        let process = Command::new("prometheus")
            .args(["--config.file=config.yml", "--storage.tsdb.path=data"])
            .args(["--web.listen-address=127.0.0.1:0", "--log.format=json"])
            .current_dir(&directory)
            .stdin(Stdio::null())
            .stderr(File::create(path("log")).unwrap())
            .spawn()
            .expect("`prometheus` is on the PATH (scripts/test installs it)");
        let mut process = Process(process);

        let address = eventually(|| {
            let ended = process.0.try_wait().unwrap().is_some();
            let log = fs::read_to_string(path("log")).unwrap();
            assert!(!ended, "Prometheus has ended:\n{log}");
            let address = bound_address(&log).filter(|_| log.contains("Server is ready"));
            address.ok_or(log)
        });
        Self {
            address,
            _process: process,
            _directory: directory,
        }
    }

    /// The present result of some PromQL, which must be valid.
    pub fn query(&self, promql: &str) -> Vec<Sample> {
        let request = client().get(format!("http://{}/api/v1/query", self.address));
        let mut response = request.query("query", promql).call().unwrap();
        let body = response.body_mut().read_to_string().unwrap();
        assert_eq!(response.status(), 200, "{promql}: {body}");
        let reply: Value = serde_json::from_str(&body).unwrap();
        let sample = |it: &Value| Sample {
            labels: it["metric"].clone(),
            value: it["value"][1].as_str().unwrap().parse().unwrap(),
        };
        let result = reply["data"]["result"].as_array().unwrap();
        result.iter().map(sample).collect()
    }

    /// Waits until the query gives one sample, of this value.
    #[track_caller]
    pub fn await_value(&self, promql: &str, expected: f64) {
        eventually(|| match &self.query(promql)[..] {
            [sample] if sample.value == expected => Ok(()),
            samples => Err(format!("{promql} gives {samples:?}, not {expected}")),
        });
    }
}

fn bound_address(log: &str) -> Option<SocketAddr> {
    log.lines().find_map(|line| {
        let entry: Value = serde_json::from_str(line).ok()?;
        let address: SocketAddr = entry["address"].as_str()?.parse().ok()?;
        (address.port() != 0).then_some(address)
    })
}
