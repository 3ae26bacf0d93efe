//! A Silt peer on raw QUIC.

use std::{net::Ipv4Addr, sync::Arc};

use bytes::Bytes;
use quinn::{
    ClientConfig, Connection, Endpoint, RecvStream, SendStream, crypto::rustls::QuicClientConfig,
};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wtransport::tls::{Sha256Digest, client::ServerHashVerification};

use crate::{Result, server::Server};

pub(super) struct Peer {
    connection: Connection,
    /// Dropping this would end the session.
    _send: SendStream,
    receive: RecvStream,
}

/// Trusts the certificate that this gateway has made for itself.
pub(super) fn config(server: &Server) -> Result<ClientConfig> {
    let certificate = CertificateDer::from_pem_file(server.data().join("self-signed.pem"))?;
    let hash = Sha256Digest::new(Sha256::digest(certificate).into());
    #[allow(deprecated, reason = "ring is what quinn is built on")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(ServerHashVerification::new([hash])))
        .with_no_client_auth();
    tls.alpn_protocols = vec![b"syncmux/1".into()];
    Ok(ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?)))
}

impl Peer {
    /// Returns once the snapshot has come. Each peer has a socket of its own, as real ones do.
    pub(super) async fn join(
        server: &Server,
        config: &ClientConfig,
        number: usize,
    ) -> Result<Self> {
        let endpoint = Endpoint::client((Ipv4Addr::LOCALHOST, 0).into())?;
        let connecting =
            endpoint.connect_with(config.clone(), server.place.address, "localhost")?;
        let connection = connecting.await?;
        let (mut send, mut receive) = connection.open_bi().await?;
        for frame in ["/silt/room", &format!(r#"{{"t":"hello","id":"peer-{number}"}}"#)] {
            send.write_u32(frame.len().try_into()?).await?;
            send.write_all(frame.as_bytes()).await?;
        }
        let mut first = vec![0; receive.read_u32().await? as usize];
        receive.read_exact(&mut first).await?;
        let first: serde_json::Value = serde_json::from_slice(&first)?;
        if first["t"] != "snapshot" {
            return Err(format!("expected a snapshot, but got {first}").into());
        }
        Ok(Self { connection, _send: send, receive })
    }

    pub(super) fn post(&self, state: &str) -> Result {
        Ok(self.connection.send_datagram(format!("\x01{{\"state\":{state}}}").into())?)
    }

    /// The next datagram. What comes on the stream is only news of who has joined.
    pub(super) async fn next(&mut self) -> Result<Bytes> {
        loop {
            tokio::select! {
                biased;
                datagram = self.connection.read_datagram() => return Ok(datagram?),
                chunk = self.receive.read_chunk(usize::MAX, true) => {
                    chunk?.ok_or("the server ended a stream")?;
                }
            }
        }
    }
}
