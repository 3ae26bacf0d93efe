//! Dials WebTransport and raw QUIC.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    ops::Range,
    sync::Arc,
};

use hyper::{
    HeaderMap,
    header::{AUTHORIZATION, COOKIE},
};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use quinn::{
    ClientConfig, Connection, ConnectionError, Endpoint, crypto::rustls::QuicClientConfig,
};
use wtransport::{proto::headers::Headers, tls::WEBTRANSPORT_ALPN};

use super::{AnyLink, Dialer, Failure, Url, addresses};
use crate::transport::quic::{self, client};

/// All but RFC 3986's unreserved characters.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// RFC 9000, section 20.1: the codes that carry a TLS alert.
const TLS_ALERTS: Range<u64> = 0x100..0x200;

const BEARER: &[u8] = b"bearer ";

/// One socket for IPv4 and one for IPv6, each opened when it is first needed.
#[derive(Default)]
pub(super) struct Endpoints(Mutex<[Option<Endpoint>; 2]>);

impl Endpoints {
    fn towards(&self, address: SocketAddr) -> io::Result<Endpoint> {
        let slot = &mut self.0.lock()[usize::from(address.is_ipv6())];
        if let Some(endpoint) = slot {
            return Ok(endpoint.clone());
        }
        let any: IpAddr = match address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Ok(slot.insert(quic::endpoint(UdpSocket::bind((any, 0))?, None)?).clone())
    }
}

pub(super) async fn open_raw(
    dialer: &Dialer,
    url: &Url,
    headers: &HeaderMap,
) -> Result<AnyLink, Failure> {
    let connection = connect(dialer, url, quic::ALPN.as_bytes()).await?;
    Ok(AnyLink::quic(client::raw(connection, first_frame(url, headers), &dialer.limits).await?))
}

pub(super) async fn open_session(
    dialer: &Dialer,
    url: &Url,
    headers: &HeaderMap,
) -> Result<AnyLink, Failure> {
    let connection = connect(dialer, url, WEBTRANSPORT_ALPN).await?;
    Ok(AnyLink::quic(client::session(connection, request(url, headers), &dialer.limits).await?))
}

async fn connect(dialer: &Dialer, url: &Url, alpn: &[u8]) -> Result<Connection, Failure> {
    let crypto = QuicClientConfig::try_from(dialer.tls.config(alpn).await?);
    let mut config = ClientConfig::new(Arc::new(crypto.expect("ring has QUIC's first cipher")));
    config.transport_config(Arc::new(quic::transport_config(&dialer.limits)));
    let config = &config;
    let attempt = |address| async move {
        let endpoint = dialer.endpoints.towards(address).map_err(Failure::passing)?;
        let connecting = endpoint.connect_with(config.clone(), address, url.host());
        connecting.map_err(Failure::passing)?.await.map_err(|error| match error {
            ConnectionError::TransportError(ours) if TLS_ALERTS.contains(&ours.code.into()) => {
                Failure::lasting(format_args!("TLS failed: {}", ours.reason))
            }
            error => Failure::passing(format_args!("cannot connect to {address}: {error}")),
        })
    };
    addresses::race(addresses::resolve(url).await?, attempt).await
}

/// The path and query, with the headers as further parameters.
fn first_frame(url: &Url, headers: &HeaderMap) -> String {
    let mut frame = url.path_and_query();
    for (name, value) in headers {
        let (name, value) = match value.as_bytes().split_at_checked(BEARER.len()) {
            Some((scheme, token))
                if name == AUTHORIZATION && scheme.eq_ignore_ascii_case(BEARER) =>
            {
                ("token", token.trim_ascii())
            }
            _ => (name.as_str(), value.as_bytes()),
        };
        let [name, value] = [name.as_bytes(), value].map(|text| percent_encode(text, ESCAPED));
        frame += &format!("{}{name}={value}", if frame.contains('?') { '&' } else { '?' });
    }
    frame
}

fn request(url: &Url, headers: &HeaderMap) -> Headers {
    let mut request = Headers::from_iter([
        (":method", "CONNECT"),
        (":protocol", "webtransport"),
        (":scheme", "https"),
        (":authority", &url.authority()),
        (":path", &url.path_and_query()),
    ]);
    // The codec holds one line for each name.
    for name in headers.keys() {
        let lines = headers.get_all(name).iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
        request
            .insert(name, lines.collect::<Vec<_>>().join(if name == COOKIE { "; " } else { ", " }));
    }
    request
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raw_quic_carries_headers_in_its_query() {
        let frame = |url: &str, headers: &[(&str, &str)]| {
            let header =
                |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
            first_frame(&url.parse().unwrap(), &headers.iter().map(header).collect())
        };
        assert_eq!(frame("quic://h/a", &[]), "/a");
        assert_eq!(frame("quic://h/a", &[("Authorization", "Bearer x.y+z")]), "/a?token=x.y%2Bz");
        assert_eq!(
            frame("quic://h?v=1", &[("Authorization", "Basic eA=="), ("X-Team", "a&b")]),
            "/?v=1&authorization=Basic%20eA%3D%3D&x-team=a%26b"
        );
    }
}
