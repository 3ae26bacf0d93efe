//! A bridged room that leaves its translating to another room, or to an upstream.

use syncmux_bus::{Cause, DocumentKind, Refusal};

use super::Routing;
use crate::{
    config::Crdt,
    room::{Address, Room, translation::Translation},
    route::Relay,
};

impl Room {
    /// Whether an upstream does all the bridging, of presence and events too.
    pub(in crate::room) fn upstream_bridges(&self) -> bool {
        self.routing.as_ref().is_some_and(|routing| routing.upstream_translates)
    }

    /// Whether its documents are translated in another room or gateway.
    pub(in crate::room) fn defers(&self) -> bool {
        let is_meant_to = |it: &Routing| it.upstream_translates || it.plan.has_other_translator;
        self.routing.as_deref().is_some_and(is_meant_to) && !self.has_translated()
    }

    /// A route must not bring another room's translation to one that has its own.
    pub(in crate::room) fn admit_pipe(
        &self,
        seat: &Address,
        kind: DocumentKind,
    ) -> Result<(), Refusal> {
        let has_other = self.routing.as_ref().is_some_and(|it| it.plan.has_other_translator);
        let is_local = seat.relay().is_some_and(Relay::joins_rooms);
        match has_other && is_local && Crdt::of(kind).is_some() && self.has_translated() {
            true => Err(translated_already()),
            false => Ok(()),
        }
    }

    pub(super) fn follow_bridging(&mut self, upstream_bridged: bool) {
        if self.defers()
            && let Some(documents) = &mut self.documents
            && matches!(documents.translation, Translation::On(..))
        {
            documents.suspect_all();
        }
        if self.upstream_bridges() != upstream_bridged {
            let why =
                Refusal::new(Cause::Unavailable, "another gateway bridges the room now; rejoin");
            self.evict_where(|it| it.join.presence.is_some() || it.join.events.is_some(), &why);
            self.renew_lanes();
        }
    }

    pub(super) async fn settle_translator(&mut self, is_upstream: bool) -> Result<(), Refusal> {
        self.read_store().await?;
        let (upstream_bridged, has_translated) = (self.upstream_bridges(), self.has_translated());
        self.routing
            .iter_mut()
            .for_each(|it| it.upstream_translates = is_upstream && !has_translated);
        self.follow_bridging(upstream_bridged);
        if is_upstream && has_translated { Err(translated_already()) } else { Ok(()) }
    }

    fn has_translated(&self) -> bool {
        self.documents.as_ref().is_some_and(|documents| documents.link().in_step)
    }
}

fn translated_already() -> Refusal {
    let detail =
        "its documents have been translated here, and would double those of another bridge";
    Refusal::new(Cause::Conflict, detail)
}
