//! A room and its clients, with no task or clock: nothing happens until a test says so.

use std::{
    collections::VecDeque,
    mem,
    ops::{Index, IndexMut},
    pin::pin,
    sync::{Arc, atomic::Ordering},
};

use bytes::Bytes;
use futures_util::FutureExt;
use syncmux_bus::{Action, Agent, Event, Join, Notice, Refusal, RoomName, Schema, Seat};

use super::client::{self, Client};
use crate::{
    config::{Crdt, Limits},
    connection::{Credit, Outbox},
    room::{Actor, Address, Letter, Request, Room, disk::Disk},
};

/// Far more rounds than any exchange needs.
const MAX_ROUNDS: usize = 50;

pub(super) struct World {
    pub(super) disk: Disk,
    pub(super) room: Room,
    /// The config for the next start.
    pub(super) config: String,
    /// Three of each CRDT, in the order of [`Crdt::ALL`] over and over.
    pub(super) peers: Vec<Peer>,
}

pub(super) struct Peer {
    pub(super) crdt: Crdt,
    pub(super) client: Box<dyn Client>,
    pub(super) agent: Option<Agent>,
    /// Updates on their way to the gateway and from it, which outlive a connection.
    pub(super) up: Vec<Bytes>,
    pub(super) down: Vec<Bytes>,
    /// Every refusal and eviction.
    pub(super) refusals: Vec<Refusal>,
    connection: Option<(Address, Arc<Outbox>)>,
    /// A dialogue's messages keep their order.
    messages: VecDeque<Bytes>,
}

impl World {
    pub(super) fn new(config: &str, seed: u64) -> Self {
        let disk = Disk::default();
        let peers = (0..9).zip(Crdt::ALL.into_iter().cycle()).map(Peer::new).collect();
        Self { room: start(&disk, config, seed << 20, None), disk, config: config.into(), peers }
    }

    /// Loses all that is not on disk, and starts again. What has been sent still arrives.
    pub(super) fn crash(&mut self) {
        self.restart_with(None);
    }

    pub(super) fn restart_with(&mut self, schema: Option<Arc<dyn Schema>>) {
        for peer in 0..self.peers.len() {
            self.listen(peer);
            self[peer].connection = None;
        }
        self.disk.0.lock().waiting.clear();
        let entropy = self.room.router.entropy.load(Ordering::Relaxed);
        self.room = start(&self.disk, &self.config, entropy, schema);
    }

    pub(super) fn join(&mut self, peer: usize) {
        self.leave(peer);
        let outbox = Arc::new(Outbox::new(&Limits::default()));
        let mut join = Join::new(self.room.name.clone());
        (join.document, join.agent) = (Some(self[peer].crdt.kind()), self[peer].agent);
        self[peer].connection = Some((Address::new(Seat(0), Arc::clone(&outbox)), outbox));
        self[peer].messages.clear();
        self.post(peer, Request::Join(Box::new(join)));
        match self[peer].client.dialogue() {
            Some(dialogue) => dialogue.restart(),
            None => {
                let version = self[peer].client.version();
                self.post(peer, Request::Act(Action::Sync(version)));
            }
        }
    }

    pub(super) fn leave(&mut self, peer: usize) {
        self.post(peer, Request::Lost);
        self[peer].connection = None;
    }

    pub(super) fn post(&mut self, peer: usize, request: Request) {
        if let Some((from, outbox)) = &self[peer].connection {
            let credit = Credit::free(outbox);
            self.room.mailbox.post(Letter { from: from.clone(), request, credit });
        }
    }

    pub(super) fn send(&mut self, peer: usize, update: Bytes) {
        self.post(peer, Request::Act(Action::Update(vec![update], None)));
    }

    /// Lets a client go on with its dialogue, and returns whether it had anything to hear or say.
    pub(super) fn talk(&mut self, peer: usize) -> bool {
        let Peer { client, messages, connection: Some(_), .. } = &mut self[peer] else {
            return false;
        };
        let Some(dialogue) = client.dialogue() else { return false };
        let has_heard = messages.pop_front().inspect(|message| dialogue.hear(message)).is_some();
        let Some(message) = dialogue.say() else { return has_heard };
        self.post(peer, Request::Act(Action::Reconcile(message)));
        true
    }

    /// Takes what the room has sent to a client, and returns whether there was anything.
    pub(super) fn listen(&mut self, peer: usize) -> bool {
        let peer = &mut self[peer];
        let events: Vec<_> = peer.connection.iter().flat_map(|(_, outbox)| outbox.take()).collect();
        let has_heard = !events.is_empty();
        for event in events {
            let Event::Notice(_, notice) = event else { panic!("{event:?}") };
            peer.hear(notice);
        }
        has_heard
    }

    /// Lets the room deal with the letters that it has.
    pub(super) fn turn(&mut self) {
        self.run(async |room| {
            room.follow_catalog();
            room.handle(room.mailbox.take()).await;
            room.tend_journal().await;
        });
    }

    /// The room can only ever be waiting for the disk, which then obliges.
    pub(super) fn run<T>(&mut self, work: impl AsyncFnOnce(&mut Room) -> T) -> T {
        let mut work = pin!(work(&mut self.room));
        let poll = |_| {
            let done = work.as_mut().now_or_never();
            if done.is_none() {
                self.disk.finish(Ok(()));
            }
            done
        };
        (0..MAX_ROUNDS).find_map(poll).expect("the room is stuck")
    }

    /// Delivers everything between the room and the clients that are connected, until all is quiet.
    pub(super) fn settle(&mut self) {
        for _ in 0..MAX_ROUNDS {
            let mut is_busy = false;
            for peer in 0..self.peers.len() {
                is_busy |= self.flush(peer);
            }
            self.turn();
            self.disk.finish(Ok(()));
            self.turn();
            for peer in 0..self.peers.len() {
                is_busy |= self.listen(peer);
            }
            if !is_busy {
                return;
            }
        }
        panic!("the traffic never stops");
    }

    /// Lets a client take in and send all that it has, and returns whether there was anything.
    pub(super) fn flush(&mut self, peer: usize) -> bool {
        if !self[peer].is_connected() {
            return false;
        }
        let (up, down) = (mem::take(&mut self[peer].up), mem::take(&mut self[peer].down));
        let is_busy = !up.is_empty() || !down.is_empty();
        down.iter().for_each(|update| self[peer].client.import(update));
        up.into_iter().for_each(|update| self.send(peer, update));
        self.talk(peer) || is_busy
    }

    pub(super) fn compact(&mut self) {
        self.run(async |room| room.compact().await);
    }

    /// What an operator is told of the translation.
    pub(super) fn status(&mut self) -> serde_json::Value {
        let status = self.run(async |room| room.status(Actor::Admin).await).unwrap();
        serde_json::json!(status)["translation"].take()
    }
}

impl Peer {
    fn new((id, crdt): (u64, Crdt)) -> Self {
        let (up, down, refusals, messages) = Default::default();
        let client = client::new(crdt, id + 2);
        Self { crdt, client, agent: None, up, down, refusals, connection: None, messages }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// Puts the client's latest edits on their way.
    pub(super) fn commit(&mut self) {
        let update = self.client.commit();
        self.queue(update);
    }

    fn queue(&mut self, update: Bytes) {
        if !update.is_empty() && self.client.dialogue().is_none() {
            self.up.push(update);
        }
    }

    fn hear(&mut self, notice: Notice) {
        match notice {
            Notice::Joined(joined) => {
                let update = self.client.since(&joined.version);
                self.queue(update);
            }
            Notice::Synced(synced) => self.down.extend(synced.updates),
            Notice::Update(update) => self.down.push(Bytes::clone(&update)),
            Notice::Reconcile(message) => self.messages.push_back(message),
            Notice::Rejected(_, why) => self.refusals.push(why),
            Notice::Refused(why) | Notice::Evicted(why) => {
                self.refusals.push(why);
                self.connection = None;
            }
            _ => {}
        }
    }
}

impl Index<usize> for World {
    type Output = Peer;

    fn index(&self, peer: usize) -> &Peer {
        &self.peers[peer]
    }
}

impl IndexMut<usize> for World {
    fn index_mut(&mut self, peer: usize) -> &mut Peer {
        &mut self.peers[peer]
    }
}

fn start(disk: &Disk, config: &str, entropy: u64, schema: Option<Arc<dyn Schema>>) -> Room {
    let mut router = Arc::clone(&disk.gateway_with(toml::from_str(config).unwrap()).router);
    let own = Arc::get_mut(&mut router).expect("the gateway is gone");
    (own.entropy, own.catalog.schema) = (entropy.into(), schema);
    Room::new(RoomName::new("room").unwrap(), Arc::default(), router)
}
