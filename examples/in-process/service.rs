//! A service in miniature: concurrent tasks look keys up in a cache in front of a slow source.
//!
//! ```sh
//! cargo run --release --example service
//! curl http://127.0.0.1:9464/metrics    # while it runs
//! ```

use std::borrow::Cow;
use std::convert::Infallible;
use std::ffi::OsString;
use std::fs;
use std::io::{Write, stdout};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use collection_cache::{Cache, prometheus};
use lexopt::prelude::{Long, Short, ValueExt};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{Instant, interval_at, sleep};

const TASKS: usize = 64;
const SOURCE_DELAY: Duration = Duration::from_millis(2);
const ZIPF_KEYS: f64 = 50_000.0;
const SECOND: Duration = Duration::from_secs(1);

const HELP: &str = "\
Concurrent tasks look keys up in a cache in front of a slow source.

Usage: service [OPTIONS]

Options:
      --trace <FILE>   Keys to look up, one a line, repeated [default: a Zipf stream]
      --seconds <N>    How long to run; Ctrl-C ends it sooner [default: 10]
      --listen <ADDR>  Where to serve /metrics; port 0 takes a free one [default: 127.0.0.1:9464]
      --limit <N>      The most entries that the cache holds [default: 2048]
  -h, --help           Print help
";

struct ServiceFlags {
    trace: Option<PathBuf>,
    seconds: u32,
    listen: String,
    limit: u32,
}

impl ServiceFlags {
    /// Reads the command line, and returns `None` if it asks for help.
    fn parse() -> Result<Option<Self>> {
        let mut flags = Self {
            trace: None,
            seconds: 10,
            listen: "127.0.0.1:9464".to_owned(),
            limit: 2_048,
        };
        let positive = |flag: &str, value: OsString| {
            let number = value.parse::<NonZeroU32>().map(NonZeroU32::get);
            number.map_err(|_| anyhow!("{flag} takes a whole number above 0, not {value:?}"))
        };
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Long("trace") => flags.trace = Some(parser.value()?.into()),
                Long("seconds") => flags.seconds = positive("--seconds", parser.value()?)?,
                Long("listen") => flags.listen = parser.value()?.string()?,
                Long("limit") => flags.limit = positive("--limit", parser.value()?)?,
                Long("help") | Short('h') => return Ok(None),
                other => bail!("{}; see --help", other.unexpected()),
            }
        }
        Ok(Some(flags))
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt::init();
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<()> {
    let Some(flags) = ServiceFlags::parse()? else {
        return Ok(write!(stdout(), "{HELP}")?);
    };
    let traffic = Arc::new(KeyStream::new(flags.trace.as_deref())?);
    let address = prometheus::serve(&flags.listen)
        .map_err(|error| anyhow!("{error}. Give --listen another HOST:PORT"))?;
    let cache: Cache<String, String> = Cache::builder()
        .name("service")
        .limit(flags.limit as usize)
        // It is short, so that a run of ten seconds sees entries expire.
        .ttl(Duration::from_secs(7))
        .estimate_curve()
        .build()?;
    writeln!(stdout(), "metrics at http://{address}/metrics")?;

    let mut tasks = JoinSet::new();
    for _ in 0..TASKS {
        tasks.spawn(handle_requests(cache.clone(), traffic.clone()));
    }
    let ended = tokio::select! {
        ended = print_each_second(&cache, flags.seconds) => ended,
        Ok(()) = tokio::signal::ctrl_c() => Ok(()),
    };
    traffic.stopped.store(true, Relaxed);
    tasks.join_all().await;
    ended?;
    print_summary(&cache)
}

async fn handle_requests(cache: Cache<String, String>, traffic: Arc<KeyStream>) {
    while let Some(key) = traffic.next_key() {
        // Tasks that miss the same key at the same time share one fetch.
        let _page = cache.take_async(&*key, || slow_source(&key)).await;
        // A hit never waits, so a run of them would keep the other tasks from their turn.
        yield_now().await;
    }
}

async fn slow_source(key: &str) -> Result<String, Infallible> {
    sleep(SOURCE_DELAY).await;
    Ok(format!("the page of {key}"))
}

async fn print_each_second(cache: &Cache<String, String>, seconds: u32) -> Result<()> {
    let mut ticks = interval_at(Instant::now() + SECOND, SECOND);
    let mut before = cache.stats();
    for second in 1..=seconds {
        ticks.tick().await;
        let now = cache.stats();
        let hits = now.hits - before.hits;
        let requests = hits + now.misses - before.misses;
        writeln!(
            stdout(),
            "{second:>3} s {requests:>9} requests   hit ratio {:>5.1} % {:>7} fetches {:>7} entries",
            100.0 * hits as f64 / requests.max(1) as f64,
            now.loads - before.loads,
            cache.len(),
        )?;
        before = now;
    }
    Ok(())
}

fn print_summary(cache: &Cache<String, String>) -> Result<()> {
    let (stats, mut out) = (cache.stats(), stdout());
    let requests = stats.hits + stats.misses;
    writeln!(out, "\nrequests       {requests}")?;
    writeln!(out, "hit ratio      {:.1} %", 100.0 * stats.hit_ratio())?;
    writeln!(out, "fetches        {}", stats.loads)?;
    writeln!(
        out,
        "fetches saved  {} ({} by sharing a fetch under way)",
        requests - stats.loads,
        stats.shared_loads,
    )?;

    let curve = cache.hit_curve();
    if curve.is_empty() {
        writeln!(
            out,
            "\ntoo few requests to estimate the hit ratio at other limits"
        )?;
    } else {
        writeln!(out, "\n    limit   estimated hit ratio")?;
    }
    for point in curve {
        writeln!(
            out,
            "{:>9}   {:>5.1} %",
            point.limit,
            100.0 * point.hit_ratio
        )?;
    }
    Ok(())
}

/// The keys that clients ask for.
struct KeyStream {
    trace: Option<Vec<String>>,
    position: AtomicUsize,
    stopped: AtomicBool,
}

impl KeyStream {
    fn new(trace: Option<&Path>) -> Result<Self> {
        let read = |path| read_trace(path).with_context(|| format!("--trace {}", path.display()));
        Ok(Self {
            trace: trace.map(read).transpose()?,
            position: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
        })
    }

    fn next_key(&self) -> Option<Cow<'_, str>> {
        (!self.stopped.load(Relaxed)).then(|| match &self.trace {
            Some(keys) => keys[self.position.fetch_add(1, Relaxed) % keys.len()]
                .as_str()
                .into(),
            // Key k comes up with a chance of about 1/k.
            None => (ZIPF_KEYS.powf(fastrand::f64()) as u32).to_string().into(),
        })
    }
}

fn read_trace(path: &Path) -> Result<Vec<String>> {
    let bytes = fs::read(path)?;
    let gzipped = bytes.starts_with(b"\x1f\x8b");
    ensure!(!gzipped, "the file is gzipped: unpack it first");
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);

    let mut keys = Vec::new();
    for (line, number) in bytes.split(|&byte| byte == b'\n').zip(1_u64..) {
        let text = str::from_utf8(line).ok().filter(|it| !it.contains('\0'));
        let text = text.with_context(|| format!("line {number} is not UTF-8 text"))?;
        // Some files end their lines with a carriage return alone.
        let found = text.split('\r').map(str::trim);
        keys.extend(found.filter(|key| !key.is_empty()).map(String::from));
    }
    ensure!(!keys.is_empty(), "the file has no keys: give one a line");
    Ok(keys)
}
