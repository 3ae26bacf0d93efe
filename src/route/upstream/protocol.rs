//! A front-end as a client.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use syncmux_bus::{Channel, ClientSide, DocumentKind, FrontEnd, Mount, RoomName};

use crate::{front_ends, transport::dial::Url};

/// What a browser escapes in a path, and what would end one. Some servers take the path undecoded
/// as the room's name, so escaping any more would lead to another room than their clients'.
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'!')
    .remove(b'$')
    .remove(b'&')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b'+')
    .remove(b',')
    .remove(b';')
    .remove(b'=')
    .remove(b':')
    .remove(b'@')
    .remove(b'[')
    .remove(b']')
    .remove(b'|');

#[derive(Clone, Copy)]
pub(in crate::route) struct Protocol {
    end: &'static dyn FrontEnd,
    pub(in crate::route) side: &'static dyn ClientSide,
}

impl Protocol {
    pub(in crate::route) fn all() -> impl Iterator<Item = Self> {
        front_ends::all().filter_map(|end| Some(Self { end, side: end.client_side()? }))
    }

    pub(super) fn named(name: Option<&str>) -> Result<Self, String> {
        Self::all().find(|it| Some(it.name()) == name).ok_or_else(|| {
            let names: Vec<_> = Self::all().map(Self::name).collect();
            format!("a URL needs a `protocol`, one of {}", names.join(", "))
        })
    }

    pub(in crate::route) fn name(self) -> &'static str {
        self.end.name()
    }

    /// The kind of document that all its servers have.
    pub(in crate::route) fn document(self) -> Option<DocumentKind> {
        match self.side.channels().first() {
            Some(&Channel::Document(kind)) => Some(kind),
            _ => None,
        }
    }

    pub(in crate::route) fn offers(self, channel: Channel) -> bool {
        self.side.channels().contains(&channel) || self.side.further_channels().contains(&channel)
    }

    /// The name by which its clients open a room, if they can.
    pub(in crate::route) fn room_id(self, room: &RoomName, is_bridged: bool) -> Option<RoomName> {
        // A proxy on the way may resolve these, which would take our credentials to another path.
        let climbs = || room.as_str().split('/').any(|part| matches!(part, "." | ".."));
        match self.end.address(room) {
            Some(_) if matches!(self.end.mounts(), [Mount::Rooms(_), ..]) && climbs() => None,
            Some(_) => Some(room.clone()),
            None => self.end.alias(room).filter(|_| is_bridged),
        }
    }

    /// Where it finds `room`, given a URL for `named`. If that is another protocol, the upstream
    /// is a gateway, and has this one's path beside the other's.
    pub(super) fn url(self, base: &Url, named: Self, room: &RoomName) -> Url {
        let mut path = base.path().to_owned();
        if self.name() != named.name() {
            let trimmed = path.trim_end_matches('/');
            let root = named.paths().find_map(|own| trimmed.strip_suffix(own)).unwrap_or(trimmed);
            path = format!("{root}{}", self.paths().next().unwrap_or_default());
        }
        if let [Mount::Rooms(_), ..] = self.end.mounts() {
            let room = utf8_percent_encode(room.as_str(), IN_PATH);
            path = format!("{}/{room}", path.trim_end_matches('/'));
        }
        base.with_path(&path)
    }

    fn paths(self) -> impl Iterator<Item = &'static str> {
        self.end.mounts().iter().filter_map(|mount| match *mount {
            Mount::Exact(path) | Mount::Rooms(path) => Some(path),
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_room_is_found_where_the_protocols_own_client_finds_it() {
        let room = RoomName::new("a b/é:1?#%").unwrap();
        let protocol = |name| Protocol::named(Some(name)).unwrap();
        for (base, named, used, path) in [
            ("ws://h", "yjs", "yjs", "/a%20b/%C3%A9:1%3F%23%25"),
            ("ws://h/x/?t=1", "loro", "loro", "/x/"),
            ("ws://h/sync/yjs/", "yjs", "loro", "/sync/loro"),
            ("ws://h/", "loro", "silt", "/silt/a%20b/%C3%A9:1%3F%23%25"),
            ("ws://h/ws", "atomic", "automerge", "/automerge"),
        ] {
            let url = protocol(used).url(&base.parse().unwrap(), protocol(named), &room);
            assert_eq!(url.path(), path);
        }
        assert_eq!(protocol("yjs").room_id(&RoomName::new("a/../b").unwrap(), true), None);
    }
}
