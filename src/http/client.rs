//! The gateway's own HTTP requests. Redirects are not followed, and no proxy is used.

use std::error::Error;

use bytes::Bytes;
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioExecutor};
use rustls::{ClientConfig, RootCertStore};

use crate::transport::tls::crypto;

pub(crate) type Client =
    hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// It trusts the system's roots, or those in `SSL_CERT_FILE`. Without any, plain HTTP still works.
pub(crate) fn new() -> Client {
    let rootless = |_| {
        let tls = ClientConfig::builder_with_provider(crypto().into())
            .with_safe_default_protocol_versions();
        let tls = tls
            .expect("ring has the default versions")
            .with_root_certificates(RootCertStore::empty());
        HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth())
    };
    let tls = HttpsConnectorBuilder::new()
        .with_provider_and_native_roots(crypto())
        .unwrap_or_else(rootless);
    let connector = tls.https_or_http().enable_http1().build();
    hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector)
}

/// The innermost cause, which is the one that says "connection refused".
pub(crate) fn cause(error: &dyn Error) -> String {
    std::iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error).to_string()
}
