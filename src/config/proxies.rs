//! The proxies in front of the gateway, and whom they speak for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use hyper::{HeaderMap, header::FORWARDED};
use ipnet::IpNet;
use serde::Deserialize;

/// Stands for a client that a proxy does not name. The proxy's own address would not do: it may be
/// loopback, which has rights.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// The `trusted_proxies` list.
#[derive(Debug, Default, PartialEq, Deserialize)]
pub(crate) struct Proxies(Vec<Network>);

#[derive(Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Network(IpNet);

impl Proxies {
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|Network(network)| network.contains(&address.to_canonical()))
    }

    /// The address of the client behind a request that came from `peer`.
    pub(crate) fn client(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        if !self.contains(peer) {
            return peer;
        }
        let plain = self.first_stranger(headers, "x-forwarded-for", parse_node);
        let standard = self.first_stranger(headers, FORWARDED.as_str(), parse_element);
        match (plain, standard) {
            // A proxy that writes one of them passes on the other as the client wrote it.
            (Some(plain), Some(standard)) if plain != standard => UNKNOWN,
            _ => plain.or(standard).unwrap_or(peer),
        }
    }

    /// Each proxy appends its peer, so a list is true from the right as far as its first stranger.
    fn first_stranger(
        &self,
        headers: &HeaderMap,
        name: &str,
        parse: fn(&str) -> Option<IpAddr>,
    ) -> Option<IpAddr> {
        let mut furthest = None;
        for line in headers.get_all(name).iter().rev() {
            for hop in split_from_right(&String::from_utf8_lossy(line.as_bytes()), ',') {
                match parse(hop) {
                    Some(proxy) if self.contains(proxy) => furthest = Some(proxy),
                    stranger => return Some(stranger.unwrap_or(UNKNOWN)),
                }
            }
        }
        furthest
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let one = |_| text.trim().parse().map(|address: IpAddr| address.to_canonical().into());
        let network = text.trim().parse().or_else(one).map(Self);
        network.map_err(|_| format!("{text:?} is not an address or a range such as \"10.0.0.0/8\""))
    }
}

/// Keeps quoted text whole. A quote that the client left open cannot reach what lies to its right.
fn split_from_right(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    text.rsplit(move |next| {
        is_quoted ^= next == '"';
        next == separator && !is_quoted
    })
}

/// RFC 7239, section 4. No address or host needs an escape, and one could hide a quote.
fn parse_element(element: &str) -> Option<IpAddr> {
    let mut pairs = split_from_right(element, ';').filter_map(|pair| pair.split_once('='));
    let (_, node) = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case("for"))?;
    parse_node(node).filter(|_| !element.contains('\\'))
}

fn parse_node(node: &str) -> Option<IpAddr> {
    let node = node.trim().trim_matches('"');
    let with_port = node.parse().map(|address: SocketAddr| address.ip());
    Some(with_port.or_else(|_| node.trim_matches(['[', ']']).parse()).ok()?.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(peer: &str, headers: &[(&'static str, &str)]) -> String {
        let trusted = ["10.0.0.0/8", "::1"].map(|text| text.to_owned().try_into().unwrap());
        let mut map = HeaderMap::new();
        headers
            .iter()
            .for_each(|&(name, value)| _ = map.append(name, value.as_bytes().try_into().unwrap()));
        Proxies(trusted.into()).client(peer.parse().unwrap(), &map).to_string()
    }

    #[test]
    fn only_a_trusted_peer_is_believed() {
        let header = [("x-forwarded-for", "192.0.2.1")];
        assert_eq!(client("192.0.2.9", &header), "192.0.2.9");
        assert_eq!(client("::ffff:10.0.0.1", &header), "192.0.2.1");
        assert_eq!(client("::1", &[]), "::1");
    }

    #[test]
    fn lists_are_read_from_the_right() {
        for (name, value, expected) in [
            ("x-forwarded-for", "127.0.0.1, 192.0.2.1, 10.0.0.2", "192.0.2.1"),
            ("x-forwarded-for", "\"é, 192.0.2.1:4711", "192.0.2.1"),
            ("x-forwarded-for", "10.0.0.3, 10.0.0.2", "10.0.0.3"),
            ("x-forwarded-for", "127.0.0.1, unknown", "0.0.0.0"),
            ("forwarded", "for=127.0.0.1, For=\"[2001:db8::1]:80\";proto=https", "2001:db8::1"),
            ("forwarded", "for=127.0.0.1;x=\", for=192.0.2.1", "192.0.2.1"),
            ("forwarded", "for=192.0.2.1;host=\"a,for=127.0.0.1;b\"", "192.0.2.1"),
            ("forwarded", "for=192.0.2.1;host=\"\\\";for=127.0.0.1;\\\"\"", "0.0.0.0"),
            ("forwarded", "for=127.0.0.1, proto=https", "0.0.0.0"),
        ] {
            assert_eq!(client("10.0.0.1", &[(name, value)]), expected, "{value}");
        }
        let lines = [("x-forwarded-for", "127.0.0.1"), ("x-forwarded-for", "192.0.2.1")];
        assert_eq!(client("10.0.0.1", &lines), "192.0.2.1");
    }

    #[test]
    fn headers_that_disagree_name_nobody() {
        let both = |standard| [("x-forwarded-for", "192.0.2.1"), ("forwarded", standard)];
        assert_eq!(client("10.0.0.1", &both("for=192.0.2.1")), "192.0.2.1");
        assert_eq!(client("10.0.0.1", &both("for=127.0.0.1")), "0.0.0.0");
    }
}
