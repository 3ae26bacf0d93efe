//! The protocols that this build serves, and the paths that lead to them.

use std::sync::LazyLock;

use percent_encoding::percent_decode_str;
use syncmux_atomic::Atomic;
use syncmux_automerge::Automerge;
use syncmux_bus::{Frame, FrontEnd, Mount, Refusal, RoomName};
use syncmux_loro::Loro;
use syncmux_silt::Silt;
use syncmux_yjs::Yjs;

/// A new protocol is a crate under `protocols/` and a line here.
static FRONT_ENDS: LazyLock<Vec<Box<dyn FrontEnd>>> = LazyLock::new(|| {
    vec![
        Box::<Loro>::default(),
        Box::<Automerge>::default(),
        Box::<Yjs>::default(),
        Box::<Atomic>::default(),
        Box::<Silt>::default(),
    ]
});

/// Where a connection's path leads.
pub(crate) struct Target {
    /// `None` for `/`, where the first frame tells.
    pub(crate) front_end: Option<&'static dyn FrontEnd>,
    /// The room that the path names, if the protocol puts it there.
    pub(crate) room: Option<Result<RoomName, Refusal>>,
    /// The WebSocket subprotocol that was chosen.
    pub(crate) subprotocol: Option<String>,
}

impl Target {
    /// Chooses among the subprotocols of a `Sec-WebSocket-Protocol` header.
    pub(crate) fn negotiate(&mut self, header: &str) {
        let mut offered: Vec<_> = header.split(',').map(str::trim).collect();
        // A token is sent back only if there is nothing else to choose.
        offered.sort_by_key(|offer| offer.starts_with(crate::auth::SUBPROTOCOL_PREFIX));
        let chosen =
            self.front_end.map_or(offered.first().copied(), |end| end.subprotocol(&offered));
        self.subprotocol = chosen.map(str::to_owned);
    }
}

pub(crate) fn all() -> impl Iterator<Item = &'static dyn FrontEnd> {
    FRONT_ENDS.iter().map(Box::as_ref)
}

pub(crate) fn resolve(path: &str) -> Option<Target> {
    if path == "/" {
        return Some(Target { front_end: None, room: None, subprotocol: None });
    }
    let mut mounts = all().flat_map(|end| end.mounts().iter().map(move |&mount| (end, mount)));
    mounts.find_map(|(front_end, mount)| {
        let room = match mount {
            Mount::Exact(exact) if path.strip_suffix('/').unwrap_or(path) == exact => None,
            Mount::Rooms(prefix) => Some(match path.strip_prefix(prefix)? {
                "" => room_name(""),
                rest => room_name(rest.strip_prefix('/')?),
            }),
            _ => return None,
        };
        Some(Target { front_end: Some(front_end), room, subprotocol: None })
    })
}

pub(crate) fn recognise(first: &Frame) -> Option<&'static dyn FrontEnd> {
    all().find(|front_end| front_end.recognises(first))
}

/// The path to show users for a front-end, such as `/yjs/<room>`.
pub(crate) fn shown_path(front_end: &dyn FrontEnd) -> String {
    match front_end.mounts().first() {
        Some(Mount::Exact(path)) => (*path).to_owned(),
        Some(Mount::Rooms(prefix)) => format!("{prefix}/<room>"),
        _ => "/".to_owned(),
    }
}

fn room_name(encoded: &str) -> Result<RoomName, Refusal> {
    let name = percent_decode_str(encoded).decode_utf8();
    RoomName::new(&name.map_err(|_| Refusal::invalid("the room name is not UTF-8"))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(path: &str) -> Option<(&'static str, Option<String>)> {
        let Target { front_end, room, .. } = resolve(path)?;
        let room = room.map(|room| room.map_or_else(|why| why.detail, |room| room.as_str().into()));
        Some((front_end.map_or("any", |front_end| front_end.name()), room))
    }

    #[test]
    fn paths_lead_to_protocols_and_rooms() {
        assert_eq!(target("/"), Some(("any", None)));
        assert_eq!(target("/loro"), Some(("loro", None)));
        assert_eq!(target("/automerge/"), Some(("automerge", None)));
        assert_eq!(target("/yjs/a%20b/%C3%A9/"), Some(("yjs", Some("a b/é/".into()))));
        assert_eq!(target("/yjs/100%"), Some(("yjs", Some("100%".into()))));
        assert_eq!(target("/yjs/%ff"), Some(("yjs", Some("the room name is not UTF-8".into()))));
        assert_eq!(target("/yjs"), Some(("yjs", Some("the room name is empty".into()))));
        for unknown in ["/yjsroom", "/loro/room", "/lorox", "//", ""] {
            assert_eq!(target(unknown), None, "{unknown}");
        }
    }
}
