use crate::{Server, block_until};

/// A primary, its replica, and a Sentinel that can fail over by itself.
#[derive(Debug)]
pub struct Sentinel {
    /// The primary at the start.
    pub primary: Server,
    /// The replica at the start.
    pub replica: Server,
    /// The Sentinel.
    pub sentinel: Server,
}

impl Sentinel {
    /// The name under which the Sentinel knows the primary.
    pub const SERVICE: &str = "cache";

    /// Starts the three, and waits until the Sentinel knows the replica.
    pub fn start() -> Self {
        let primary = Server::with_config("repl-diskless-sync-delay 0");
        let (service, port) = (Self::SERVICE, primary.port());
        let replica = Server::with_config(&format!("replicaof 127.0.0.1 {port}"));
        block_until("the replica is in sync", || is_in_sync(&replica));
        let sentinel = Server::with_config(&format!(
            "sentinel monitor {service} 127.0.0.1 {port} 1\n\
             sentinel down-after-milliseconds {service} 2000\n\
             sentinel failover-timeout {service} 5000",
        ));
        block_until("the Sentinel has heard from the replica", || {
            let replicas: Vec<Vec<String>> = sentinel.query(&["SENTINEL", "REPLICAS", service]);
            replicas
                .concat()
                .windows(2)
                .any(|field| field == ["master-link-status", "ok"])
        });
        Self {
            primary,
            replica,
            sentinel,
        }
    }

    /// Has the Sentinel promote the replica while the primary is alive. Does not wait for it.
    pub fn fail_over(&self) {
        block_until("the Sentinel agrees to fail over", || {
            self.sentinel
                .try_query::<()>(&["SENTINEL", "FAILOVER", Self::SERVICE])
                .is_ok()
        });
    }

    /// Waits until the Sentinel names the replica as the primary.
    pub fn until_promoted(&self) {
        let question = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::SERVICE];
        block_until("the replica is promoted", || {
            self.sentinel.query::<(String, u16)>(&question).1 == self.replica.port()
        });
    }
}

pub(crate) fn is_in_sync(replica: &Server) -> bool {
    replica
        .info("replication")
        .contains("master_link_status:up")
}
