//! The certificate that every TLS handshake uses, and how it is replaced while running.

mod pair;
pub(crate) mod pin;
mod self_signed;
#[cfg(test)]
mod tests;

use std::{
    convert::Infallible,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::{Stream, StreamExt};
use parking_lot::RwLock;
use rustls::{
    ClientConfig, ConfigBuilder, ServerConfig, WantsVerifier,
    crypto::{CryptoProvider, ring},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use sha2::{Digest, Sha256};

use crate::config::PemFiles;
use pair::{Pair, Pem};
pub(crate) use pair::{PairError, read as read_pem};
use self_signed::SelfSigned;

/// How often the files and the clock are looked at. Comparing content, unlike watching for events,
/// also sees a swapped symlink and a network disk.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The certificate for new handshakes. Open connections never notice a change.
#[derive(Debug)]
pub(crate) struct Certificate(RwLock<Arc<CertifiedKey>>);

/// Keeps a [`Certificate`] up to date.
pub(crate) struct Keeper {
    certificate: Arc<Certificate>,
    source: Source,
}

enum Source {
    /// The operator's files, and what they last held, or why they could not be read.
    Files(PemFiles, Result<Pem, String>),
    SelfSigned(SelfSigned),
}

impl Certificate {
    /// A self-signed one that is never stored or renewed.
    pub(super) fn temporary() -> Self {
        Self(RwLock::new(self_signed::fresh(SystemTime::now()).0.key))
    }

    /// The hash by which a browser can trust it, in hex.
    pub(crate) fn sha256(&self) -> String {
        hex::encode(Sha256::digest(&self.0.read().cert[0]))
    }

    pub(super) fn server_config(self: &Arc<Self>, alpn: &[&[u8]]) -> ServerConfig {
        let mut config = ServerConfig::builder_with_provider(crypto().into())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default versions")
            .with_no_client_auth()
            .with_cert_resolver(Arc::clone(self) as _);
        config.alpn_protocols = alpn.iter().map(|name| name.to_vec()).collect();
        config
    }

    fn replace(&self, pair: &Pair) {
        *self.0.write() = Arc::clone(&pair.key);
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.0.read()))
    }
}

impl Keeper {
    pub(crate) fn from_files(files: PemFiles, now: SystemTime) -> Result<Self, PairError> {
        let pem = Pem::read(&files)?;
        let pair = Pair::parse(&pem, &files)?;
        // There is no better one to keep, and a client that does not check can still connect.
        if let Err(error) = pair.check_expiry(now, &files) {
            tracing::warn!(%error, "clients will refuse the TLS certificate");
        }
        Ok(Self::new(&pair, Source::Files(files, Ok(pem))))
    }

    pub(crate) fn self_signed(data: &Path, now: SystemTime) -> Self {
        let own = SelfSigned::open(data, now);
        Self::new(&own.pair.clone(), Source::SelfSigned(own))
    }

    fn new(pair: &Pair, source: Source) -> Self {
        Self { certificate: Arc::new(Certificate(RwLock::new(Arc::clone(&pair.key)))), source }
    }

    pub(crate) fn certificate(&self) -> Arc<Certificate> {
        Arc::clone(&self.certificate)
    }

    /// Checks regularly, and at once on each request, until it is dropped.
    pub(crate) async fn run(mut self, mut requests: impl Stream<Item = ()> + Unpin) -> Infallible {
        loop {
            let was_asked = tokio::select! {
                Some(()) = requests.next() => true,
                () = tokio::time::sleep(CHECK_INTERVAL) => false,
            };
            // A disk that hangs must not hold up the accepting of connections.
            let checked = tokio::task::spawn_blocking(move || {
                self.check(SystemTime::now(), was_asked);
                self
            });
            self = checked.await.expect("a check does not panic");
        }
    }

    fn check(&mut self, now: SystemTime, was_asked: bool) {
        let before = self.certificate.sha256();
        match &mut self.source {
            Source::SelfSigned(own) => self.certificate.replace(own.renew(now)),
            Source::Files(files, seen) => {
                let read = Pem::read(files).map_err(|error| error.to_string());
                if read == *seen && !was_asked {
                    return;
                }
                *seen = read;
                match seen.clone().and_then(|pem| usable(&pem, files, now)) {
                    Ok(pair) => self.certificate.replace(&pair),
                    Err(error) => return tracing::warn!(%error, "keeping the old TLS certificate"),
                }
            }
        }
        let sha256 = self.certificate.sha256();
        if sha256 != before {
            tracing::info!(sha256, "serving a new TLS certificate");
        } else if was_asked {
            tracing::info!(sha256, "the TLS certificate is unchanged");
        }
    }
}

fn usable(pem: &Pem, files: &PemFiles, now: SystemTime) -> Result<Pair, String> {
    let pair = Pair::parse(pem, files);
    pair.and_then(|pair| pair.check_expiry(now, files).map(|()| pair)).map_err(|e| e.to_string())
}

pub(super) fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(crypto().into())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is what quinn is built on"
)]
pub(crate) fn crypto() -> CryptoProvider {
    ring::default_provider()
}
