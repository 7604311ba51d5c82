//! Opens a TCP, TLS or Unix socket.

use std::io;
use std::sync::Arc;

use futures_util::future::select_ok;
use redis::ConnectionAddr;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};

use super::deployment::Endpoint;
use super::traffic::{Metered, Traffic};

pub(super) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub(super) async fn open(
    endpoint: &Endpoint,
    traffic: &Arc<Traffic>,
) -> io::Result<Box<dyn Socket>> {
    match &endpoint.address {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            let socket = Metered::new(open_tcp(host, *port).await?, traffic);
            #[cfg(feature = "tls")]
            if let Some(tls) = &endpoint.tls {
                return Ok(Box::new(tls.connect(host, socket).await?));
            }
            Ok(Box::new(socket))
        }
        #[cfg(unix)]
        ConnectionAddr::Unix(path) => {
            let socket = tokio::net::UnixStream::connect(path).await?;
            Ok(Box::new(Metered::new(socket, traffic)))
        }
        _ => Err(io::ErrorKind::Unsupported.into()),
    }
}

/// Tries all of the host's addresses at once, so that a dead one does not use up the time limit.
async fn open_tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let attempts: Vec<_> = lookup_host((host, port))
        .await?
        .map(|address| Box::pin(TcpStream::connect(address)))
        .collect();
    if attempts.is_empty() {
        return Err(io::Error::other("the host has no address"));
    }
    let (socket, _) = select_ok(attempts).await?;
    socket.set_nodelay(true)?;
    // Otherwise the kernel takes megabytes at once, and their progress cannot be seen. A kernel
    // without the option still gives a working socket.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(64 << 10);
    Ok(socket)
}
