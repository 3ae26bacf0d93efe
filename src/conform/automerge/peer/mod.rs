//! The tester's end of a connection, as a client or as a server. It answers the other side only
//! while a case waits on it.

mod wait;

use std::collections::BTreeMap;

use automerge::{ChangeHash, sync};

use super::{
    cbor::{Cbor, MapHeader},
    replica::Replica,
    wire::{Message, VERSION, new_id},
};
use crate::conform::{Trial, case::Outcome, socket::Socket};

pub(super) struct Peer {
    name: String,
    pub(super) socket: Socket,
    pub(super) id: String,
    pub(super) storage: Option<String>,
    /// The other side's peer id, once it has told us.
    pub(super) remote: String,
    pub(super) heard: Vec<Message>,
    heard_bytes: usize,
    pub(super) replicas: BTreeMap<String, Replica>,
    /// How it writes each message.
    pub(super) accent: fn(Message) -> Vec<u8>,
    /// It notes sync messages, and neither applies nor answers them.
    pub(super) is_stalled: bool,
    pub(super) session: String,
    pub(super) count: i64,
}

/// Ways to arrive at a server.
impl Peer {
    pub(super) fn new(name: &str, socket: Socket) -> Self {
        Self {
            name: name.to_owned(),
            socket,
            id: new_id(),
            storage: None,
            remote: String::new(),
            heard: Vec::new(),
            heard_bytes: 0,
            replicas: BTreeMap::new(),
            accent: |message| message.encode(),
            is_stalled: false,
            session: new_id(),
            count: 0,
        }
    }

    /// It has yet to join.
    pub(super) async fn connect(t: &Trial, name: &str) -> Outcome<Self> {
        Ok(Self::new(name, t.connect(name, "").await?))
    }

    pub(super) async fn join(t: &Trial, name: &str) -> Outcome<Self> {
        Self::connect(t, name).await?.joined().await
    }

    pub(super) async fn join_with_storage(t: &Trial, name: &str, storage: &str) -> Outcome<Self> {
        Self { storage: Some(storage.to_owned()), ..Self::connect(t, name).await? }.joined().await
    }

    /// Ann, and a new document that the server has taken from her.
    pub(super) async fn author(t: &Trial) -> Outcome<(Self, String)> {
        let mut ann = Self::join(t, "ann").await?;
        let document = ann.publish().await?;
        Ok((ann, document))
    }

    /// A peer that has fetched the document.
    pub(super) async fn member(t: &Trial, name: &str, document: &str) -> Outcome<Self> {
        let mut peer = Self::join(t, name).await?;
        peer.fetch(document).await?;
        Ok(peer)
    }

    /// The same peer on another connection, which has joined and has named no document yet.
    pub(super) async fn again(&self, t: &Trial) -> Outcome<Self> {
        let mut next = Self::connect(t, &format!("{} again", self.name)).await?;
        (next.id, next.storage) = (self.id.clone(), self.storage.clone());
        next.replicas = self.replicas.iter().map(|(id, it)| (id.clone(), it.resumed())).collect();
        next.joined().await
    }

    /// As `again`, but after its connection has broken.
    pub(super) async fn drop_and_return(self, t: &Trial) -> Outcome<Self> {
        let Self { name, socket, id, storage, replicas, .. } = self;
        socket.hang_up().await;
        let replicas = replicas.into_iter().map(|(id, it)| (id, it.resumed())).collect();
        let next = Self::connect(t, &format!("{name} again")).await?;
        Self { id, storage, replicas, ..next }.joined().await
    }

    pub(super) async fn joined(mut self) -> Outcome<Self> {
        self.greet(self.join_message()).await?;
        Ok(self)
    }

    /// Sends a `join`, and returns the `peer` that must be the server's first message.
    pub(super) async fn greet(&mut self, join: Message) -> Outcome<Message> {
        self.send(join);
        let answer = self.find("a peer message", |_| true).await?;
        answer.must_say("type", "peer")?;
        answer.text("senderId")?.clone_into(&mut self.remote);
        Ok(answer)
    }
}

/// What it says.
impl Peer {
    pub(super) fn send(&self, message: Message) {
        self.socket.binary((self.accent)(message));
    }

    pub(super) fn metadata(&self) -> Cbor {
        let storage = self.storage.as_deref().map(|id| ("storageId", id.into()));
        Cbor::map(storage.into_iter().chain([("isEphemeral", Cbor::Bool(self.storage.is_none()))]))
    }

    pub(super) fn join_message(&self) -> Message {
        Message::new("join")
            .with("senderId", &*self.id)
            .with("peerMetadata", self.metadata())
            .with("supportedProtocolVersions", Cbor::list([VERSION]))
    }

    pub(super) fn message(&self, kind: &str) -> Message {
        Message::new(kind).with("senderId", &*self.id).with("targetId", &*self.remote)
    }

    pub(super) fn about(&self, kind: &str, document: &str) -> Message {
        self.message(kind).with("documentId", document)
    }

    pub(super) fn send_sync(&self, document: &str, message: sync::Message) {
        self.send(self.about("sync", document).with("data", message.encode()));
    }

    /// The next message of its session, with `data` that no other has.
    pub(super) fn ephemeral(&mut self, document: &str) -> Message {
        self.count += 1;
        self.about("ephemeral", document)
            .with("sessionId", &*self.session)
            .with("count", Cbor::Integer(self.count))
            .with("data", Cbor::list([new_id()]).encode(MapHeader::Shortest))
    }

    pub(super) fn broadcast(&mut self, document: &str) -> Message {
        let message = self.ephemeral(document);
        self.send(message.clone());
        message
    }

    pub(super) fn replica(&mut self, document: &str) -> &mut Replica {
        self.replicas.entry(document.to_owned()).or_default()
    }

    /// Sends what the sync state calls for: a `request` if it opens a document that we lack.
    pub(super) fn sync(&mut self, document: &str) {
        let replica = self.replica(document);
        let is_asking = replica.state.their_heads.is_none() && replica.heads().is_empty();
        if let Some(message) = replica.generate() {
            let kind = if is_asking { "request" } else { "sync" };
            self.send(self.about(kind, document).with("data", message.encode()));
        }
    }

    /// A Bloom filter may hide the change, and then it is sent only once this peer waits.
    pub(super) fn edit(&mut self, document: &str) -> ChangeHash {
        let change = self.replica(document).edit();
        self.sync(document);
        change
    }
}

/// Ephemeral messages are told apart by their `data`.
pub(super) fn is_copy(message: &Message, of: &Message) -> bool {
    message.is("ephemeral") && message.data().ok() == of.data().ok()
}
