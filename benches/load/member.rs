//! A client in a room: a link, a replica, and what it has heard but not yet applied.

use std::{mem, time::Instant};

use bytes::Bytes;
use futures_util::{FutureExt, future::try_join_all};
use syncmux_bus::{Action, Notice, ReceiptId, RoomName};

use crate::{
    Result,
    link::Link,
    replica::{Crdt, Replica},
    script::{self, EDIT_BYTES, Edit},
    server::{Kind, Place},
};

pub(crate) struct Member {
    pub(crate) place: Place,
    pub(crate) replica: Replica,
    /// Updates or sync messages that wait for [`Self::catch_up`].
    pub(crate) inbox: Vec<Bytes>,
    /// When the last of them came.
    pub(crate) heard_at: Instant,
    /// One more than the highest stamp that has come.
    pub(crate) edits_heard: usize,
    /// When each of Loro's Acks came.
    pub(crate) acks: Vec<Instant>,
    link: Link,
    updates_sent: usize,
    is_syncing: bool,
}

/// A writer and its readers, who all have the first [appended](script::appended) edit.
pub(crate) struct Room {
    pub(crate) writer: Member,
    pub(crate) readers: Vec<Member>,
}

/// A name that the protocol takes. Automerge needs a document id.
pub(crate) fn room_name(crdt: Crdt, number: usize) -> Result<String> {
    let name = RoomName::new(&format!("room-{number}"))?;
    Ok(crdt.front_end().alias(&name).unwrap_or(name).as_str().into())
}

impl Room {
    pub(crate) async fn open(place: Place, number: usize, readers: usize) -> Result<Self> {
        let name = room_name(place.crdt, number)?;
        let mut writer = Member::create(place, &name).await?;
        let mut readers = try_join_all((0..readers).map(|_| Member::join(place, &name))).await?;
        let first = script::appended(0);
        writer.edit(&first)?;
        writer.settle().await?;
        for reader in &mut readers {
            reader.reach(EDIT_BYTES).await?;
            reader.replica.expect(&first.2)?;
        }
        Ok(Self { writer, readers })
    }
}

impl Member {
    /// Starts a room's document.
    pub(crate) async fn create(place: Place, room: &str) -> Result<Self> {
        Self::open(place, room, Replica::new(place.crdt)?).await
    }

    /// Returns once the server has sent the room's document.
    pub(crate) async fn join(place: Place, room: &str) -> Result<Self> {
        Self::open(place, room, Replica::empty(place.crdt)).await
    }

    /// Joins with a replica. Only Automerge uploads what that holds unasked.
    pub(crate) async fn open(place: Place, room: &str, replica: Replica) -> Result<Self> {
        let mut member = Self {
            link: Link::open(place, room, place.crdt.channel()).await?,
            place,
            replica,
            inbox: Vec::new(),
            heard_at: Instant::now(),
            edits_heard: 0,
            acks: Vec::new(),
            updates_sent: 0,
            is_syncing: false,
        };
        match place.crdt {
            Crdt::Yjs | Crdt::Loro => member.ask(),
            Crdt::Automerge => member.catch_up()?,
        }
        member.await_answers().await?;
        if place.crdt == Crdt::Yjs && place.kind != Kind::Floor {
            // The answer to the server's own step 1.
            member.link.act(Action::Update(Vec::new(), None));
        }
        member.flush().await?;
        Ok(member)
    }

    /// Makes an edit and queues it.
    pub(crate) fn edit(&mut self, edit: &Edit) -> Result {
        let update = self.replica.edit(edit)?;
        self.publish(update);
        Ok(())
    }

    /// Queues an update that the replica has made.
    pub(crate) fn publish(&mut self, update: Bytes) {
        match self.place.crdt {
            Crdt::Yjs => self.link.act(Action::Update(vec![update], None)),
            Crdt::Loro => {
                let receipt = ReceiptId(self.updates_sent as u64);
                self.updates_sent += 1;
                self.link.act(Action::Update(vec![update], Some(receipt)));
            }
            Crdt::Automerge => self.speak(),
        }
    }

    pub(crate) async fn flush(&mut self) -> Result {
        self.link.flush().await
    }

    /// Takes one notice, and leaves the replica alone. Dropping the future loses nothing.
    pub(crate) async fn hear(&mut self) -> Result {
        match self.link.next().await? {
            Notice::Update(update) => self.keep(&update),
            Notice::Reconcile(message) => self.keep(&message),
            Notice::Synced(synced) => {
                self.is_syncing = false;
                synced.updates.iter().for_each(|update| self.keep(update));
            }
            Notice::Receipt(_) => self.acks.push(Instant::now()),
            _ => {}
        }
        Ok(())
    }

    /// Applies the inbox, and queues Automerge's answer.
    pub(crate) fn catch_up(&mut self) -> Result {
        self.replica.import(&mem::take(&mut self.inbox))?;
        self.speak();
        Ok(())
    }

    /// Reads and applies until the text has this length.
    pub(crate) async fn reach(&mut self, length: usize) -> Result {
        self.catch_up()?;
        while self.replica.length() != length {
            self.hear().await?;
            while self.hear().now_or_never().transpose()?.is_some() {}
            self.catch_up()?;
        }
        self.flush().await
    }

    /// Waits until the server has confirmed all that was published.
    pub(crate) async fn settle(&mut self) -> Result {
        // Yjs has no receipts, but a server answers in order.
        if self.place.crdt == Crdt::Yjs {
            self.ask();
        }
        self.await_answers().await
    }

    /// Waits for the receipts and answers that are owed.
    pub(crate) async fn await_answers(&mut self) -> Result {
        while self.is_syncing || self.acks.len() < self.updates_sent {
            self.hear().await?;
        }
        if self.place.crdt == Crdt::Automerge {
            self.catch_up()?;
            while !self.replica.is_in_step() {
                self.hear().await?;
                self.catch_up()?;
            }
        }
        self.flush().await
    }

    /// Stays in the room and answers pings, until the connection fails.
    pub(crate) async fn stay(self) -> Result {
        let mut link = self.link;
        drop(self.replica);
        loop {
            link.next().await?;
        }
    }

    fn ask(&mut self) {
        // The floor would pass the question on, and nobody would answer.
        if self.place.kind != Kind::Floor {
            self.is_syncing = true;
            self.link.act(Action::Sync(self.replica.version()));
        }
    }

    fn speak(&mut self) {
        if let Some(message) = self.replica.speak() {
            self.link.act(Action::Reconcile(message));
        }
    }

    fn keep(&mut self, payload: &[u8]) {
        self.heard_at = Instant::now();
        self.edits_heard =
            script::stamps(payload).map(|it| it + 1).fold(self.edits_heard, Ord::max);
        // A slice would hold on to the socket's buffer, and cost it a new one for each read.
        self.inbox.push(Bytes::copy_from_slice(payload));
    }
}
