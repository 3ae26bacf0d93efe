//! Dials WebSocket (RFC 6455, section 4.1).

use std::{io, pin::pin, sync::Arc};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::{
    HeaderMap, Request, StatusCode,
    client::conn::http1,
    header::{self, HeaderValue},
    upgrade::{self, Upgraded},
};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::{
    handshake::{client::generate_key, derive_accept_key},
    protocol::Role,
};

use super::{AnyLink, Dialer, Failure, Url, addresses};
use crate::{
    http::client::cause,
    transport::{REFUSAL_TIME, WebSocket, tcp},
};

pub(super) async fn open(
    dialer: &Dialer,
    url: &Url,
    headers: &HeaderMap,
    subprotocol: Option<&str>,
) -> Result<AnyLink, Failure> {
    let request = request(url, headers, subprotocol);
    let request =
        request.map_err(|error| Failure::lasting(format_args!("bad request: {error}")))?;
    let asked = request.headers().clone();
    let attempt = |address| async move {
        let stream = TcpStream::connect(address).await.and_then(|it| tcp::tune(&it).map(|()| it));
        stream
            .map_err(|error| Failure::passing(format_args!("cannot connect to {address}: {error}")))
    };
    let stream = addresses::race(addresses::resolve(url).await?, attempt).await?;
    let (upgraded, answered) = if url.is_secure() {
        let tls = TlsConnector::from(Arc::new(dialer.tls.config(b"http/1.1").await?));
        let name = ServerName::try_from(url.host().to_owned()).map_err(Failure::lasting)?;
        upgrade(tls.connect(name, stream).await.map_err(tls_failure)?, request).await?
    } else {
        upgrade(stream, request).await?
    };
    let subprotocol = check(&asked, &answered).map_err(Failure::lasting)?;
    let link = WebSocket::in_role(Role::Client, upgraded, &dialer.limits).await;
    Ok(AnyLink::websocket(link, subprotocol))
}

fn request(
    url: &Url,
    headers: &HeaderMap,
    subprotocol: Option<&str>,
) -> Result<Request<Empty<Bytes>>, hyper::http::Error> {
    let mut request = Request::get(url.path_and_query()).body(Empty::new())?;
    let all = request.headers_mut();
    all.insert(header::HOST, url.authority().parse()?);
    all.extend(headers.clone());
    all.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    all.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    all.insert(header::SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13"));
    all.insert(header::SEC_WEBSOCKET_KEY, generate_key().parse()?);
    if let Some(subprotocol) = subprotocol {
        all.insert(header::SEC_WEBSOCKET_PROTOCOL, subprotocol.parse()?);
    }
    Ok(request)
}

/// Returns the stream and the headers of the answer.
async fn upgrade(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Empty<Bytes>>,
) -> Result<(Upgraded, HeaderMap), Failure> {
    let lost = |error| Failure::passing(format_args!("no HTTP answer: {}", cause(&error)));
    let mut http = http1::Builder::new();
    let handshake = http.max_buf_size(tcp::HEADER_BYTES).handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(lost)?;
    let mut exchange = pin!(async {
        let mut response = sender.send_request(request).await.map_err(lost)?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let upgraded = upgrade::on(&mut response).await.map_err(lost)?;
            return Ok((upgraded, response.into_parts().0.headers));
        }
        let first = timeout(REFUSAL_TIME, response.frame()).await.ok().flatten();
        let body = first.and_then(|frame| frame.ok()?.into_data().ok()).unwrap_or_default();
        Err(Failure::answered(response.status(), &body))
    });
    tokio::select! {
        outcome = &mut exchange => return outcome,
        // However it ends, the exchange is told.
        _ = connection.with_upgrades() => {}
    }
    exchange.await
}

/// Returns the subprotocol that the server has chosen.
fn check(asked: &HeaderMap, answered: &HeaderMap) -> Result<Option<String>, &'static str> {
    let accept = derive_accept_key(asked[header::SEC_WEBSOCKET_KEY].as_bytes());
    if answered.get(header::SEC_WEBSOCKET_ACCEPT).is_none_or(|theirs| *theirs != accept) {
        return Err("the server's Sec-WebSocket-Accept is wrong or missing");
    }
    if answered.get(header::SEC_WEBSOCKET_EXTENSIONS).is_some_and(|chosen| !chosen.is_empty()) {
        return Err("the server has chosen a WebSocket extension, and none is supported");
    }
    let Some(chosen) = answered.get(header::SEC_WEBSOCKET_PROTOCOL) else { return Ok(None) };
    let lines = asked.get_all(header::SEC_WEBSOCKET_PROTOCOL).iter().flat_map(HeaderValue::to_str);
    let offered = lines.flat_map(|line| line.split(',')).map(str::trim).find(|it| chosen == it);
    Ok(Some(offered.ok_or("the server has chosen a subprotocol that was not offered")?.into()))
}

/// What our own side finds wrong will not mend by itself.
fn tls_failure(error: io::Error) -> Failure {
    let what = format!("TLS failed: {error}");
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        None | Some(rustls::Error::AlertReceived(_)) => Failure::passing(what),
        Some(_) => Failure::lasting(what),
    }
}
