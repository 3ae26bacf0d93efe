use std::path::PathBuf;

use serde::Deserialize;

/// The `[tls]` table. Each key may come from a flag instead, so each is optional here.
#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TlsConfig {
    pub(crate) cert: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
}

/// A certificate chain and its private key. They may be one file.
#[derive(Clone, Debug)]
pub(crate) struct PemFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
}

#[derive(Debug, thiserror::Error)]
#[error("TLS needs both a certificate and a key: set `tls.{0}` or --tls-{0} too, beside `tls.{1}`")]
pub(crate) struct HalfConfigured(&'static str, &'static str);

impl TlsConfig {
    pub(crate) fn files(&self) -> Result<Option<PemFiles>, HalfConfigured> {
        match (self.cert.clone(), self.key.clone()) {
            (Some(cert), Some(key)) => Ok(Some(PemFiles { cert, key })),
            (None, None) => Ok(None),
            (Some(_), None) => Err(HalfConfigured("key", "cert")),
            (None, Some(_)) => Err(HalfConfigured("cert", "key")),
        }
    }
}
