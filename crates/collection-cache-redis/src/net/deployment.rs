//! Where Redis is and how to log in. Neither type here shows a password in `Debug`.

use std::fmt;

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use crate::Error;

#[derive(Clone)]
pub(crate) enum Deployment {
    Server(String),
    Sentinel { urls: Vec<String>, service: String },
    Cluster(Vec<String>),
}

impl fmt::Debug for Deployment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Server(_) => "Server",
            Self::Sentinel { .. } => "Sentinel",
            Self::Cluster(_) => "Cluster",
        })
    }
}

#[derive(Clone, Default)]
pub(crate) struct Access {
    pub username: Option<String>,
    pub password: Option<String>,
    pub database: Option<u32>,
    #[cfg(feature = "tls")]
    pub root_certificates: Option<Vec<u8>>,
    #[cfg(feature = "tls")]
    pub client_certificate: Option<redis::ClientTlsConfig>,
}

impl Access {
    /// A server that holds data. `option` names the builder's method, for errors.
    pub fn server(&self, option: &str, url: &str) -> Result<ConnectionInfo, Error> {
        self.parse(option, url).map(|info| self.log_in(info))
    }

    /// Applies the builder's credentials and database, which win over the URL's.
    pub fn log_in(&self, info: ConnectionInfo) -> ConnectionInfo {
        let mut login = info.redis_settings().clone().set_skip_set_lib_name();
        if let Some(username) = &self.username {
            login = login.set_username(username);
        }
        if let Some(password) = &self.password {
            login = login.set_password(password);
        }
        if let Some(database) = self.database {
            login = login.set_db(database.into());
        }
        info.set_redis_settings(login)
    }

    pub fn parse_all(&self, option: &str, urls: &[String]) -> Result<Vec<ConnectionInfo>, Error> {
        if urls.is_empty() {
            return Err(Error::Config(format!(
                "`{option}` has no URLs; give at least one"
            )));
        }
        urls.iter().map(|url| self.parse(option, url)).collect()
    }

    /// Errors never quote the URL: in a malformed one, any part may be the password.
    fn parse(&self, option: &str, url: &str) -> Result<ConnectionInfo, Error> {
        let wrong = |what: &str| Error::Config(format!("a URL given to `{option}` {what}"));
        let secure = redis::parse_redis_url(url)
            .is_some_and(|url| matches!(url.scheme(), "rediss" | "valkeys"));
        if secure && !cfg!(feature = "tls") {
            return Err(wrong(
                "asks for TLS; enable the `tls` feature of collection-cache-redis",
            ));
        }
        let info = url.into_connection_info().map_err(|_| {
            wrong(
                "is malformed; write redis://[[user]:password@]host[:port][/database], \
                 with the password percent-encoded",
            )
        })?;
        if matches!(info.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
            return Err(wrong(
                "ends in #insecure; trust the server with `tls_root_certificates`",
            ));
        }
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let info = info.set_tcp_settings(tcp);
        #[cfg(feature = "tls")]
        let info = self.with_certificates(info, secure)?;
        Ok(info)
    }

    #[cfg(feature = "tls")]
    fn with_certificates(
        &self,
        info: ConnectionInfo,
        secure: bool,
    ) -> Result<ConnectionInfo, Error> {
        if secure {
            // rustls panics if it has to choose between providers. The application's choice stays.
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        if self.root_certificates.is_none() && self.client_certificate.is_none() {
            return Ok(info);
        }
        if !secure {
            return Err(Error::Config(
                "TLS certificates are set; use a rediss:// URL".into(),
            ));
        }
        let certificates = redis::TlsCertificates {
            client_tls: self.client_certificate.clone(),
            root_cert: self.root_certificates.clone(),
        };
        match redis::Client::build_with_tls(info, certificates) {
            Ok(client) => Ok(client.get_connection_info().clone()),
            Err(error) => Err(Error::Config(format!(
                "a TLS certificate is not valid PEM: {error}"
            ))),
        }
    }
}

/// A host and a port.
pub(super) type Address = (String, u16);

/// Another server, reached as `template` is.
pub(super) fn at(template: &ConnectionInfo, (host, port): Address) -> ConnectionInfo {
    let address = match template.addr().clone() {
        ConnectionAddr::TcpTls {
            insecure,
            tls_params,
            ..
        } => ConnectionAddr::TcpTls {
            host,
            port,
            insecure,
            tls_params,
        },
        _ => ConnectionAddr::Tcp(host, port),
    };
    template.clone().set_addr(address)
}

pub(super) fn host(info: &ConnectionInfo) -> &str {
    match info.addr() {
        ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => host,
        _ => "localhost",
    }
}
