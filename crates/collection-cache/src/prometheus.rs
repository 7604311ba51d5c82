//! Serving the metrics to Prometheus. Needs the feature `prometheus`.
//!
//! | the program has | it needs |
//! | --- | --- |
//! | no metrics yet | [`serve`], which has a port of its own |
//! | a route of its own, the `prometheus` crate, or another version of `metrics` | [`render`] |
//! | a recorder of [`metrics`] 0.25 | neither: caches publish to it. Give it the [`DURATION_BUCKETS`]. |

use std::convert::Infallible;
use std::net::{self, SocketAddr, ToSocketAddrs};
use std::sync::mpsc;
use std::time::Duration;
use std::{fmt, future, io, thread};

use hyper::body::Incoming;
use hyper::header;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, http};
use hyper_util::rt::{TokioIo, TokioTimer};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime;
use tokio::time::sleep;

use crate::metrics::DURATION_BUCKETS;

const UPKEEP_PERIOD: Duration = Duration::from_secs(1);
/// Longer than the usual scrape intervals, so that Prometheus keeps its connection.
const IDLE_CONNECTION: Duration = Duration::from_secs(120);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_secs(1);

/// The media type of [`render`]'s text.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The series of every cache of the process, the Redis tier's too, in Prometheus's text format.
///
/// It needs no recorder, and works the same with one. Put the text before that of another library, since
/// nothing may follow an OpenMetrics page's `# EOF`. That library must not have the caches' series too.
///
/// The figures are those of this moment.
///
/// ```
/// let cache = collection_cache::Cache::<u32, u32>::builder().name("users").build()?;
/// cache.get(&7);
/// let page = collection_cache::prometheus::render();
/// assert!(page.contains(r#"cache_misses_total{cache="users"} 1"#));
/// # Ok::<(), collection_cache::ConfigError>(())
/// ```
pub fn render() -> String {
    crate::metrics::render()
}

/// Why [`serve`] failed. It has then left no recorder, thread or open port behind.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    /// The address is malformed, in use, or not this machine's.
    #[error("cannot serve metrics on {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The address that was asked for.
        address: String,
        /// The system's answer. For a port in use its kind is [`io::ErrorKind::AddrInUse`].
        cause: io::Error,
    },
    /// The process has a recorder already, perhaps from an earlier call.
    #[error(
        "cannot serve metrics: a `metrics` recorder is already installed, and a process has only \
         one. Caches publish to that one, so leave this call out"
    )]
    RecorderInstalled,
    /// The system refused the server a thread or a file descriptor.
    #[error("cannot start the metrics server: {0}")]
    Start(io::Error),
}

/// Installs the process's [`metrics`] recorder, and serves it at `/metrics` until the process ends.
/// Returns the address that it listens on, which tells the port if 0 was asked for.
///
/// It serves caches built before the call and after, and the program's own metrics too. Every
/// histogram whose name ends in `_duration_seconds` gets the [`DURATION_BUCKETS`].
///
/// The server has a thread of its own. So the call works in a tokio runtime or outside one, and
/// scrapes are answered while that runtime is blocked and after it is dropped. It speaks plain HTTP
/// to whoever connects: choose the address accordingly.
///
/// ```
/// let address = collection_cache::prometheus::serve("127.0.0.1:0")?;
/// println!("http://{address}/metrics");
/// # Ok::<(), collection_cache::prometheus::ServeError>(())
/// ```
///
/// # Errors
///
/// If it cannot listen on the address, or a recorder is already installed.
pub fn serve(address: impl ToSocketAddrs + fmt::Debug) -> Result<SocketAddr, ServeError> {
    // The exporter's own listener cannot tell its port, and outlives a failed installation.
    let cannot_listen = |cause| ServeError::Listen {
        address: format!("{address:?}").trim_matches('"').to_owned(),
        cause,
    };
    let listener = net::TcpListener::bind(&address).map_err(cannot_listen)?;
    let bound = listener.local_addr().map_err(cannot_listen)?;

    // The runtime is made on its thread, as dropping one inside the caller's would panic.
    let (tell, outcome) = mpsc::channel();
    let work = move || {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let serve = run(listener, || _ = tell.send(Ok(bound)));
        let Err(error) = (runtime.map_err(ServeError::Start)).and_then(|it| it.block_on(serve));
        _ = tell.send(Err(error));
    };
    let thread = thread::Builder::new().name("cache-metrics".into());
    thread.spawn(work).map_err(ServeError::Start)?;
    let panicked = |_| ServeError::Start(io::Error::other("its thread panicked"));
    outcome.recv().map_err(panicked)?
}

/// The recorder comes last, being the one step that cannot be undone.
async fn run(listener: net::TcpListener, started: impl Fn()) -> Result<Infallible, ServeError> {
    listener.set_nonblocking(true).map_err(ServeError::Start)?;
    let listener = TcpListener::from_std(listener).map_err(ServeError::Start)?;
    let durations = Matcher::Suffix("_duration_seconds".into());
    let builder = PrometheusBuilder::new().set_buckets_for_metric(durations, DURATION_BUCKETS);
    let installed = builder.expect("there are buckets").install_recorder();
    let metrics = installed.map_err(|_| ServeError::RecorderInstalled)?;
    started();
    tokio::spawn(keep_up(metrics.clone()));
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(converse(stream, metrics.clone()))),
            // This is mostly a lack of file descriptors, which a quick retry would not mend.
            Err(error) => {
                tracing::warn!(%error, "the metrics server cannot accept a connection");
                sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            }
        }
    }
}

/// Sorts the histograms' samples into their buckets. With no scrapes they would pile up.
async fn keep_up(metrics: PrometheusHandle) {
    loop {
        sleep(UPKEEP_PERIOD).await;
        metrics.run_upkeep();
    }
}

async fn converse(stream: TcpStream, metrics: PrometheusHandle) {
    let service = service_fn(|request| future::ready(answer(&request, &metrics)));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_CONNECTION)
        .serve_connection(TokioIo::new(stream), service);
    if let Err(error) = connection.await {
        tracing::debug!(%error, "a connection to the metrics server broke off");
    }
}

fn answer(
    request: &Request<Incoming>,
    metrics: &PrometheusHandle,
) -> http::Result<Response<String>> {
    let response = Response::builder();
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => response
            .header(header::CONTENT_TYPE, CONTENT_TYPE)
            .body(metrics.render()),
        (_, "/metrics") => response
            .status(StatusCode::METHOD_NOT_ALLOWED)
            .header(header::ALLOW, "GET, HEAD")
            .body(String::new()),
        _ => response
            .status(StatusCode::NOT_FOUND)
            .body("The metrics are at /metrics.\n".into()),
    }
}
