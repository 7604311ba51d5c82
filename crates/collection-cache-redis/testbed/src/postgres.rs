use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::block_until;

/// Runs the server until standard input is closed, then stops it by its process id and deletes its
/// files. The input is also closed when the test process ends, however it ends.
const SUPERVISOR: &str = r#"
    "$@" </dev/null & server=$!
    trap '' INT
    read -r _
    kill -QUIT "$server"
    wait "$server"
    rm -rf "$PWD""#;

/// A PostgreSQL server with one empty database, which trusts every client on the loopback address.
///
/// It also ends with the test process, so tests can share one in a `static`. PostgreSQL refuses to
/// run as root, so under root it runs as `nobody`.
#[derive(Debug)]
pub struct Postgres {
    supervisor: Child,
    port: u16,
    directory: TempDir,
}

impl Postgres {
    /// Creates the database and starts the server.
    pub fn start() -> Self {
        // Another process may take the port between its choice and its use.
        let mut log = String::new();
        for _ in 0..5 {
            let server = Self::spawn();
            let log_file = server.directory.path().join("log");
            let ready = "database system is ready to accept connections";
            block_until("PostgreSQL is ready or has ended", || {
                log = fs::read_to_string(&log_file).unwrap_or_default();
                log.contains(ready) || log.contains("FATAL")
            });
            if log.contains(ready) {
                return server;
            }
        }
        panic!("PostgreSQL did not start:\n{log}");
    }

    /// The `postgres://` URL of the database, for its superuser.
    pub fn url(&self) -> String {
        format!("postgres://test@127.0.0.1:{}/postgres", self.port)
    }

    fn spawn() -> Self {
        let user = rustix::process::geteuid().is_root().then(nobody);
        // Root's own directory for temporary files may be closed to other users.
        let directory = match user {
            Some(_) => TempDir::new_in("/tmp"),
            None => TempDir::new(),
        };
        let directory = directory.expect("a temporary directory");
        let command = |program: &Path| {
            let mut command = Command::new(program);
            command.current_dir(&directory).env("LC_ALL", "C");
            if let Some((user, group)) = user {
                command.uid(user).gid(group);
            }
            command
        };
        if let Some((user, group)) = user {
            chown(&directory, Some(user), Some(group)).expect("root can give a directory away");
        }

        let initdb = command(&program("initdb"))
            .args(["--auth=trust", "--username=test", "--encoding=UTF8"])
            .args(["--no-sync", "data"])
            .output()
            .expect("PostgreSQL is installed (scripts/require postgresql)");
        let complaint = String::from_utf8_lossy(&initdb.stderr);
        assert!(initdb.status.success(), "initdb failed:\n{complaint}");

        let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
        let port = listener.local_addr().expect("a bound port").port();
        drop(listener);
        let log = File::create(directory.path().join("log")).expect("the directory is writable");
        let supervisor = command(Path::new("sh"))
            .args(["-c", SUPERVISOR, "sh"])
            .arg(program("postgres"))
            .args(["-D", "data", "-h", "127.0.0.1", "-p", &port.to_string()])
            // These switch off fsync and Unix sockets, and allow for many tests at once.
            .args(["-F", "-k", "", "-N", "500"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()
            .expect("`sh` is on the PATH");
        Self {
            supervisor,
            port,
            directory,
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // This closes the supervisor's standard input before it waits.
        let _ = self.supervisor.wait();
    }
}

/// Finds one of PostgreSQL's programs. Debian keeps them off the `PATH`, in a directory for each
/// version, and there the newest is used.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let programs = versions
        .flatten()
        .map(|it| it.path().join("bin").join(name));
    let newest = programs.filter(|program| program.exists()).max();
    newest.unwrap_or_else(|| name.into())
}

/// The user id and group id of `nobody`.
fn nobody() -> (u32, u32) {
    let id = |flag| {
        let output = Command::new("id").args([flag, "nobody"]).output();
        let text = String::from_utf8(output.expect("`id` is on the PATH").stdout);
        let id = text.ok().and_then(|text| text.trim().parse().ok());
        id.expect("the user `nobody` exists")
    };
    (id("-u"), id("-g"))
}
