use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use redis::{FromRedisValue, RedisResult};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{PATIENCE, block_until};

/// A `redis-server` process. It saves nothing unless it is told to `SAVE`.
#[derive(Debug)]
pub struct Server {
    process: Child,
    directory: TempDir,
    port: u16,
    second_port: u16,
    config: String,
}

impl Server {
    /// A server with the default configuration.
    pub fn start() -> Self {
        Self::with_config("")
    }

    /// A server with more lines of `redis.conf`. In them, `{second_port}` is another free port.
    pub fn with_config(config: &str) -> Self {
        // Another process may take a port between its choice and its use.
        let mut log = String::new();
        for _ in 0..5 {
            let directory = TempDir::new().expect("a temporary directory");
            let [port, second_port] = free_ports();
            let config = format!(
                "bind 127.0.0.1\nport {port}\nlogfile log\nsave \"\"\n{}\n",
                config.replace("{second_port}", &second_port.to_string()),
            );
            let process = spawn(&directory, &config);
            let mut server = Self {
                process,
                directory,
                port,
                second_port,
                config,
            };
            if server.becomes_ready() {
                return server;
            }
            log = server.log();
        }
        panic!("redis-server did not start:\n{log}");
    }

    /// The port for clients.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The port that stood in for `{second_port}`.
    pub fn second_port(&self) -> u16 {
        self.second_port
    }

    /// The server's `redis://` URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command as another client would.
    pub fn query<T: FromRedisValue>(&self, words: &[impl AsRef<[u8]>]) -> T {
        self.try_query(words).expect("the command succeeds")
    }

    /// Runs a command whose reply does not matter.
    pub fn run(&self, words: &[impl AsRef<[u8]>]) {
        self.query::<redis::Value>(words);
    }

    /// Runs a command that may fail.
    pub fn try_query<T: FromRedisValue>(&self, words: &[impl AsRef<[u8]>]) -> RedisResult<T> {
        let mut connection =
            redis::Client::open(self.url())?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        let mut command = redis::Cmd::new();
        for word in words {
            command.arg(word.as_ref());
        }
        command.query(&mut connection)
    }

    /// The text in `key`.
    pub fn get(&self, key: &str) -> Option<String> {
        self.query(&["GET", key])
    }

    /// A section of `INFO`. It asks again if the server hangs up, as it does when it is promoted.
    pub fn info(&self, section: &str) -> String {
        let ask = || self.try_query(&["INFO", section]);
        ask().or_else(|_| ask()).expect("the server answers")
    }

    /// How often the server has run `command`, named in lower case. Calls by scripts count.
    pub fn calls(&self, command: &str) -> u64 {
        let info = self.info("commandstats");
        let rest = info.split_once(&format!("cmdstat_{command}:calls="));
        rest.and_then(|(_, rest)| rest.split(',').next()?.parse().ok())
            .unwrap_or(0)
    }

    /// Stops the process where it is. Its connections stay open.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    /// Lets a frozen process go on.
    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// Kills the process.
    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// Starts the server anew on the same port, with the data of its last `SAVE`.
    pub fn restart(&mut self) {
        block_until("redis-server starts again", || {
            self.kill();
            self.process = spawn(&self.directory, &self.config);
            self.becomes_ready()
        });
    }

    /// As [`restart`](Self::restart), with more lines of `redis.conf` from now on.
    pub fn restart_with(&mut self, config: &str) {
        self.config += &format!("{config}\n");
        self.restart();
    }

    /// Makes a save fail, after which the server refuses writes and pings with `MISCONF`.
    pub fn break_saving(&self) {
        fs::create_dir(self.directory.path().join("dump.rdb")).expect("there is no snapshot yet");
        self.run(&["CONFIG", "SET", "save", "3600 1"]);
        self.run(&["BGSAVE"]);
        block_until("the save has failed", || {
            self.info("persistence")
                .contains("rdb_last_bgsave_status:err")
        });
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).expect("the server is running");
    }

    /// Goes by the log, so that nothing is sent to a port that another process has taken.
    fn becomes_ready(&mut self) -> bool {
        let mut ready = false;
        block_until("redis-server is ready or has ended", || {
            let log = self.log();
            ready = log.contains("Ready to accept connections") || log.contains("+monitor");
            ready || self.process.try_wait().is_ok_and(|status| status.is_some())
        });
        ready
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(directory: &TempDir, config: &str) -> Child {
    let path = directory.path();
    fs::write(path.join("redis.conf"), config).expect("the directory is writable");
    fs::write(path.join("log"), "").expect("the directory is writable");
    Command::new(env::var_os("REDIS_SERVER").unwrap_or("redis-server".into()))
        .arg(path.join("redis.conf"))
        .args(config.contains("sentinel monitor").then_some("--sentinel"))
        .current_dir(path)
        .stdin(Stdio::null())
        .spawn()
        .expect("`redis-server` is on the PATH (on Debian: apt-get install redis-server)")
}

/// A Cluster node also listens 10,000 above its port, so that port is free too.
pub(crate) fn free_ports() -> [u16; 2] {
    loop {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").expect("a free port"));
        let ports = listeners
            .each_ref()
            .map(|listener| listener.local_addr().expect("a bound port").port());
        let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
        if ports
            .iter()
            .all(|port| port.checked_add(10_000).is_some_and(is_free))
        {
            return ports;
        }
    }
}
