//! The library's own sync on one side, and the replica on the other.

use std::collections::VecDeque;

use automerge::sync::{BloomFilter, Message, State, SyncDoc};
use proptest::{prelude::*, test_runner::RngSeed};
use syncmux_bus::Permission::{Read, Write};

use super::{
    dialogue::{MAX_PUSH_BYTES, MAX_REPEATS},
    fixtures::*,
    *,
};

struct Room {
    replica: Box<dyn Replica>,
    clients: Vec<Client>,
}

struct Client {
    doc: automerge::AutoCommit,
    state: State,
    permission: Permission,
    outbox: VecDeque<Bytes>,
    inbox: VecDeque<Bytes>,
    told_missing: usize,
}

impl Client {
    fn speak(&mut self) {
        let message = self.doc.sync().generate_sync_message(&mut self.state);
        self.outbox.extend(message.map(|message| message.encode().into()));
    }

    fn listen(&mut self) {
        if let Some(message) = self.inbox.pop_front() {
            let message = Message::decode(&message).unwrap();
            self.doc.sync().receive_sync_message(&mut self.state, message).unwrap();
            self.speak();
        }
    }

    fn type_in(&mut self, typed: &str) {
        type_in(&mut self.doc, typed);
        self.speak();
    }
}

impl Room {
    fn new() -> Self {
        Self { replica: blank(), clients: Vec::new() }
    }

    /// A creator and the clients that have fetched its document.
    fn synced(others: &[Permission]) -> Self {
        let mut room = Self::new();
        room.join(seed(), Write);
        for (actor, &permission) in (2..).zip(others) {
            room.join(writer(actor), permission);
        }
        room.settle();
        room
    }

    fn join(&mut self, doc: automerge::AutoCommit, permission: Permission) {
        let (state, outbox, inbox) = Default::default();
        let mut client = Client { doc, state, permission, outbox, inbox, told_missing: 0 };
        client.speak();
        self.clients.push(client);
    }

    /// Handles, as one batch, all that these clients have said.
    fn serve(&mut self, speakers: impl IntoIterator<Item = usize>) {
        let (mut batch, mut updates) = (Vec::new(), Vec::new());
        for index in speakers {
            let Client { outbox, permission, .. } = &mut self.clients[index];
            for message in outbox.drain(..) {
                let carried = self.replica.reconciler().unwrap().updates_in(&message).unwrap();
                updates.extend(carried.into_iter().filter(|_| *permission == Write));
                batch.push((MemberId(index as u64), *permission, message));
            }
        }
        self.replica.import(&updates).unwrap();
        let reconciler = self.replica.reconciler().unwrap();
        for (member, permission, message) in batch {
            reconciler.hear(member, permission, &message).unwrap();
        }
        for (member, reply) in reconciler.poll() {
            let client = &mut self.clients[member.0 as usize];
            match reply {
                Reply::Message(message) => client.inbox.push_back(message),
                Reply::Missing => client.told_missing += 1,
            }
        }
    }

    /// Runs until all is quiet, and returns how many messages the replica sent.
    fn settle(&mut self) -> usize {
        let mut sent = 0;
        for _ in 0..20 {
            self.serve(0..self.clients.len());
            if self.clients.iter().all(|client| client.inbox.is_empty()) {
                return sent;
            }
            for client in &mut self.clients {
                sent += client.inbox.len();
                (0..client.inbox.len()).for_each(|_| client.listen());
            }
        }
        panic!("the dialogue does not end");
    }

    fn rebuild(&mut self) {
        self.replica = open(&self.replica.snapshot().unwrap(), Limits::default()).unwrap();
        for (member, client) in (0..).zip(&self.clients) {
            self.replica.reconciler().unwrap().resume(MemberId(member), client.permission);
        }
    }

    #[track_caller]
    fn assert_texts(&mut self, expected: &[&str]) {
        self.settle();
        assert_eq!(self.clients.iter().map(|it| text(&it.doc)).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn members_that_keep_up_leave_the_backlog_alone() {
    let mut room = Room::synced(&[Write, Read]);
    let mut typed = 0;
    for _ in 0..20 {
        for client in &mut room.clients[..2] {
            typed += type_in(&mut client.doc, "x").len();
            client.speak();
        }
        room.settle();
    }
    assert_eq!(text(&room.clients[2].doc).len(), 43);

    // The estimate counts the backlog, which a newcomer empties.
    let estimate = |room: &Room| room.replica.memory(Intake { stored: 0, updates: 0, bytes: 0 });
    let with_backlog = estimate(&room);
    room.join(writer(9), Read);
    room.settle();
    assert_eq!(text(&room.clients[3].doc).len(), 43);
    assert!(with_backlog - estimate(&room) >= typed);
}

#[test]
fn a_keystroke_costs_one_shared_push_and_one_receipt() {
    let mut room = Room::synced(&[Write, Read]);
    room.clients[0].type_in("d");
    room.serve([0]);
    let receipt = Message::decode(&room.clients[0].inbox[0]).unwrap();
    assert_eq!((receipt.heads, receipt.changes.len()), (room.clients[0].doc.get_heads(), 0));
    assert_eq!(room.clients[1].inbox[0].as_ptr(), room.clients[2].inbox[0].as_ptr());
    assert_eq!(room.settle(), 3);
    room.assert_texts(&["abcd"; 3]);
}

#[test]
fn a_joiner_that_has_not_answered_gets_pushes_and_not_the_document_again() {
    let mut room = Room::synced(&[]);
    room.join(writer(2), Write);
    room.serve([1]);
    let typed = type_in(&mut room.clients[0].doc, "d");
    room.replica.import(std::slice::from_ref(&typed)).unwrap();
    room.serve([]);
    let push = Message::decode(&room.clients[1].inbox[1]).unwrap();
    assert_eq!(push.changes, typed.to_vec().into());
    room.assert_texts(&["abcd"; 2]);
}

#[test]
fn a_change_too_large_to_push_is_synced() {
    let mut room = Room::synced(&[Write]);
    let long = "x".repeat(MAX_PUSH_BYTES);
    room.clients[0].type_in(&long);
    room.assert_texts(&[&*format!("abc{long}"); 2]);
}

#[test]
fn an_author_hears_the_heads_even_for_changes_that_were_known() {
    let mut room = Room::synced(&[]);
    let typed = type_in(&mut room.clients[0].doc, "d");
    room.replica.import(&[typed]).unwrap();
    room.serve([]);
    room.clients[0].inbox.clear();
    room.clients[0].speak();
    room.serve([0]);
    let receipt = Message::decode(&room.clients[0].inbox[0]).unwrap();
    assert_eq!(receipt.heads, room.clients[0].doc.get_heads());
}

#[test]
fn a_member_that_missed_a_push_catches_up() {
    let mut room = Room::synced(&[Write]);
    room.clients[0].type_in("d");
    room.serve([0]);
    room.clients[1].inbox.clear();
    room.clients[0].type_in("e");
    room.assert_texts(&["abcde"; 2]);
}

#[test]
fn a_member_that_reopens_an_older_copy_catches_up() {
    for has_acknowledged in [false, true] {
        let mut room = Room::synced(&[Write]);
        let (doc, state) = (room.clients[1].doc.clone(), room.clients[1].state.encode());
        room.clients[0].type_in("d");
        room.serve([0]);
        if has_acknowledged {
            room.settle();
        }
        let client = &mut room.clients[1];
        client.inbox.clear();
        (client.doc, client.state) = (doc, State::decode(&state).unwrap());
        client.speak();
        room.assert_texts(&["abcd"; 2]);
    }
}

#[test]
fn a_member_that_drops_the_document_and_asks_again_gets_it() {
    let mut room = Room::synced(&[Write]);
    (room.clients[1].doc, room.clients[1].state) = (writer(2), State::new());
    room.clients[1].speak();
    room.assert_texts(&["abc"; 2]);
}

#[test]
fn a_change_hidden_by_a_false_positive_is_asked_for() {
    let mut room = Room::synced(&[]);
    let client = &mut room.clients[0];
    type_in(&mut client.doc, "d");
    client.state.their_have.as_mut().unwrap()[0].bloom =
        BloomFilter::from_hashes(client.doc.get_heads().iter());
    let hidden = client.doc.get_heads();
    let child = type_in(&mut client.doc, "e");
    room.replica.import(&[child]).unwrap();
    let mut message = client.doc.sync().generate_sync_message(&mut client.state.clone()).unwrap();
    message.changes = Vec::<Vec<u8>>::new().into();
    client.outbox.push_back(message.encode().into());
    room.serve([0]);
    assert_eq!(Message::decode(&room.clients[0].inbox[0]).unwrap().need, hidden);
    room.settle();
    assert_eq!(room.replica.version(), version(&mut room.clients[0].doc));
}

#[test]
fn a_reader_follows_but_its_edits_go_nowhere() {
    let mut room = Room::synced(&[Read]);
    assert!(room.clients[1].state.is_peer_read_only());
    // A client that predates the flag sends its changes all the same.
    room.clients[1].state.peer_read_only = false;
    room.clients[1].type_in("!");
    room.assert_texts(&["abc", "abc!"]);
    room.clients[0].type_in("d");
    room.assert_texts(&["abcd", "abc!d"]);

    room.clients[1].permission = Write;
    room.clients[1].type_in("?");
    room.assert_texts(&["abc!d?"; 2]);
}

#[test]
fn replies_that_make_no_progress_end() {
    let mut room = Room::new();
    room.join(writer(2), Write);
    let mut claim = Message::decode(&room.clients[0].outbox.pop_front().unwrap()).unwrap();
    claim.heads = vec![ChangeHash([7; 32])];
    for _ in 0..10 {
        room.clients[0].outbox.push_back(claim.clone().encode().into());
        room.serve([0]);
    }
    assert_eq!(room.clients[0].inbox.len(), usize::from(MAX_REPEATS));
    room.join(writer(3), Write);
    room.serve([1]);
    assert_eq!(room.clients[1].told_missing, 1);
}

#[test]
fn a_missing_document_is_reported_once_and_pushed_when_it_appears() {
    let mut room = Room::new();
    room.join(writer(2), Write);
    assert_eq!(room.settle(), 0);
    room.join(seed(), Read);
    room.settle();
    room.join(seed(), Write);
    room.assert_texts(&["abc"; 3]);
    assert_eq!(room.clients.iter().map(|it| it.told_missing).collect::<Vec<_>>(), [1, 0, 0]);
}

#[test]
fn a_requester_waits_for_a_creator_unless_it_leaves() {
    for leaves in [false, true] {
        let mut room = Room::new();
        room.join(seed(), Write);
        room.serve([0]);
        room.join(writer(2), Write);
        room.serve([1]);
        assert_eq!(room.clients[1].told_missing, 0);
        if leaves {
            room.replica.reconciler().unwrap().forget(MemberId(0));
            room.serve([]);
        } else {
            room.assert_texts(&["abc"; 2]);
        }
        assert_eq!(room.clients[1].told_missing, usize::from(leaves));
    }
}

#[test]
fn a_rebuilt_replica_gets_again_what_its_forerunner_lost() {
    let mut room = Room::synced(&[Write, Read]);
    room.clients[0].type_in("d");
    room.clients[0].outbox.clear();
    room.rebuild();
    room.assert_texts(&["abcd"; 3]);
    room.clients[1].type_in("e");
    room.assert_texts(&["abcde"; 3]);
}

#[test]
fn members_converge_whatever_the_timing() {
    for run in 0..300 {
        let (dice, mut room) = (&mut Dice::new(run), Room::synced(&[Write, Write, Read]));
        for _ in 0..80 {
            let index = dice.below(4);
            let client = &mut room.clients[index];
            match dice.below(30) {
                0 => room.rebuild(),
                1 => {
                    (client.inbox, client.outbox) = Default::default();
                    client.state = State::decode(&client.state.encode()).unwrap();
                    client.speak();
                    room.replica.reconciler().unwrap().forget(MemberId(index as u64));
                }
                2..10 if client.permission == Write => {
                    edit(&mut client.doc, dice);
                    client.speak();
                }
                2..20 => client.listen(),
                _ => room.serve([index, dice.below(4)]),
            }
        }
        room.settle();
        for client in &mut room.clients {
            assert_eq!(version(&mut client.doc), room.replica.version(), "run {run}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_message_leaves_the_other_members_well(damage: [(prop::sample::Index, u8); 2]) {
        let mut room = Room::synced(&[Write]);
        room.clients[1].type_in("d");
        let mut message = room.clients[1].outbox[0].to_vec();
        for (place, byte) in damage {
            *place.get_mut(&mut message) = byte;
        }
        room.clients.pop();
        let reconciler = room.replica.reconciler().unwrap();
        let is_readable = reconciler.updates_in(&message.clone().into()).is_ok();
        prop_assert_eq!(reconciler.hear(MemberId(1), Write, &message.into()).is_ok(), is_readable);
        reconciler.poll();
        reconciler.forget(MemberId(1));
        room.join(writer(3), Write);
        room.clients[0].type_in("e");
        room.assert_texts(&["abce"; 2]);
    }
}
