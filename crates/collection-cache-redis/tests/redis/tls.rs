//! TLS, with certificates checked.

use std::path::Path;
use std::process::Command;

use collection_cache_redis::Error;
use redis_testbed::{Cluster, Server};
use tempfile::TempDir;

use crate::support::*;

/// Writes `name.crt` and `name.key`, and returns them.
fn certify(directory: &Path, name: &str, more: &str) -> (Vec<u8>, Vec<u8>) {
    let arguments = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj /CN={name} -out {name}.crt -keyout {name}.key {more}"
    );
    let mut openssl = Command::new("openssl");
    let output = openssl
        .args(arguments.split_whitespace())
        .current_dir(directory)
        .output();
    let output = output.expect("`openssl` is on the PATH");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let read = |ending| std::fs::read(directory.join(format!("{name}.{ending}"))).unwrap();
    (read("crt"), read("key"))
}

fn leaf(directory: &Path, name: &str, subject: &str) -> (Vec<u8>, Vec<u8>) {
    let more = "-CA ca.crt -CAkey ca.key -addext basicConstraints=critical,CA:FALSE";
    certify(
        directory,
        name,
        &format!("{more} -addext subjectAltName={subject}"),
    )
}

/// A server with the certificate `name`, and its `rediss://` URL.
fn serve(directory: &Path, name: &str, check_clients: &str) -> (Server, String) {
    serve_with(
        directory,
        name,
        &format!("tls-auth-clients {check_clients}"),
    )
}

fn serve_with(directory: &Path, name: &str, more: &str) -> (Server, String) {
    let path = directory.display();
    let server = Server::with_config(&format!(
        "tls-port {{second_port}}\ntls-cert-file {path}/{name}.crt\ntls-key-file {path}/{name}.key\n\
         tls-ca-cert-file {path}/ca.crt\n{more}"
    ));
    let url = format!("rediss://127.0.0.1:{}", server.second_port());
    (server, url)
}

#[tokio::test]
async fn a_trusted_server_is_used_and_tracked() {
    let directory = TempDir::new().unwrap();
    let (ca, _) = certify(directory.path(), "ca", "");
    leaf(directory.path(), "server", "IP:127.0.0.1");
    let (chain, key) = leaf(directory.path(), "client", "DNS:client.invalid");
    let (server, url) = serve(directory.path(), "server", "yes");

    let builder = tiered(&url).tls_root_certificates(ca);
    builder.clone().connect().await.unwrap_err();
    let cache = connect(builder.tls_client_certificate(chain, key)).await;
    assert_eq!(take(&cache, "k", 1).await, Some(1));
    server.run(&["SET", "k", "2"]);
    until_reads(&cache, "k", Some(2)).await;
}

#[tokio::test]
async fn the_process_is_left_with_a_default_crypto_provider() {
    let directory = TempDir::new().unwrap();
    let (ca, _) = certify(directory.path(), "ca", "");
    leaf(directory.path(), "server", "IP:127.0.0.1");
    let (_server, url) = serve(directory.path(), "server", "no");
    connect(tiered(&url).tls_root_certificates(ca)).await;
    assert!(rustls::crypto::CryptoProvider::get_default().is_some());
}

#[tokio::test]
async fn a_bad_certificate_is_refused() {
    let directory = TempDir::new().unwrap();
    let (ca, _) = certify(directory.path(), "ca", "");
    let (other_ca, _) = certify(directory.path(), "other", "");
    leaf(directory.path(), "server", "IP:127.0.0.1");
    leaf(directory.path(), "misnamed", "DNS:elsewhere.invalid");
    let (server, url) = serve(directory.path(), "server", "no");
    let (_misnamed, misnamed_url) = serve(directory.path(), "misnamed", "no");

    connect(tiered(&url).tls_root_certificates(ca.clone())).await;
    for builder in [
        tiered(&url),
        tiered(&url).tls_root_certificates(other_ca),
        tiered(&misnamed_url).tls_root_certificates(ca.clone()),
    ] {
        let error = builder.connect().await.unwrap_err();
        assert!(error.to_string().contains("certificate"), "{error}");
    }
    for builder in [
        tiered(&format!("{url}/#insecure")),
        tiered(&server.url()).tls_root_certificates(ca),
    ] {
        assert!(matches!(builder.connect().await, Err(Error::Config(_))));
    }
}

#[tokio::test]
async fn a_cluster_that_announces_ip_addresses_is_checked_against_the_server_name() {
    let directory = TempDir::new().unwrap();
    let (ca, _) = certify(directory.path(), "ca", "");
    leaf(directory.path(), "server", "DNS:localhost");
    let config = "tls-auth-clients no\ntls-cluster yes\ncluster-enabled yes\n\
                  cluster-announce-ip 127.0.0.1";
    let (node, url) = serve_with(directory.path(), "server", config);
    Cluster::give_every_slot(&node);

    let builder = patient().cluster([url.replace("127.0.0.1", "localhost")]);
    let builder = builder.local_limit(100).tls_root_certificates(ca);
    for builder in [
        builder.clone(),
        builder.clone().tls_server_name("other.invalid"),
    ] {
        let error = builder.connect().await.unwrap_err();
        assert!(error.to_string().contains("`tls_server_name`"), "{error}");
    }
    let cache = connect(builder.clone().tls_server_name("localhost")).await;
    assert_eq!(take(&cache, "k", 1).await, Some(1));
    node.run(&["SET", "k", "2"]);
    until_reads(&cache, "k", Some(2)).await;

    for builder in [
        builder.tls_server_name("localhost:6380"),
        tiered(&node.url()).tls_server_name("localhost"),
    ] {
        let error = builder.connect_lazy().unwrap_err();
        assert!(matches!(error, Error::Config(text) if text.contains("`tls_server_name`")));
    }
}
