//! What the routes ask of one room, and what it may ask of them.

use std::sync::Arc;

use syncmux_bus::{Channel, DocumentKind, EventKind, RoomName};
use tokio::time::Instant;

use super::{
    Backlog, Relay,
    pipe::Held,
    rule::Cargo,
    table::{Edge, Table},
};
use crate::{
    config::{Lane, Translator},
    room::{Mailbox, Wish},
    router::Router,
};

pub(crate) struct Plan {
    room: RoomName,
    table: Arc<Table>,
    /// Every route that the room's use may set going.
    edges: Vec<Edge>,
    pub(crate) is_mirror: bool,
    /// Another room of this gateway translates for it.
    pub(crate) has_other_translator: bool,
    /// An upstream does, by the config or as far as is known.
    pub(crate) upstream_translates: bool,
}

/// Keeps pipes open.
#[derive(Default)]
pub(crate) struct Hold(Vec<Held>);

pub(crate) enum Readiness {
    Ready,
    /// The room is woken when that changes, and must wake itself at this time.
    Waiting(Instant),
}

impl Plan {
    /// `None` if no route concerns the room.
    pub(crate) fn new(router: &Router, room: &RoomName) -> Option<Self> {
        let table = router.routes.table();
        let (edges, is_mirror) = (table.around(room), table.is_mirror(room));
        let has_other_translator = table.is_bridged(room) && table.has_other_translator(room);
        let translates = |edge: &Edge| {
            edge.rule.upstream().is_some_and(|upstream| match upstream.translator {
                Some(chosen) => chosen == Translator::Upstream,
                None => router.routes.ledger.is_translator(&upstream.url.to_string()),
            })
        };
        let upstream_translates =
            edges.iter().any(|it| it.from == *room && it.may_defer(&table) && translates(it));
        (is_mirror || has_other_translator || !edges.is_empty()).then(|| Self {
            room: room.clone(),
            table,
            edges,
            is_mirror,
            has_other_translator,
            upstream_translates,
        })
    }

    /// Whether the same links could be asked to translate under both.
    pub(crate) fn defers_like(&self, other: &Self) -> bool {
        let links = |plan: &Self| {
            let links =
                plan.edges.iter().filter(|it| it.from == plan.room && it.may_defer(&plan.table));
            links.map(|edge| edge.rule.id).collect::<Vec<_>>()
        };
        links(self) == links(other)
    }

    /// Has the routes carry a channel that is in use here or, without one, whatever is stored.
    pub(crate) fn want(&self, router: &Arc<Router>, channel: Option<Channel>, hold: &mut Hold) {
        // Whoever hears of a document's changes uses the document too.
        let hears_changes = channel == Some(Channel::Events(EventKind::Json));
        let followed = self.edges.iter().filter_map(|edge| match edge.rule.cargo {
            Cargo::ChangesToEvents(crdt) if hears_changes => {
                Some(crdt.map(|crdt| Channel::Document(crdt.kind())))
            }
            _ => None,
        });
        for channel in followed.chain([channel]) {
            for edge in self.edges.iter().filter(|edge| edge.is_needed_for(channel, &self.table)) {
                if let Some(held) = hold.take_up(router, edge) {
                    held.want(channel);
                }
            }
        }
    }

    /// Has the room's open pipes fill it anew.
    pub(crate) fn want_again(&self, router: &Router) {
        let pipes = router.routes.pipes.lock();
        let own = self.edges.iter().filter(|edge| edge.rooms().any(|end| *end == self.room));
        own.filter_map(|edge| pipes.get(&edge.key())).for_each(|pipe| pipe.want_again());
    }

    /// Has one route from this room do what another node's rooms want of it.
    pub(crate) fn grant(&self, router: &Arc<Router>, wish: &Wish, hold: &mut Hold) {
        let edge = self.edges.iter().find(|edge| edge.key() == (self.room.clone(), wish.rule));
        let Some(held) = edge.and_then(|edge| hold.take_up(router, edge)) else { return };
        wish.channels.iter().for_each(|&channel| held.want(Some(channel)));
        if wish.has_edits {
            held.note_edits(Backlog { updates: 1, bytes: 0 }, true);
        }
    }

    /// Whether a route must pass on an edit to this document.
    pub(crate) fn passes_on(&self, kind: DocumentKind, author: Option<&Relay>) -> bool {
        self.outlets(kind, author).any(|edge| self.is_outlet(edge))
    }

    /// Tells those routes that there are such edits.
    pub(crate) fn note_edits(
        &self,
        router: &Arc<Router>,
        kind: DocumentKind,
        author: Option<&Relay>,
        amount: Backlog,
        hold: &mut Hold,
    ) {
        // What a cold join waits for may have further to go.
        let is_awaited = author.and_then(|it| it.pipe.as_ref()).is_some_and(|it| it.is_cold());
        for edge in self.outlets(kind, author) {
            if let Some(held) = hold.take_up(router, edge) {
                held.want(Some(Channel::Document(kind)));
                held.note_edits(amount, is_awaited);
            }
        }
    }

    /// Whether all edits have been passed on: the pipes for that were free to open, and have ended.
    pub(crate) fn has_paid(&self, router: &Router) -> bool {
        let _installed = router.routes.installing.lock();
        let pipes = router.routes.pipes.lock();
        let mut outlets = self.edges.iter().filter(|edge| self.is_outlet(edge)).peekable();
        router.opens_pipes()
            && Arc::ptr_eq(&self.table, &router.routes.table())
            && outlets.peek().is_some()
            && outlets.all(|edge| !pipes.contains_key(&edge.key()))
    }

    /// Opens the pipes that may not have passed on all that is stored.
    pub(super) fn resume(&self, router: &Arc<Router>) {
        let is_open = |edge: &&Edge| router.routes.pipes.lock().contains_key(&edge.key());
        for edge in self.edges.iter().filter(|edge| self.is_outlet(edge) && !is_open(edge)) {
            router.hold_pipe(edge).inspect(|held| held.resume());
        }
    }

    fn is_outlet(&self, edge: &Edge) -> bool {
        let leads_back = edge.rule.is_both_ways && edge.to.as_ref() == Some(&self.room);
        edge.rule.has_lane(Lane::Document) && (edge.from == self.room || leads_back)
    }

    fn outlets(&self, kind: DocumentKind, author: Option<&Relay>) -> impl Iterator<Item = &Edge> {
        let way_in = author.and_then(|it| it.way.as_ref()).map(|way| way.key.clone());
        self.edges.iter().filter(move |edge| {
            let tells =
                matches!(edge.rule.cargo, Cargo::ChangesToEvents(_)) && edge.from == self.room;
            (tells || self.is_outlet(edge))
                && way_in.as_ref().is_none_or(|key| *key != edge.key())
                && edge.is_needed_for(Some(Channel::Document(kind)), &self.table)
        })
    }
}

impl Hold {
    /// Whether the pipes have brought what there is to bring, or have had their time. One that is
    /// `patient` waits through failures too.
    pub(crate) fn readiness(&self, patient: bool, room: &Arc<Mailbox>) -> Readiness {
        let wait = || self.0.iter().filter_map(|held| held.awaited_until(patient, room)).min();
        // Twice: one that has just become ready may have given more to one before it.
        wait().or_else(wait).map_or(Readiness::Ready, Readiness::Waiting)
    }

    fn take_up(&mut self, router: &Arc<Router>, edge: &Edge) -> Option<&Held> {
        let is_same =
            |held: &Held| held.edge.rule.id == edge.rule.id && held.edge.from == edge.from;
        match self.0.iter().position(is_same) {
            Some(index) => self.0.get(index),
            None => {
                self.0.push(router.hold_pipe(edge)?);
                self.0.last()
            }
        }
    }
}

impl Edge {
    /// Whether its upstream could do the translating in place of this gateway.
    pub(super) fn may_defer(&self, table: &Table) -> bool {
        self.rule.is_both_ways
            && self.rule.has_lane(Lane::Document)
            && self.rule.upstream().is_some_and(|it| it.protocol.document().is_some())
            && table.is_bridged(&self.from)
            && !table.is_mirror(&self.from)
            && !table.meets_bridge(&self.from)
    }

    /// An upstream is not dialled for a member that it has nothing for.
    fn is_needed_for(&self, channel: Option<Channel>, table: &Table) -> bool {
        let Some(upstream) = self.rule.upstream() else { return true };
        let is_bridged = table.is_bridged(&self.from);
        upstream.protocol.room_id(&self.from, is_bridged).is_some()
            && (is_bridged
                || channel.is_none_or(|it| self.rule.carries(it) && upstream.protocol.offers(it)))
    }
}
