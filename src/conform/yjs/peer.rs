//! One end of a y-websocket connection. The protocol is symmetric, so it plays either side.

use std::{collections::BTreeMap, fmt::Display, time::Duration};

use syncmux_bus::Frame;
use tokio::time::Instant;

use super::{
    replica::{Replica, new_id},
    update::Update,
    wire::{Entry, Message, StateVector},
};
use crate::conform::{
    Trial,
    case::{Outcome, ensure_eq, failed},
    socket::{Heard, Socket},
};

/// A state expires after 30 s, and that must not be taken for its removal.
const BEFORE_EXPIRY: Duration = Duration::from_secs(20);

/// It reads only while a case waits on it. Then it applies what comes, and answers step 1.
pub(super) struct Peer {
    pub(super) socket: Socket,
    pub(super) replica: Replica,
    /// Whether updates go into the replica. Yrs cannot read all that Yjs writes, such as XML hooks.
    pub(super) applies: bool,
    /// All that has come, oldest first.
    pub(super) heard: Vec<Message>,
    /// The newest entry of each client, by the rule that real clients follow.
    pub(super) awareness: BTreeMap<u64, Entry>,
}

impl Peer {
    pub(super) fn new(socket: Socket, replica: Replica) -> Self {
        Self { socket, replica, applies: true, heard: Vec::new(), awareness: BTreeMap::new() }
    }

    /// Connects, and sends nothing.
    pub(super) async fn connect(t: &Trial, name: &str, room: &str) -> Outcome<Self> {
        Ok(Self::new(t.connect(name, room).await?, Replica::new()))
    }

    pub(super) async fn join(t: &Trial, name: &str, room: &str) -> Outcome<Self> {
        Self::join_with(t, name, room, Replica::new()).await
    }

    pub(super) async fn join_with(
        t: &Trial,
        name: &str,
        room: &str,
        replica: Replica,
    ) -> Outcome<Self> {
        let mut peer = Self::new(t.connect(name, room).await?, replica);
        peer.sync().await?;
        Ok(peer)
    }

    /// A new room, with Ann and Bob in it.
    pub(super) async fn pair(t: &Trial) -> Outcome<(String, Self, Self)> {
        let room = t.room();
        let (ann, bob) = (Self::join(t, "ann", &room).await?, Self::join(t, "bob", &room).await?);
        Ok((room, ann, bob))
    }

    /// The same, once Ann has written `text` and Bob has seen it.
    pub(super) async fn pair_with(t: &Trial, text: &str) -> Outcome<(String, Self, Self)> {
        let (room, ann, mut bob) = Self::pair(t).await?;
        ann.write(text);
        bob.sees(text).await?;
        Ok((room, ann, bob))
    }

    pub(super) fn send(&self, message: Message) {
        self.socket.binary(message.encode());
    }

    /// Sends an update that its own replica does not get.
    pub(super) fn push(&self, update: Vec<u8>) {
        self.send(Message::Update(update));
    }

    pub(super) fn write(&self, text: &str) {
        self.push(self.replica.append(text));
    }

    pub(super) fn announce(&self, entry: Entry) {
        self.send(Message::Awareness(vec![entry]));
    }

    /// Announces a state under its own id, and waits until `witness` has it.
    pub(super) async fn appear(&self, clock: u64, witness: &mut Self) -> Outcome<Entry> {
        self.show(Entry::present(self.replica.id, clock), witness).await
    }

    pub(super) async fn show(&self, entry: Entry, witness: &mut Self) -> Outcome<Entry> {
        self.announce(entry.clone());
        witness.knows(&entry).await.map(|()| entry)
    }

    /// Returns once `witness` has all the awareness that this peer has caused so far.
    pub(super) async fn mark(&self, witness: &mut Self) -> Outcome {
        self.show(Entry::present(new_id(), 1), witness).await.map(drop)
    }

    /// Sends step 1 with its own state vector, and returns the update in the answer.
    pub(super) async fn sync(&mut self) -> Outcome<Update> {
        self.ask(self.replica.vector()).await
    }

    pub(super) async fn ask(&mut self, vector: StateVector) -> Outcome<Update> {
        self.send(Message::Step1(vector));
        let step_2 = |message: &Message| match message {
            Message::Step2(update) => Update::decode(update).ok(),
            _ => None,
        };
        self.next("a sync step 2", step_2).await
    }

    /// The state vector in the other side's first step 1, which has then been answered.
    pub(super) async fn asked(&mut self) -> Outcome<StateVector> {
        let step_1 = |message: &Message| match message {
            Message::Step1(vector) => Some(vector.clone()),
            _ => None,
        };
        match self.heard.iter().find_map(step_1) {
            Some(vector) => Ok(vector),
            None => self.next("a sync step 1", step_1).await,
        }
    }

    pub(super) async fn sees(&mut self, text: &str) -> Outcome {
        let expected = format!("updates that make the text {text:?}");
        self.until(expected, |peer| peer.replica.text() == text).await
    }

    pub(super) fn has(&self, text: &str) -> Outcome {
        ensure_eq("the text", text, &self.replica.text())
    }

    pub(super) async fn knows(&mut self, entry: &Entry) -> Outcome {
        let Entry { client, clock, state } = entry;
        let expected = format!("the state {state} of client {client} at clock {clock}");
        self.until(expected, |peer| peer.awareness.get(client) == Some(entry)).await
    }

    pub(super) async fn misses(&mut self, client: u64) -> Outcome {
        let expected = format!("a null state for client {client}");
        self.until_within(self.socket.patience.min(BEFORE_EXPIRY), expected, |peer| {
            !peer.shows(client)
        })
        .await
    }

    pub(super) fn shows(&self, client: u64) -> bool {
        self.awareness.get(&client).is_some_and(|entry| !entry.state.is_null())
    }

    /// Whether an update has come, in step 2 or by itself, with blocks of `client`.
    pub(super) fn has_heard_from(&self, client: u64) -> bool {
        self.heard.iter().any(|message| match message {
            Message::Step2(update) | Message::Update(update) => {
                Update::decode(update).is_ok_and(|update| update.ends().contains_key(&client))
            }
            _ => false,
        })
    }

    /// Every awareness entry that has come, stale ones too.
    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.heard.iter().flat_map(|message| match message {
            Message::Awareness(entries) => &entries[..],
            _ => &[],
        })
    }

    pub(super) async fn until(
        &mut self,
        expected: impl Display,
        holds: impl Fn(&Self) -> bool,
    ) -> Outcome {
        self.until_within(self.socket.patience, expected, holds).await
    }

    pub(super) async fn until_within(
        &mut self,
        time: Duration,
        expected: impl Display,
        holds: impl Fn(&Self) -> bool,
    ) -> Outcome {
        let deadline = Instant::now() + time;
        while !holds(self) {
            // Whole milliseconds read better in a failure.
            let left = Duration::from_millis((deadline - Instant::now()).as_millis() as u64 + 1);
            let frame = self.socket.find_within(left, &expected, |it| Ok(Some(it))).await?;
            self.take(&frame)?;
        }
        Ok(())
    }

    /// Reads until `holds`, the connection ends or the time is up, and says whether it holds.
    pub(super) async fn watch(
        &mut self,
        time: Duration,
        holds: impl Fn(&Self) -> bool,
    ) -> Outcome<bool> {
        let deadline = Instant::now() + time;
        while !holds(self) {
            let Heard::Frame(frame) = self.socket.hear_until(deadline).await else {
                return Ok(false);
            };
            self.take(&frame)?;
        }
        Ok(true)
    }

    pub(super) async fn leave(self) -> Replica {
        self.socket.close(1000, "").await;
        self.replica
    }

    async fn next<T>(
        &mut self,
        expected: &str,
        pick: impl Fn(&Message) -> Option<T>,
    ) -> Outcome<T> {
        let start = self.heard.len();
        let found = |peer: &Self| peer.heard[start..].last().and_then(&pick);
        self.until(expected, |peer| found(peer).is_some()).await?;
        Ok(found(self).expect("it was waited for"))
    }

    fn take(&mut self, frame: &Frame) -> Outcome {
        let unreadable = |why| failed("one well-formed message in each frame", why);
        let message = Message::decode(frame).map_err(unreadable)?;
        match &message {
            Message::Step1(vector) => self.send(Message::Step2(self.replica.since(vector))),
            Message::Step2(update) | Message::Update(update) => {
                // First by the reader that trusts no length.
                Update::decode(update).map_err(unreadable)?;
                if self.applies {
                    self.replica.apply(update)?;
                }
            }
            Message::Awareness(entries) => {
                for entry in entries {
                    let clock = self.awareness.get(&entry.client).map_or(0, |known| known.clock);
                    if entry.clock > clock || (entry.clock == clock && entry.state.is_null()) {
                        self.awareness.insert(entry.client, entry.clone());
                    }
                }
            }
            Message::Denied(_) | Message::Query | Message::Other(..) => {}
        }
        self.heard.push(message);
        Ok(())
    }
}
