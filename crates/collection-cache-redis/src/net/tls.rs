//! TLS through rustls. Certificates are always checked.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::Error;

/// The builder's options. The certificates and the key are PEM.
#[derive(Clone, Default)]
pub(crate) struct TlsOptions {
    pub root_certificates: Option<Vec<u8>>,
    /// The chain and the private key.
    pub client_certificate: Option<(Vec<u8>, Vec<u8>)>,
    pub server_name: Option<String>,
}

#[derive(Clone)]
pub(super) struct Tls {
    connector: TlsConnector,
    /// A certificate must have this name, or without one, the host's.
    pub server_name: Option<ServerName<'static>>,
}

impl TlsOptions {
    /// The name of an option that is set, and so needs `rediss://` URLs.
    pub(super) fn first_set(&self) -> Option<&'static str> {
        [
            ("tls_root_certificates", self.root_certificates.is_some()),
            ("tls_client_certificate", self.client_certificate.is_some()),
            ("tls_server_name", self.server_name.is_some()),
        ]
        .into_iter()
        .find_map(|(option, is_set)| is_set.then_some(option))
    }

    pub(super) fn build(&self) -> Result<Tls, Error> {
        // The application's choice of provider stays, if it has made one. If not, its other uses of
        // rustls may need a default: they panic when more than one provider is compiled in.
        let _ = aws_lc_rs::default_provider().install_default();
        let provider = CryptoProvider::get_default()
            .map_or_else(|| Arc::new(aws_lc_rs::default_provider()), Arc::clone);
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Config(format!("TLS cannot be used: {error}")))?
            .with_root_certificates(self.roots()?);
        let config = match &self.client_certificate {
            Some((chain, key)) => {
                let option = "tls_client_certificate";
                // The parser's message could quote the key.
                let key = PrivateKeyDer::from_pem_slice(key)
                    .map_err(|_| wrong(option, "the private key is not valid PEM"))?;
                config
                    .with_client_auth_cert(certificates(option, chain)?, key)
                    .map_err(|error| wrong(option, error))?
            }
            None => config.with_no_client_auth(),
        };
        let server_name = self.server_name.clone().map(ServerName::try_from);
        Ok(Tls {
            connector: Arc::new(config).into(),
            server_name: server_name
                .transpose()
                .map_err(|_| wrong("tls_server_name", "give a host name, with no port"))?,
        })
    }

    fn roots(&self) -> Result<RootCertStore, Error> {
        let (mut roots, option) = (RootCertStore::empty(), "tls_root_certificates");
        let Some(pem) = &self.root_certificates else {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            return Ok(roots);
        };
        for certificate in certificates(option, pem)? {
            roots.add(certificate).map_err(|e| wrong(option, e))?;
        }
        Ok(roots)
    }
}

impl Tls {
    pub async fn connect<S>(&self, host: &str, socket: S) -> io::Result<TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let name = match &self.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
        };
        self.connector.connect(name, socket).await.map_err(|error| {
            match error.to_string().contains("not valid for name") {
                true => io::Error::other(format!("{error}; `tls_server_name` sets that name")),
                false => error,
            }
        })
    }
}

fn certificates(option: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    parsed
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| wrong(option, "a certificate is not valid PEM"))
}

fn wrong(option: &str, cause: impl Display) -> Error {
    Error::Config(format!("`{option}` cannot be used: {cause}"))
}
