use std::fs;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::server::free_ports;
use crate::{Server, block_until};

/// A twemproxy process in front of one [`Server`]. Its program is called `nutcracker`.
#[derive(Debug)]
pub struct Twemproxy {
    process: Child,
    directory: TempDir,
}

impl Twemproxy {
    /// Starts the proxy on a Unix socket, and waits until it listens.
    pub fn start(server: &Server) -> Self {
        let directory = TempDir::new().expect("a temporary directory");
        let socket = directory.path().join("socket");
        let config = format!(
            "cache:\n  listen: {}\n  redis: true\n  servers:\n   - 127.0.0.1:{}:1\n",
            socket.display(),
            server.port(),
        );
        fs::write(directory.path().join("config"), config).expect("the directory is writable");
        let [stats_port, _] = free_ports();
        let process = Command::new("nutcracker")
            .args(["-c", "config", "-o", "log", "-a", "127.0.0.1", "-s"])
            .arg(stats_port.to_string())
            .current_dir(directory.path())
            .stdin(Stdio::null())
            .spawn()
            .expect("`nutcracker` is on the PATH (on Debian: apt-get install nutcracker)");
        let proxy = Self { process, directory };
        block_until("twemproxy listens", || UnixStream::connect(&socket).is_ok());
        proxy
    }

    /// The proxy's `redis+unix://` URL.
    pub fn url(&self) -> String {
        format!("redis+unix://{}/socket", self.directory.path().display())
    }
}

impl Drop for Twemproxy {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
