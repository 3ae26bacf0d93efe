//! What most cases begin with: a new agent's private drive, with one resource in it.

use super::{
    agent::Agent,
    peer::Peer,
    resource::{EVERYONE, Resource},
};
use crate::conform::{Trial, case::Outcome};

pub(super) struct Scene<'a> {
    trial: &'a Trial,
    is_later: bool,
    pub(super) owner: Peer,
    pub(super) drive: Resource,
    /// It is named "new".
    pub(super) note: Resource,
}

impl<'a> Scene<'a> {
    pub(super) async fn baseline(trial: &'a Trial) -> Outcome<Self> {
        Self::new(trial, Peer::baseline(trial, "owner", &Agent::new()).await?, false).await
    }

    pub(super) async fn later(trial: &'a Trial) -> Outcome<Self> {
        Self::new(trial, Peer::later(trial, "owner", &Agent::new()).await?, true).await
    }

    async fn new(trial: &'a Trial, mut owner: Peer, is_later: bool) -> Outcome<Self> {
        let drive = Resource::new_drive(&owner.agent);
        let note = drive.new_child(&owner.agent);
        owner.store(&[&drive, &note]).await?;
        Ok(Self { trial, is_later, owner, drive, note })
    }

    /// Another connection of the owner's.
    pub(super) async fn device(&self, name: &str) -> Outcome<Peer> {
        self.join(name, &self.owner.agent).await
    }

    pub(super) async fn stranger(&self) -> Outcome<Peer> {
        self.join("stranger", &Agent::new()).await
    }

    /// A new agent, to whom the drive gives `read` or `write`.
    pub(super) async fn guest(&mut self, right: &str) -> Outcome<Peer> {
        let agent = Agent::new();
        self.drive.append(right, &agent.subject());
        self.owner.store(&[&self.drive]).await?;
        self.join("guest", &agent).await
    }

    /// A resource in the drive that the server does not have yet.
    pub(super) fn unsaved(&self) -> Resource {
        self.drive.new_child(&self.owner.agent)
    }

    pub(super) async fn add(&mut self, name: &str) -> Outcome<Resource> {
        let child = self.unsaved().with("name", name);
        self.owner.store(&[&child]).await.map(|()| child)
    }

    /// A second drive of the owner's, which everyone may read.
    pub(super) async fn public_drive(&mut self) -> Outcome<Resource> {
        let drive = Resource::new_drive(&self.owner.agent);
        drive.append("read", EVERYONE);
        self.owner.store(&[&drive]).await.map(|()| drive)
    }

    /// Renames the note, and makes sure that `peer` hears nothing of it before a later change.
    pub(super) async fn ensure_unheard(&mut self, peer: &mut Peer, name: &str) -> Outcome {
        let marker = self.public_drive().await?;
        let copy = peer.fetch(&marker).await?;
        peer.subscribe(&marker).await?;
        self.owner.rename(&self.note, name).await?;
        self.owner.rename(&marker, "marker").await?;
        peer.follow(&copy, "marker").await?;
        peer.ensure_no_news(&self.note.subject)
    }

    pub(super) async fn ensure_note(&mut self, name: &str) -> Outcome {
        self.owner.fetch(&self.note).await?.ensure_value("name", name)
    }

    /// The server's copies of the drive and the note.
    pub(super) async fn copies(&mut self) -> Outcome<[Resource; 2]> {
        Ok([self.owner.fetch(&self.drive).await?, self.owner.fetch(&self.note).await?])
    }

    async fn join(&self, name: &str, agent: &Agent) -> Outcome<Peer> {
        match self.is_later {
            true => Peer::later(self.trial, name, agent).await,
            false => Peer::baseline(self.trial, name, agent).await,
        }
    }
}
