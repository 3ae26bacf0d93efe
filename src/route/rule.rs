//! One route, once it has been found to make sense.

use std::time::Duration;

use syncmux_bus::Channel;

use super::upstream::Upstream;
use crate::config::{Config, Conversion, Crdt, Direction, Lane, Pattern, Route};

/// A page that reloads finds its link still open.
const IDLE_TIME: Duration = Duration::from_secs(30);

/// A handshake and a backfill across the world, and less than a user waits for a page.
const JOIN_TIME: Duration = Duration::from_secs(5);

const RETRY_TIME: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(15);

pub(crate) struct Rule {
    /// A hash of all that it is made from, and so the same after a reload and on every node.
    pub(super) id: u64,
    pub(super) from: Pattern,
    pub(super) to: Destination,
    pub(super) is_both_ways: bool,
    pub(super) cargo: Cargo,
    pub(super) idle_time: Duration,
    pub(super) join_time: Duration,
    pub(super) retry_time: Duration,
    pub(super) longest_retry: Duration,
}

pub(super) enum Destination {
    Room(Pattern),
    Upstream(Box<Upstream>),
}

pub(super) enum Cargo {
    /// Each of these lanes to the same lane.
    Lanes(Vec<Lane>),
    EventsToList {
        crdt: Crdt,
        list: String,
    },
    ChangesToEvents(Option<Crdt>),
}

impl Rule {
    pub(super) fn new(route: &Route, config: &Config) -> Result<Self, String> {
        let is_url = route.to.0.contains("://");
        let to = match is_url {
            true => Destination::Upstream(Box::new(Upstream::new(route, config)?)),
            false => Destination::Room(target(route)?),
        };
        let rule = Self {
            id: fingerprint(route, &to),
            from: route.from.clone(),
            to,
            is_both_ways: route.direction.map_or(is_url, |it| it == Direction::Both),
            cargo: cargo(route, is_url)?,
            idle_time: route.idle_time.unwrap_or(IDLE_TIME),
            join_time: route.join_time.unwrap_or(JOIN_TIME),
            retry_time: route.retry_time.unwrap_or(RETRY_TIME),
            longest_retry: route.longest_retry.unwrap_or(LONGEST_RETRY),
        };
        match rule.upstream() {
            Some(it) if !it.protocol.side.channels().iter().any(|&it| rule.carries(it)) => {
                Err(format!("the {} protocol carries none of its `lanes`", it.protocol.name()))
            }
            _ => Ok(rule),
        }
    }

    pub(super) fn upstream(&self) -> Option<&Upstream> {
        match &self.to {
            Destination::Upstream(upstream) => Some(upstream),
            Destination::Room(_) => None,
        }
    }

    pub(super) fn has_lane(&self, lane: Lane) -> bool {
        matches!(&self.cargo, Cargo::Lanes(lanes) if lanes.contains(&lane))
    }

    /// Remote heads and unsaved drafts mean something only in their own room.
    pub(super) fn carries(&self, channel: Channel) -> bool {
        use syncmux_bus::{EventKind, PresenceKind};
        match channel {
            Channel::Document(_) => self.has_lane(Lane::Document),
            Channel::Presence(kind) => kind != PresenceKind::Heads && self.has_lane(Lane::Presence),
            Channel::Events(kind) => kind != EventKind::Draft && self.has_lane(Lane::Event),
            _ => false,
        }
    }
}

fn fingerprint(route: &Route, to: &Destination) -> u64 {
    let headers = route.headers.iter().flatten().map(|(_, value)| value);
    let secrets: Vec<_> =
        [&route.to].into_iter().chain(&route.token).chain(headers).map(|it| &it.0).collect();
    let files = if let Destination::Upstream(upstream) = to { Some(upstream.files) } else { None };
    let hash = blake3::hash(format!("{route:?} {secrets:?} {files:?}").as_bytes());
    // It goes into trails, which JavaScript can hold exactly.
    u64::from_le_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes")) >> 12
}

fn target(route: &Route) -> Result<Pattern, String> {
    let only_for_urls = [
        ("protocol", route.protocol.is_some()),
        ("token", route.token.is_some()),
        ("token_file", route.token_file.is_some()),
        ("key_file", route.key_file.is_some()),
        ("headers", route.headers.is_some()),
        ("ca_file", route.ca_file.is_some()),
        ("cert_sha256", route.cert_sha256.is_some()),
        ("translator", route.translator.is_some()),
    ];
    if let Some((key, _)) = only_for_urls.into_iter().find(|&(_, is_set)| is_set) {
        return Err(format!("`{key}` goes only with a URL in `to`, such as \"ws://host:1234\""));
    }
    let to: Pattern = route.to.0.parse()?;
    if to.stars() > route.from.stars() {
        return Err("`to` has more `*` than `from` has to fill them with".to_owned());
    }
    if to == route.from && route.convert.is_none() {
        return Err("it leads from each room to the same room".to_owned());
    }
    Ok(to)
}

fn cargo(route: &Route, is_url: bool) -> Result<Cargo, &'static str> {
    let Some(conversion) = route.convert else {
        return match route.lanes.clone() {
            _ if route.crdt.is_some() || route.list.is_some() => {
                Err("`crdt` and `list` go only with `convert`")
            }
            Some(lanes) if lanes.is_empty() => Err("`lanes` is empty, so it would carry nothing"),
            Some(lanes) => Ok(Cargo::Lanes(lanes)),
            None => Ok(Cargo::Lanes(vec![Lane::Document, Lane::Presence, Lane::Event])),
        };
    };
    let source = if conversion == Conversion::EventsToList { Lane::Event } else { Lane::Document };
    if is_url {
        return Err("`convert` leads to a room; link that room with a route of its own");
    }
    if route.direction == Some(Direction::Both) {
        return Err("`convert` goes one way");
    }
    if route.lanes.as_ref().is_some_and(|lanes| *lanes != [source]) {
        return Err("`convert` chooses the lanes; leave `lanes` out");
    }
    match (conversion, route.list.as_deref()) {
        (Conversion::ChangesToEvents, None) => Ok(Cargo::ChangesToEvents(route.crdt)),
        (Conversion::ChangesToEvents, _) => Err("`list` goes only with \"events-to-list\""),
        (_, Some("" | "_root")) => Err("`list` cannot be empty or \"_root\""),
        (_, list) => Ok(Cargo::EventsToList {
            crdt: route.crdt.ok_or("`crdt` must say whose list it is: loro, yjs or automerge")?,
            list: list.unwrap_or("events").to_owned(),
        }),
    }
}
