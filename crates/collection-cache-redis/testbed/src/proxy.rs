use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use crate::Server;

/// A TCP proxy to one [`Server`], on the current runtime.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    state: watch::Sender<Faults>,
    requests: Arc<AtomicU64>,
    task: JoinHandle<()>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Faults {
    /// A connection ends when this changes.
    cuts: u64,
    refusing: bool,
    silent: bool,
    bytes_a_second: Option<u32>,
    unsupported: Option<&'static str>,
    garbled: Option<&'static str>,
}

impl Proxy {
    /// Starts to pass everything on.
    pub async fn start(server: &Server) -> Self {
        let socket = TcpSocket::new_v4().expect("a socket");
        // A large buffer would hide a throttled link from the client for seconds.
        socket.set_recv_buffer_size(1 << 17).expect("a new socket");
        socket
            .bind(([127, 0, 0, 1], 0).into())
            .expect("a free port");
        let listener = socket.listen(1024).expect("a bound socket");
        let port = listener.local_addr().expect("a bound port").port();
        let (state, watcher) = watch::channel(Faults::default());
        let requests = Arc::new(AtomicU64::new(0));
        let task = tokio::spawn(accept(
            listener,
            server.port(),
            watcher,
            Arc::clone(&requests),
        ));
        Self {
            port,
            state,
            requests,
            task,
        }
    }

    /// The port for clients.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The proxy's `redis://` URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// How many bursts of bytes clients have sent. One at a time, each is a round trip.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// Closes every connection, with what it holds, and each new one until [`heal`](Self::heal).
    pub fn cut(&self) {
        self.state
            .send_modify(|state| (state.cuts, state.refusing) = (state.cuts + 1, true));
    }

    /// Passes nothing on, and leaves the connections open.
    pub fn silence(&self) {
        self.state.send_modify(|state| state.silent = true);
    }

    /// Passes on at most so many bytes a second, in each direction of each connection.
    pub fn throttle(&self, bytes_a_second: u32) {
        self.state
            .send_modify(|state| state.bytes_a_second = Some(bytes_a_second));
    }

    /// Closes any connection that carries `word`, as some proxies do at a command they lack.
    pub fn hang_up_on(&self, word: &'static str) {
        self.state
            .send_modify(|state| state.unsupported = Some(word));
    }

    /// Misspells `word`, so that the server lacks a command of that name.
    pub fn garble(&self, word: &'static str) {
        self.state.send_modify(|state| state.garbled = Some(word));
    }

    /// Passes everything on again, what was held first.
    pub fn heal(&self) {
        self.state.send_modify(|state| {
            *state = Faults {
                cuts: state.cuts,
                ..Faults::default()
            }
        });
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(
    listener: TcpListener,
    port: u16,
    state: watch::Receiver<Faults>,
    requests: Arc<AtomicU64>,
) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        let now = *state.borrow();
        if !now.refusing {
            connections.spawn(relay(
                client,
                port,
                now.cuts,
                state.clone(),
                Arc::clone(&requests),
            ));
        }
    }
}

async fn relay(
    mut client: TcpStream,
    port: u16,
    cuts: u64,
    state: watch::Receiver<Faults>,
    requests: Arc<AtomicU64>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let (mut cut, replies) = (state.clone(), AtomicU64::new(0));
    tokio::select! {
        biased;
        _ = cut.wait_for(|state| state.cuts != cuts) => Ok(()),
        end = pass(from_client, to_server, state.clone(), &requests) => end,
        end = pass(from_server, to_client, state.clone(), &replies) => end,
    }
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut state: watch::Receiver<Faults>,
    bursts: &AtomicU64,
) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = from.read(&mut buffer).await?;
        let Faults {
            unsupported,
            garbled,
            ..
        } = *state.borrow();
        if let Some(word) = garbled {
            for at in 0..length {
                if buffer[at..length].starts_with(word.as_bytes()) {
                    buffer[at] = b'_';
                }
            }
        }
        let carries = |word: &str| {
            buffer[..length]
                .windows(word.len())
                .any(|w| w == word.as_bytes())
        };
        if length == 0 || unsupported.is_some_and(carries) {
            return Ok(());
        }
        bursts.fetch_add(1, Relaxed);
        state
            .wait_for(|state| !state.silent)
            .await
            .map_err(io::Error::other)?;
        let rate = state.borrow().bytes_a_second;
        let Some(rate) = rate else {
            to.write_all(&buffer[..length]).await?;
            continue;
        };
        for piece in buffer[..length].chunks(rate.div_ceil(20) as usize) {
            to.write_all(piece).await?;
            tokio::time::sleep(Duration::from_secs(piece.len() as u64) / rate).await;
        }
    }
}
