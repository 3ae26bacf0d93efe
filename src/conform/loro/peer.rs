//! Our end of a connection, in the protocol's terms.

use std::{fmt::Display, time::Duration};

use syncmux_bus::Frame;
use tokio::time::Instant;

use super::{
    describe,
    doc::{Doc, edited},
    inbox::Inbox,
    payload::Version,
    wire::{
        BatchId, ELO, FLO, FRAGMENT_BYTES, LOR, Magic, Message, Room, Status, YJS, new_batch_id,
    },
};
use crate::conform::{
    Trial,
    case::{Outcome, Stop, ensure_eq, failed, unsupported},
    socket::{Heard, Socket, ending},
    trial::{Approach, Role},
};

/// How long a receiver waits for a batch's fragments.
pub(super) const REASSEMBLY_SECONDS: u64 = 10;

pub(super) struct Peer {
    name: String,
    pub(super) socket: Socket,
    /// The room that it speaks of. A case may change it, and stays in the others.
    pub(super) room: Room,
    pub(super) inbox: Inbox,
    /// When it plays the server, its answer to every batch.
    pub(super) acks_with: Option<Status>,
    pub(super) last_pong: Option<Frame>,
    token: Vec<u8>,
    has_ended: bool,
}

/// A `JoinResponseOk`.
pub(super) struct Admission {
    pub(super) permission: String,
    pub(super) version: Vec<u8>,
}

impl Peer {
    pub(super) fn new(name: &str, socket: Socket, room: Room) -> Self {
        Self {
            name: name.to_owned(),
            socket,
            room,
            inbox: Inbox::default(),
            acks_with: None,
            last_pong: None,
            token: Vec::new(),
            has_ended: false,
        }
    }

    pub(super) async fn connect(t: &Trial, name: &str, room: &Room) -> Outcome<Self> {
        Self::connect_as(t, name, room, Role::Writer).await
    }

    pub(super) async fn connect_as(
        t: &Trial,
        name: &str,
        room: &Room,
        role: Role,
    ) -> Outcome<Self> {
        let connected = t.try_connect(name, Approach { role, ..t.approach("") }).await?;
        let socket = connected.map_err(|why| match role {
            Role::Impostor => unsupported("the server refuses a bad token before any join"),
            _ => failed(format_args!("a connection (for {name})"), why),
        })?;
        let token = t.token(role)?.unwrap_or_default().into();
        Ok(Self { token, ..Self::new(name, socket, room.clone()) })
    }

    /// A writer that has joined with nothing.
    pub(super) async fn member(t: &Trial, name: &str, room: &Room) -> Outcome<Self> {
        let mut peer = Self::connect(t, name, room).await?;
        peer.join().await?;
        Ok(peer)
    }

    /// The first member of a new room.
    pub(super) async fn founder(t: &Trial, magic: Magic) -> Outcome<Self> {
        Self::member(t, "ann", &Room::new(magic, t.room())).await
    }

    /// Two members of a new room.
    pub(super) async fn pair(t: &Trial, magic: Magic) -> Outcome<(Self, Self)> {
        let ann = Self::founder(t, magic).await?;
        let bob = Self::member(t, "bob", &ann.room).await?;
        Ok((ann, bob))
    }

    /// The first member of a new `%LOR` room, and the document that it has put there.
    pub(super) async fn author(t: &Trial) -> Outcome<(Self, Doc)> {
        let (mut ann, (doc, update)) = (Self::founder(t, LOR).await?, edited());
        ann.publish(&update).await?;
        Ok((ann, doc))
    }

    pub(super) fn send(&self, message: &Message) {
        self.socket.binary(message.encode(&self.room));
    }

    pub(super) fn send_all<'a>(&self, messages: impl IntoIterator<Item = &'a Message>) {
        messages.into_iter().for_each(|message| self.send(message));
    }

    pub(super) fn send_batch(&self, updates: &[&[u8]]) -> BatchId {
        let (updates, batch) = (updates.iter().map(|it| it.to_vec()).collect(), new_batch_id());
        self.send(&Message::DocUpdate { updates, batch });
        batch
    }

    pub(super) fn send_fragments(&self, update: &[u8], size: usize) -> BatchId {
        let batch = new_batch_id();
        self.send_all(&Message::fragments(batch, update, size));
        batch
    }

    /// In fragments if it needs them.
    pub(super) fn send_update(&self, update: &[u8]) -> BatchId {
        match update.len() > FRAGMENT_BYTES {
            true => self.send_fragments(update, FRAGMENT_BYTES),
            false => self.send_batch(&[update]),
        }
    }

    pub(super) fn request(&self, version: &[u8]) {
        self.send(&Message::JoinRequest { payload: self.token.clone(), version: version.into() });
    }

    /// Returns the `JoinResponseOk` or the `JoinError`.
    pub(super) async fn ask(&mut self, version: &[u8]) -> Outcome<Message> {
        self.request(version);
        let answers =
            |it: &_| matches!(it, Message::JoinResponseOk { .. } | Message::JoinError { .. });
        self.wait("an answer to the JoinRequest", |inbox, room| Ok(inbox.take(room, answers))).await
    }

    /// Joins with nothing. No server has to serve any magic but `%LOR`.
    pub(super) async fn join(&mut self) -> Outcome<Admission> {
        let nothing: &[u8] = match self.room.magic {
            LOR | ELO | YJS => &[0],
            FLO => b"VEVE",
            _ => &[],
        };
        self.join_at(nothing).await
    }

    pub(super) async fn join_at(&mut self, version: &[u8]) -> Outcome<Admission> {
        match self.ask(version).await? {
            Message::JoinResponseOk { permission, version, .. } => {
                Ok(Admission { permission, version })
            }
            Message::JoinError { message, .. } if self.room.magic != LOR => {
                let magic = self.room.magic.escape_ascii();
                Err(unsupported(format_args!("the server refuses {magic}: {message:?}")))
            }
            other => Err(self.unexpected("a JoinResponseOk", &other)),
        }
    }

    /// Joins one more room, and speaks of that from now on. Returns the one before.
    pub(super) async fn join_too(&mut self, room: &Room) -> Outcome<Room> {
        let before = std::mem::replace(&mut self.room, room.clone());
        self.join().await?;
        Ok(before)
    }

    pub(super) async fn ack(&mut self, batch: BatchId) -> Outcome<Status> {
        self.ack_after(0, batch).await
    }

    /// The other side may first wait for `seconds`.
    pub(super) async fn ack_after(&mut self, seconds: u64, batch: BatchId) -> Outcome<Status> {
        let expected = format!("an Ack for batch {}", hex::encode(batch));
        self.wait_longer(seconds, expected, |inbox, room| Ok(inbox.take_ack(room, batch))).await
    }

    pub(super) async fn expect_ack(&mut self, batch: BatchId, status: Status) -> Outcome {
        ensure_eq("the Ack's status", status, self.ack(batch).await?)
    }

    pub(super) async fn submit(&mut self, update: &[u8], status: Status) -> Outcome {
        self.expect_ack(self.send_update(update), status).await
    }

    pub(super) async fn publish(&mut self, update: &[u8]) -> Outcome {
        self.submit(update, Status::OK).await
    }

    /// Returns when the server has dealt with all that was sent before, or has closed.
    pub(super) async fn settle(&mut self) -> Outcome {
        let answer = self.ack(self.send_update(&edited().1)).await;
        self.unless_closed(answer).map(drop)
    }

    pub(super) async fn ping(&mut self) -> Outcome {
        let before = self.inbox.pongs;
        self.socket.text("ping");
        self.wait("a pong", |inbox, _| Ok((inbox.pongs > before).then_some(()))).await
    }

    /// Waits until the room's updates hold all of `doc`. Returns the version that they make up.
    pub(super) async fn receive(&mut self, doc: &Doc) -> Outcome<Version> {
        self.receive_into(&Doc::default(), &doc.version()).await
    }

    pub(super) async fn receive_into(&mut self, doc: &Doc, goal: &Version) -> Outcome<Version> {
        let mut imported = 0;
        self.updates_until(format!("updates up to version {:?}", goal.0), |updates| {
            updates[imported..].iter().try_for_each(|update| doc.import(update))?;
            imported = updates.len();
            Ok(Some(doc.version()).filter(|version| version.includes(goal)))
        })
        .await
    }

    /// The same, and they hold nothing else.
    pub(super) async fn receive_only(&mut self, doc: &Doc) -> Outcome {
        ensure_eq("the version of what has arrived", doc.version().0, self.receive(doc).await?.0)
    }

    /// `look` is given all of the room's updates so far.
    pub(super) async fn updates_until<T>(
        &mut self,
        expected: impl Display,
        mut look: impl FnMut(&[Vec<u8>]) -> Outcome<Option<T>>,
    ) -> Outcome<T> {
        let is_error = |it: &_| matches!(it, Message::JoinError { .. } | Message::RoomError { .. });
        self.wait(&expected, |inbox, room| match inbox.take(room, is_error) {
            Some(error) => Err(failed(&expected, describe::message(room, &error))),
            None => look(inbox.updates(room)),
        })
        .await
    }

    pub(super) async fn wait<T>(
        &mut self,
        expected: impl Display,
        look: impl FnMut(&mut Inbox, &Room) -> Outcome<Option<T>>,
    ) -> Outcome<T> {
        self.wait_longer(0, expected, look).await
    }

    /// `None` if the wait has failed because the other side closed.
    pub(super) fn unless_closed<T>(&self, outcome: Outcome<T>) -> Outcome<Option<T>> {
        if self.has_ended { Ok(outcome.ok()) } else { outcome.map(Some) }
    }

    pub(super) fn unexpected(&self, expected: &str, got: &Message) -> Stop {
        failed(format_args!("{expected} (on {})", self.name), describe::message(&self.room, got))
    }

    async fn wait_longer<T>(
        &mut self,
        seconds: u64,
        expected: impl Display,
        mut look: impl FnMut(&mut Inbox, &Room) -> Outcome<Option<T>>,
    ) -> Outcome<T> {
        let time = self.socket.patience + Duration::from_secs(seconds);
        let deadline = Instant::now() + time;
        let got = loop {
            if let Some(found) = look(&mut self.inbox, &self.room)? {
                return Ok(found);
            }
            match self.socket.hear_until(deadline).await {
                Heard::Frame(frame) => self.note(frame)?,
                Heard::Nothing => break format!("nothing like it within {time:?}"),
                Heard::End(close) => {
                    self.has_ended = true;
                    break ending(close.as_ref());
                }
            }
        };
        Err(failed(format_args!("{expected} (on {})", self.name), got))
    }

    fn note(&mut self, frame: Frame) -> Outcome {
        match &**frame.payload() {
            b"ping" => {
                self.inbox.pings += 1;
                self.socket.text("pong");
            }
            b"pong" => {
                self.inbox.pongs += 1;
                self.last_pong = Some(frame);
            }
            _ if matches!(frame, Frame::Text(_)) => {
                return Err(failed("no text but ping and pong", self.socket.describe(&frame)));
            }
            bytes => {
                if let Some(((room, batch), status)) = self.inbox.add(bytes)?.zip(self.acks_with) {
                    self.socket.binary(Message::Ack { batch, status }.encode(&room));
                }
            }
        }
        Ok(())
    }
}

/// A version that the other side has sent.
pub(super) fn version_of(bytes: &[u8]) -> Outcome<Version> {
    Version::decode(bytes)
        .map_err(|why| failed("a version vector", format!("{:?}, where {why}", hex::encode(bytes))))
}
