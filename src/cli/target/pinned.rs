//! Reaches a gateway by its local address, which its certificate does not name.

use std::path::Path;

use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::{client::legacy, rt::TokioExecutor};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use sha2::{Digest, Sha256};

use crate::{cli::failure::Failure, http::client::Client, transport::tls};

/// A client that trusts only the first certificate in the PEM file at `path`.
pub(super) fn client(path: &Path) -> Result<Client, Failure> {
    let certificate = CertificateDer::from_pem_slice(&tls::read_pem(path)?)?;
    let tls = tls::pin::client_config(Sha256::digest(certificate).into());
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls);
    let connector = connector.https_or_http().enable_http1().build();
    Ok(legacy::Client::builder(TokioExecutor::new()).build(connector))
}
