//! What the interop tests cannot reach: a Rust client, and a datagram that no front-end sends.

use std::{fs, future::poll_fn, net::SocketAddr, time::SystemTime};

use tempfile::{NamedTempFile, TempDir};
use wtransport::{ClientConfig, error::ConnectionError, tls::Sha256Digest};

use super::{datagrams::Datagrams, *};
use crate::{config::Config, store::EmbeddedStore, transport::tls::Keeper};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(45);

/// A listener, its address, and a client's settings that trust it by its hash.
fn listener(data: &TempDir) -> (Listener, SocketAddr, ClientConfig) {
    let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
    let socket = UdpSocket::bind(any_port).unwrap();
    let address = socket.local_addr().unwrap();
    let certificate = Keeper::self_signed(data.path(), SystemTime::now()).certificate();
    let hash = Sha256Digest::new(hex::decode(certificate.sha256()).unwrap().try_into().unwrap());
    let client = ClientConfig::builder().with_bind_address(any_port);
    let listener = Listener::new(socket, &certificate, &Limits::default()).unwrap();
    (listener, address, client.with_server_certificate_hashes([hash]).build())
}

#[tokio::test]
async fn wtransports_own_client_is_served_and_told_why_it_is_closed() {
    let data = TempDir::new().unwrap();
    let store = Arc::new(EmbeddedStore::open(data.path()).unwrap());
    let gateway = Gateway::open(Config::default(), store).await.unwrap();
    let (listener, address, client) = listener(&data);

    let visit = async {
        let client = wtransport::Endpoint::client(client).unwrap();
        let session = client.connect(format!("https://{address}/loro")).await.unwrap();
        let (mut send, mut recv) = session.open_bi().await.unwrap().await.unwrap();
        send.write_all(b"\0\0\0\x04ping\xff\xff\xff\xff").await.unwrap();
        assert_eq!(recv.quic_stream_mut().read_to_end(100).await.unwrap(), b"\0\0\0\x04pong");
        session.accept_bi().await.unwrap_err()
    };
    let ended = tokio::select! {
        never = listener.listen(&gateway) => match never {},
        ended = timeout(PATIENCE, visit) => ended.unwrap(),
    };
    let ConnectionError::ApplicationClosed(close) = ended else { panic!("{ended}") };
    assert_eq!(close.code().into_inner(), 1009);
    assert!(close.reason().ends_with(b"passes limits.update_size"));
}

#[tokio::test]
async fn a_datagram_past_its_size_is_logged_and_holds_up_no_other() {
    let data = TempDir::new().unwrap();
    let (listener, address, client) = listener(&data);
    let endpoint = Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    let connecting = endpoint.connect_with(client.quic_config().clone(), address, "localhost");
    let accepting = async { listener.0.accept().await.unwrap().await };
    let (theirs, ours) = tokio::try_join!(connecting.unwrap(), accepting).unwrap();

    let log = NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_writer(Arc::new(log.reopen().unwrap())).finish();
    let _logging = tracing::subscriber::set_default(logger);
    let mut datagrams = Datagrams::bare(&ours).unwrap();
    let size = datagrams.size();
    for length in [size + 1, 100 * size, size] {
        datagrams.send(vec![0; length].into());
        poll_fn(|task| datagrams.poll_ready(task)).await;
    }

    assert_eq!(timeout(PATIENCE, theirs.read_datagram()).await.unwrap().unwrap().len(), size);
    let log = fs::read_to_string(log.path()).unwrap();
    assert_eq!(log.matches("WARN").count(), 1, "{log}");
    assert!(log.contains("dropped a datagram") && log.contains("too large"), "{log}");
}
