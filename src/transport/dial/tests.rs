//! The dialer against the gateway's own listeners, and against servers that misbehave.

use std::{
    collections::VecDeque,
    fs,
    future::poll_fn,
    net::{SocketAddr, UdpSocket},
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::{SinkExt, StreamExt};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use syncmux_bus::{Cause, Close, Frame};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::{Message, protocol::CloseFrame};
use wtransport::Identity;

use super::*;
use crate::{
    config::{Config, PemFiles},
    gateway::Gateway,
    http::Routes,
    store::EmbeddedStore,
    transport::{self, Ended, Link, tcp, tls, tls::Keeper},
};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(45);

const SCHEMES: [&str; 3] = ["wss", "https", "quic"];
const ANY_PORT: &str = "127.0.0.1:0";

/// A gateway with TLS. It runs until the test's runtime ends.
struct Server {
    address: SocketAddr,
    pem: PathBuf,
    pin: Trust,
    _data: TempDir,
}

impl Server {
    async fn start(name: &str) -> Self {
        let data = TempDir::new().unwrap();
        let store = Arc::new(EmbeddedStore::open(data.path()).unwrap());
        let (identity, pem) = (Identity::self_signed([name]).unwrap(), data.path().join("pem"));
        let own = &identity.certificate_chain().as_slice()[0];
        fs::write(&pem, identity.private_key().to_secret_pem() + &own.to_pem()).unwrap();
        let files = PemFiles { cert: pem.clone(), key: pem.clone() };
        let certificate = Keeper::from_files(files, SystemTime::now()).unwrap().certificate();

        let (tcp, udp) = transport::bind(ANY_PORT.parse().unwrap()).unwrap();
        let address = tcp.local_addr().unwrap();
        let config = Config { limits: patient(), ..Config::default() };
        let quic = transport::quic::Listener::new(udp, &certificate, &config.limits).unwrap();
        let gateway = Gateway::open(config, store).await.unwrap();
        let routes = Routes::new(Arc::clone(&gateway), Arc::clone(&certificate));
        tokio::spawn(async move {
            let tcp = tcp::listen(tcp, Some(&certificate), routes, &gateway);
            tokio::join!(tcp, quic.listen(&gateway))
        });
        Self { address, pem, pin: Trust::Pinned(*own.hash().as_ref()), _data: data }
    }

    fn url(&self, scheme: &str, path: &str) -> String {
        format!("{scheme}://{}{path}", self.address)
    }

    async fn link(&self, scheme: &str, path: &str) -> AnyLink {
        dial(&self.pin, patient(), &self.url(scheme, path)).await.unwrap()
    }
}

fn patient() -> Limits {
    Limits { handshake_time: PATIENCE, quic_silence_time: PATIENCE, ..Limits::default() }
}

/// On a task of its own, as a route has it. The link outlives its dialer.
async fn dial(trust: &Trust, limits: Limits, url: &str) -> Result<AnyLink, Refusal> {
    let (dialer, url) = (Dialer::new(trust, &limits).unwrap(), url.parse().unwrap());
    tokio::spawn(async move { dialer.connect(&url, &HeaderMap::new(), None).await }).await.unwrap()
}

async fn refused(trust: &Trust, limits: Limits, url: &str, cause: Cause, detail: &str) {
    let refusal = dial(trust, limits, url).await.err().expect(url);
    assert!(refusal.cause == cause && refusal.detail.contains(detail), "{url}: {refusal:?}");
}

fn text(text: &str) -> Frame {
    Frame::Text(text.to_owned().into())
}

async fn send(link: &mut AnyLink, frame: Frame) {
    let mut frames = VecDeque::from([frame]);
    timeout(PATIENCE, poll_fn(|task| link.poll_send(task, &mut frames))).await.unwrap().unwrap();
}

async fn recv(link: &mut AnyLink) -> Result<Frame, Ended> {
    timeout(PATIENCE, poll_fn(|task| link.poll_recv(task))).await.unwrap()
}

/// Skips to the next frame of this type.
async fn silt(link: &mut AnyLink, kind: &str) -> serde_json::Value {
    loop {
        let frame = recv(link).await.unwrap();
        match serde_json::from_slice::<serde_json::Value>(frame.payload()) {
            Ok(message) if message["t"] == kind => return message,
            _ => {}
        }
    }
}

async fn silt_member(server: &Server, scheme: &str, id: &str) -> AnyLink {
    let mut link = server.link(scheme, &format!("/silt/{scheme}")).await;
    send(&mut link, text(&format!(r#"{{"t":"hello","id":"{id}"}}"#))).await;
    silt(&mut link, "snapshot").await;
    link
}

async fn plain_server() -> (TcpListener, String) {
    let listener = TcpListener::bind(ANY_PORT).await.unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    (listener, url)
}

#[tokio::test]
async fn large_frames_pass_both_ways_and_the_last_ones_before_our_close() {
    let server = Server::start("localhost").await;
    let event = "0123456789".repeat(30_000);
    for scheme in SCHEMES {
        let speaker = silt_member(&server, scheme, "a").await;
        let mut hearer = silt_member(&server, scheme, "b").await;
        let last = [text(&format!(r#"{{"t":"event","event":"{event}"}}"#))];
        speaker.close(last.into(), Some(Close::new(Close::NORMAL, ""))).await;
        assert!(silt(&mut hearer, "event").await["event"] == event, "{scheme}");
    }
}

#[tokio::test]
async fn datagrams_pass_both_ways_on_quic() {
    let server = Server::start("localhost").await;
    assert_eq!(server.link("wss", "/loro").await.datagram_size(), None);
    for scheme in ["https", "quic"] {
        let mut speaker = silt_member(&server, scheme, "a").await;
        let mut hearer = silt_member(&server, scheme, "b").await;
        assert_eq!(speaker.datagram_size(), Some(1100));
        send(&mut speaker, Frame::Datagram("\x01{\"state\":7}".into())).await;
        let heard = recv(&mut hearer).await.unwrap();
        assert_eq!(heard, Frame::Datagram("\x01{\"id\":\"a\",\"state\":7}".into()));
    }
}

#[tokio::test]
async fn a_server_that_speaks_first_is_heard_within_the_frame_size() {
    let server = Server::start("localhost").await;
    for scheme in SCHEMES {
        let frame = recv(&mut server.link(scheme, "/yjs/room").await).await.unwrap();
        assert_eq!(frame.payload()[..2], [0, 0], "{scheme}: sync step 1");

        let limits = Limits { frame_size: Some(frame.payload().len() - 1), ..patient() };
        let mut link = dial(&server.pin, limits, &server.url(scheme, "/yjs/room")).await.unwrap();
        assert_eq!(recv(&mut link).await.unwrap_err().0.unwrap().code, Close::TOO_LARGE);
    }
}

#[tokio::test]
async fn the_servers_close_is_known_after_its_last_frame() {
    let server = Server::start("localhost").await;
    for scheme in SCHEMES {
        let mut link = server.link(scheme, "/silt/room").await;
        send(&mut link, text("not JSON")).await;
        let error = silt(&mut link, "error").await;
        for _also_when_asked_again in 0..2 {
            assert_eq!(recv(&mut link).await.unwrap_err().0, None);
        }
        let close = Close::new(4400, error["message"].as_str().unwrap());
        assert_eq!(link.peer_close(), Some(close), "{scheme}");
    }
}

#[tokio::test]
async fn a_refusal_has_its_cause() {
    let server = Server::start("localhost").await;
    for (scheme, detail) in [("wss", "404 Not Found: syncmux"), ("https", "404 Not Found: unknown")]
    {
        refused(&server.pin, patient(), &server.url(scheme, "/no"), Cause::Forbidden, detail).await;
    }
    let mut link = server.link("quic", "/no").await;
    recv(&mut link).await.unwrap_err();
    assert_eq!(link.peer_close().unwrap().code, 4404);

    let long = server.url("https", &format!("/loro?{}", "x".repeat(8000)));
    refused(&server.pin, patient(), &long, Cause::Forbidden, "closed with 1009").await;
}

#[tokio::test]
async fn headers_and_the_subprotocol_reach_the_server() {
    let server = Server::start("localhost").await;
    let dialer = Dialer::new(&server.pin, &patient()).unwrap();
    let foreign = [(hyper::header::ORIGIN, "https://other.example".parse().unwrap())];
    for scheme in ["wss", "https"] {
        let url = server.url(scheme, "/loro").parse().unwrap();
        let refusal = dialer.connect(&url, &HeaderMap::from_iter(foreign.clone()), None).await;
        assert!(refusal.err().unwrap().detail.starts_with("HTTP 403"));
    }
    let url = server.url("wss", "/ws").parse().unwrap();
    let link = dialer.connect(&url, &HeaderMap::new(), Some("atomicdata-ws.v2")).await.unwrap();
    assert_eq!(link.subprotocol(), Some("atomicdata-ws.v2"));
}

#[tokio::test]
async fn only_the_trusted_certificate_is_believed_and_only_for_its_names() {
    let (server, other) = (Server::start("127.0.0.1").await, Server::start("other.example").await);
    let [own_ca, other_ca] = [&server, &other].map(|it| Trust::CaFile(it.pem.clone()));
    for scheme in SCHEMES {
        let [url, other_url] = [&server, &other].map(|it| it.url(scheme, "/loro"));
        let mut link = dial(&own_ca, patient(), &url).await.unwrap();
        send(&mut link, text("ping")).await;
        assert_eq!(recv(&mut link).await.unwrap().payload(), "pong");

        for (trust, url, detail) in [
            (&other.pin, &url, "not the configured one"),
            (&other_ca, &url, "invalid peer certificate"),
            (&Trust::Roots, &url, "TLS failed"),
            (&other_ca, &other_url, "not valid for name"),
        ] {
            refused(trust, patient(), url, Cause::Forbidden, detail).await;
        }
    }
}

#[tokio::test]
async fn a_pinned_certificate_is_not_believed_without_its_key() {
    let [real, other] = [(); 2].map(|()| Identity::self_signed(["localhost"]).unwrap());
    let shown = &real.certificate_chain().as_slice()[0];
    let key = other.private_key().secret_der().to_vec().try_into().unwrap();
    let key = tls::crypto().key_provider.load_private_key(key).unwrap();
    let pair = SingleCertAndKey::from(CertifiedKey::new(vec![shown.der().to_vec().into()], key));
    let pair = Arc::new(pair);
    for version in rustls::ALL_VERSIONS {
        let config = rustls::ServerConfig::builder_with_provider(tls::crypto().into());
        let config = config.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
        let config = Arc::new(config.with_cert_resolver(pair.clone()));
        let (listener, url) = plain_server().await;
        let acceptor = tokio_rustls::TlsAcceptor::from(config);
        tokio::spawn(async move { acceptor.accept(listener.accept().await?.0).await });
        let (pin, url) = (Trust::Pinned(*shown.hash().as_ref()), url.replace("ws:", "wss:"));
        refused(&pin, patient(), &url, Cause::Forbidden, "BadSignature").await;
    }
}

#[test]
fn a_ca_file_is_checked_without_a_runtime() {
    let data = TempDir::new().unwrap();
    let path = data.path().join("ca.pem");
    let error = || Dialer::new(&Trust::CaFile(path.clone()), &patient()).err().unwrap();
    assert!(error().starts_with("cannot read"));
    fs::write(&path, "words").unwrap();
    assert!(error().contains("holds no certificate"));
    assert!(Dialer::new(&Trust::Roots, &patient()).is_ok());
}

#[tokio::test]
async fn a_port_that_is_closed_or_mute_is_unavailable() {
    let unheard = tokio::net::TcpSocket::new_v4().unwrap();
    unheard.bind(ANY_PORT.parse().unwrap()).unwrap();
    let url = format!("ws://{}", unheard.local_addr().unwrap());
    refused(&Trust::Roots, patient(), &url, Cause::Unavailable, "cannot connect").await;

    let ((_tcp, url), udp) = (plain_server().await, UdpSocket::bind(ANY_PORT).unwrap());
    let hasty = Limits { handshake_time: Duration::from_millis(50), ..patient() };
    for url in [url, format!("quic://{}", udp.local_addr().unwrap())] {
        refused(&Trust::Pinned([0; 32]), hasty, &url, Cause::Unavailable, "handshake_time").await;
    }
}

#[tokio::test]
async fn a_silent_websocket_is_pinged_and_given_up() {
    let (listener, url) = plain_server().await;
    let accept =
        async { tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await };
    let limits = Limits { silence_time: Duration::from_millis(300), ..patient() };
    let (link, server) = tokio::join!(dial(&Trust::Roots, limits, &url), accept);
    let (mut link, mut server) = (link.unwrap(), server.unwrap());
    assert_eq!(recv(&mut link).await.unwrap_err().0.unwrap().code, Close::GOING_AWAY);
    assert_eq!(link.peer_close(), None);
    drop(link);
    assert!(server.next().await.unwrap().unwrap().is_ping());
}

#[tokio::test]
async fn writing_to_a_websocket_that_has_gone_loses_none_of_its_frames() {
    let (listener, url) = plain_server().await;
    let serve = async {
        let stream = listener.accept().await.unwrap().0;
        stream.set_nodelay(true).unwrap();
        let mut server = tokio_tungstenite::accept_async(stream).await.unwrap();
        server.send(Message::text("last")).await.unwrap();
        server.close(Some(CloseFrame { code: 4409.into(), reason: "bye".into() })).await.unwrap();
    };
    let mut link = tokio::join!(dial(&Trust::Roots, patient(), &url), serve).0.unwrap();
    for _ in 0..10 {
        send(&mut link, text("too late")).await;
    }
    assert_eq!(recv(&mut link).await.unwrap(), text("last"));
    recv(&mut link).await.unwrap_err();
    assert_eq!(link.peer_close(), Some(Close::new(4409, "bye")));
}
