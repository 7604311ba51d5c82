//! Watches the bytes on a socket, to tell a slow connection from a dead one.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

/// Receiving this many more bytes counts as progress. A trickle of notices or of single bytes
/// therefore does not keep a call waiting for ever.
const PROGRESS_BYTES: u64 = 4096;

/// The times are microseconds since `opened`.
pub(super) struct Traffic {
    opened: Instant,
    received: AtomicU64,
    last_input: AtomicU64,
    last_progress: AtomicU64,
}

impl Traffic {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            opened: Instant::now(),
            received: AtomicU64::new(0),
            last_input: AtomicU64::new(0),
            last_progress: AtomicU64::new(0),
        })
    }

    /// How many bytes have arrived.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    pub fn last_input(&self) -> Instant {
        self.opened + Duration::from_micros(self.last_input.load(Relaxed))
    }

    /// When a transfer last advanced, in either direction.
    pub fn last_progress(&self) -> Instant {
        self.opened + Duration::from_micros(self.last_progress.load(Relaxed))
    }

    fn now(&self) -> u64 {
        self.opened.elapsed().as_micros() as u64
    }

    fn count_input(&self, bytes: u64) {
        let (before, now) = (self.received.fetch_add(bytes, Relaxed), self.now());
        self.last_input.store(now, Relaxed);
        if before % PROGRESS_BYTES + bytes >= PROGRESS_BYTES {
            self.last_progress.store(now, Relaxed);
        }
    }
}

/// A socket that reports to a [`Traffic`].
pub(super) struct Metered<S> {
    socket: S,
    traffic: Arc<Traffic>,
    was_full: bool,
}

impl<S> Metered<S> {
    pub fn new(socket: S, traffic: &Arc<Traffic>) -> Self {
        Self {
            socket,
            traffic: Arc::clone(traffic),
            was_full: false,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        let bytes = buffer.filled().len() - before;
        self.traffic.count_input(bytes as u64);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    /// The kernel accepts bytes for a dead peer too, until its buffer is full. So a write shows
    /// progress only if it follows one that had to wait.
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(cx, bytes);
        if self.was_full && written.is_ready() {
            let now = self.traffic.now();
            self.traffic.last_progress.store(now, Relaxed);
        }
        self.was_full = written.is_pending();
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
