//! What a room says of itself.

use std::{collections::BTreeMap, net::IpAddr};

use serde::Serialize;
use syncmux_bus::{Cause, Permission, Refusal};

use super::{
    Room,
    members::Member,
    tasks::{self, Actor},
    translation::Translation,
};
use crate::{
    bridge::Note, config::Crdt, connection::Transport, document::KIND_NAMES, route::LinkStatus,
};

#[derive(Serialize)]
pub(crate) struct Status {
    name: String,
    bridged: bool,
    translation: TranslationStatus,
    /// By the name of their kind.
    pub(crate) documents: BTreeMap<&'static str, Stored>,
    members: Vec<MemberStatus>,
    mirror: bool,
    links: Vec<LinkStatus>,
}

#[derive(Serialize)]
pub(crate) struct Stored {
    pub(crate) bytes: usize,
}

#[derive(Serialize)]
pub(crate) struct MemberStatus {
    id: u64,
    protocol: &'static str,
    transport: Transport,
    /// What it calls itself.
    identity: Option<String>,
    /// Who its credentials say that it is.
    subject: Option<String>,
    permission: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<IpAddr>,
}

#[derive(Default, Serialize)]
struct TranslationStatus {
    /// `off`, `on`, `elsewhere` or `refused`.
    state: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    documents: Vec<Crdt>,
    repairs: u64,
    untranslated: Vec<Note>,
}

impl Room {
    /// A room that is bridged exists as soon as it is asked for: that gives it its aliases.
    pub(super) async fn status(&mut self, actor: Actor) -> Result<Status, Refusal> {
        self.load().await?;
        let linked = self.link(None, false);
        self.rebuild_suspects().await;
        linked?;

        let (defers, mut links) = (self.defers(), self.router.routes.statuses_of(&self.name));
        if actor != Actor::Admin {
            links.iter_mut().for_each(|link| link.conceal(self.name.as_str()));
        }
        let lost = || Refusal::new(Cause::Unavailable, "the room has lost a write");
        let documents = self.documents.as_mut().ok_or_else(lost)?;
        if documents.is_blank()
            && self.members.is_empty()
            && links.is_empty()
            && self.rule.is_none()
        {
            return Err(tasks::no_such_room());
        }
        let mut translation = TranslationStatus {
            documents: Crdt::ALL
                .into_iter()
                .filter(|crdt| documents.is_stored(crdt.kind()))
                .collect(),
            repairs: documents.link().repairs,
            ..TranslationStatus::default()
        };
        match &mut documents.translation {
            Translation::Off if defers => translation.state = "elsewhere",
            Translation::Off => translation.state = "off",
            Translation::On(translator, _) => {
                translation.state = "on";
                translation.untranslated = translator.report().notes().cloned().collect();
            }
            Translation::Refused(reason) => {
                (translation.state, translation.reason) = ("refused", Some(reason.clone()))
            }
        }
        let stored = KIND_NAMES.into_iter().filter_map(|(kind, name)| {
            let bytes = documents.is_stored(kind).then(|| documents.get(kind).stored_bytes())?;
            Some((name, Stored { bytes }))
        });
        Ok(Status {
            documents: stored.collect(),
            name: self.name.as_str().to_owned(),
            bridged: self.rule.is_some(),
            translation,
            members: self.member_statuses(actor),
            mirror: self.is_mirror(),
            links,
        })
    }

    pub(super) fn member_statuses(&self, actor: Actor) -> Vec<MemberStatus> {
        let describe = |member: &Member| {
            let peer = member.address.connection()?;
            Some(MemberStatus {
                id: member.id().0,
                protocol: peer.protocol,
                transport: peer.transport,
                identity: member.join.identity.as_deref().map(str::to_owned),
                subject: member.address.subject().map(str::to_owned),
                permission: if member.permission == Permission::Write { "write" } else { "read" },
                address: (actor == Actor::Admin).then_some(peer.address),
            })
        };
        self.members.iter().filter_map(describe).collect()
    }
}
