//! Which servers' certificates are believed.

use std::path::{Path, PathBuf};

use hyper_rustls::ConfigBuilderExt;
use rustls::{
    ClientConfig, RootCertStore,
    client::Resumption,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio::{sync::OnceCell, task::spawn_blocking};

use super::Failure;
use crate::transport::tls::{self, PairError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    /// The system's roots, or those in `SSL_CERT_FILE`.
    Roots,
    /// Only the certificates in this PEM file.
    CaFile(PathBuf),
    /// Only the certificate with this SHA-256 hash, whatever its names and dates.
    Pinned([u8; 32]),
}

/// Empty until the system's roots are needed.
pub(super) struct Tls(OnceCell<ClientConfig>);

impl Tls {
    pub(super) fn new(trust: &Trust) -> Result<Self, String> {
        Ok(Self(OnceCell::new_with(match trust {
            Trust::Roots => None,
            Trust::CaFile(path) => {
                let roots = read_roots(path).map_err(|error| error.to_string())?;
                Some(tls::client_builder().with_root_certificates(roots).with_no_client_auth())
            }
            Trust::Pinned(sha256) => Some(tls::pin::client_config(*sha256)),
        })))
    }

    pub(super) async fn config(&self, alpn: &[u8]) -> Result<ClientConfig, Failure> {
        let mut config = self.0.get_or_try_init(system_roots).await?.clone();
        config.alpn_protocols = vec![alpn.to_vec()];
        // A resumed session shows no certificate, so it would outlive one that has expired.
        config.resumption = Resumption::disabled();
        Ok(config)
    }
}

fn read_roots(path: &Path) -> Result<RootCertStore, PairError> {
    let pem = tls::read_pem(path).map_err(|error| PairError::Read(path.into(), error))?;
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(&pem) {
        let certificate = certificate.map_err(|_| PairError::Malformed(path.into()))?;
        roots.add(certificate).map_err(|_| PairError::BadCertificate(path.into()))?;
    }
    if roots.is_empty() { Err(PairError::Missing(path.into(), "certificate")) } else { Ok(roots) }
}

async fn system_roots() -> Result<ClientConfig, Failure> {
    let loaded = spawn_blocking(|| tls::client_builder().with_native_roots()).await;
    let none = |error| Failure::lasting(format_args!("TLS failed: {error}"));
    Ok(loaded.map_err(Failure::passing)?.map_err(none)?.with_no_client_auth())
}

impl Trust {
    /// With or without the colons that openssl prints.
    pub(crate) fn parse_pin(text: &str) -> Result<[u8; 32], &'static str> {
        let bytes = hex::decode(text.trim().replace(':', "")).ok();
        bytes.and_then(|bytes| bytes.try_into().ok()).ok_or("expected 64 hex digits")
    }
}
