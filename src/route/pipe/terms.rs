//! What a pipe carries, and by which protocol, so that no edit is translated twice.
//!
//! A translation is a history of its own, and two of them that meet double the content. So either
//! one end translates and every CRDT crosses as it is, or only one CRDT crosses.

use syncmux_bus::{Channel, EventKind};

use super::Side;
use crate::{
    config::{Crdt, Lane, Translator},
    route::{table::Edge, upstream::Protocol},
    router::Router,
};

/// What the other routes and the bridges mean for one pipe.
#[derive(Clone, PartialEq)]
pub(super) struct Setting {
    pub(super) mode: Mode,
    /// Whether the document may be written at each [`Side`].
    pub(super) writes: [bool; 2],
    /// Both ends are bridged rooms.
    pub(super) both_bridge: bool,
    /// No earlier route takes a CRDT from the room to an upstream.
    pub(super) is_first: bool,
    /// What the room's other routes take to upstreams.
    taken: Vec<Channel>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// The far end is a room, or nothing here translates.
    Plain,
    /// This gateway will translate, unless the upstream says that it does.
    Asking,
    /// This gateway translates, so only the protocol's own CRDT crosses.
    Translating,
    /// The upstream does all the bridging. It is a gateway, and each channel crosses by its own protocol.
    Deferring,
}

impl Setting {
    pub(super) fn new(edge: &Edge, router: &Router) -> Self {
        let table = router.routes.table();
        let is_bridged = table.is_bridged(&edge.from);
        let mode = match edge.rule.upstream().map(|upstream| upstream.translator) {
            Some(None) if edge.may_defer(&table) => Mode::Asking,
            Some(Some(Translator::Upstream)) if edge.may_defer(&table) => Mode::Deferring,
            Some(_) if is_bridged || table.meets_bridge(&edge.from) => Mode::Translating,
            _ => Mode::Plain,
        };
        // A pipe starts over when its setting changes, and the links are nothing to one between rooms.
        let links: Vec<_> =
            table.edges(&edge.from).filter(|it| it.to.is_none() && edge.to.is_none()).collect();
        let is_own = |link: &Edge| link.rule.id == edge.rule.id;
        let has_crdt = |link: &&Edge| {
            link.rule.has_lane(Lane::Document)
                && link.rule.upstream().is_some_and(|it| it.protocol.document().is_some())
        };
        // A mirror takes its document from its one-way routes alone.
        let may_write = |room| !edge.rule.is_both_ways || !table.is_mirror(room);
        Self {
            mode,
            writes: [
                edge.rule.is_both_ways && may_write(&edge.from),
                edge.to.as_ref().is_none_or(may_write),
            ],
            both_bridge: is_bridged && edge.to.as_ref().is_some_and(|to| table.is_bridged(to)),
            is_first: links.iter().find(has_crdt).is_none_or(is_own),
            taken: links.iter().filter(|link| !is_own(link)).flat_map(usual_channels).collect(),
        }
    }

    pub(super) fn may_write(&self, side: Side) -> bool {
        self.writes[side as usize]
    }

    /// The channels to carry, each with its protocol if the far end is an upstream.
    pub(super) fn channels(
        &self,
        edge: &Edge,
        wanted: &[Channel],
    ) -> Vec<(Channel, Option<Protocol>)> {
        let wanted = wanted.iter().copied().filter(|&channel| edge.rule.carries(channel));
        let Some(own) = edge.rule.upstream().map(|upstream| upstream.protocol) else {
            // The API's events are JSON, whoever is in the room.
            let announcements =
                Some(Channel::Events(EventKind::Json)).filter(|&it| edge.rule.carries(it));
            return wanted.chain(announcements).map(|channel| (channel, None)).collect();
        };
        let mut channels: Vec<_> = usual_channels(edge).map(|it| (it, Some(own))).collect();
        for channel in wanted.filter(|it| !own.side.channels().contains(it)) {
            let is_translated =
                !matches!(channel, Channel::Document(kind) if Crdt::of(kind).is_none());
            let is_free = !self.taken.contains(&channel);
            if own.offers(channel) {
                let may_cross =
                    matches!(self.mode, Mode::Plain | Mode::Deferring) || !is_translated;
                channels.extend((may_cross && is_free).then_some((channel, Some(own))));
            } else if self.mode == Mode::Deferring && is_free {
                let speaks = |it: &Protocol| it.side.channels().contains(&channel);
                let Some(other) = Protocol::all().find(speaks) else { continue };
                let usual = other
                    .side
                    .channels()
                    .iter()
                    .filter(|it| edge.rule.carries(**it) && !self.taken.contains(it));
                channels.extend(usual.map(|&channel| (channel, Some(other))));
            }
        }
        channels
    }
}

fn usual_channels(edge: &Edge) -> impl Iterator<Item = Channel> {
    let channels = edge.rule.upstream().map_or(&[][..], |it| it.protocol.side.channels());
    channels.iter().copied().filter(|&channel| edge.rule.carries(channel))
}
