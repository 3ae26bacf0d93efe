//! What nodes say to each other, in CBOR. All nodes of a cluster must run the same release.

use std::{sync::Arc, time::SystemTime};

use serde::{Deserialize, Serialize};
use syncmux_bus::{Close, Notice, RoomName};

use super::NodeId;
use crate::{
    connection::{Delivery, size_of_notice},
    room::{Introduction, Request},
};

/// A proxy's dealings with one host. Its node never uses the number again.
pub(super) type VisitId = u64;

/// A seat, by its node's own number for it.
pub(super) type SeatId = u64;

/// For one node, in order and without loss.
#[derive(Serialize, Deserialize)]
pub(super) enum Item {
    /// A room that nobody is in is given up to a node that `has_members`.
    Open {
        visit: VisitId,
        room: RoomName,
        has_members: bool,
    },
    /// The first from each seat says who it is.
    Letter {
        visit: VisitId,
        seat: SeatId,
        number: u64,
        from: Option<Box<Introduction>>,
        request: Request,
        bytes: usize,
    },
    Close(VisitId),
    Answer(VisitId, Answer),
}

/// From a host.
#[derive(Serialize, Deserialize)]
pub(super) enum Answer {
    Opened,
    /// It is not the host, or is no more. A letter that is not `Done` has had no effect. These are
    /// the nodes that had members there.
    Moved(Vec<NodeId>),
    /// The node is dead, or has lost the room without a chance to finish.
    Cut,
    /// The letter with this number has been dealt with.
    Done(u64),
    Notice(Vec<SeatId>, Notice, Delivery),
    /// The seat's connection is to be closed.
    Hang(SeatId, Close),
}

/// For all nodes. It may be lost.
#[derive(Serialize, Deserialize)]
pub(super) enum Bulletin {
    /// With the sender's count of them.
    Heartbeat(u64),
    Dead(NodeId),
    /// A protocol, a name, and when it was claimed.
    Identified(String, String, SystemTime),
}

impl Item {
    pub(super) fn size(&self) -> usize {
        const ITEM_BYTES: usize = 64;
        ITEM_BYTES
            + match self {
                Self::Letter { bytes, .. } => *bytes,
                Self::Answer(_, Answer::Notice(_, notice, _)) => size_of_notice(notice),
                _ => 0,
            }
    }

    /// Adds the seats of `next`, if it is the same payload for them. So an edit crosses once.
    pub(super) fn absorb(&mut self, next: &Self) -> bool {
        let (
            Self::Answer(visit, Answer::Notice(seats, notice, delivery)),
            Self::Answer(other, Answer::Notice(more, again, how)),
        ) = (self, next)
        else {
            return false;
        };
        let is_same = (*visit, *delivery) == (*other, *how)
            && match (&*notice, again) {
                (Notice::Update(a), Notice::Update(b)) => a.is(b),
                (Notice::Presence(a), Notice::Presence(b)) => a.is(b),
                (Notice::Broadcast(a), Notice::Broadcast(b)) => a.is(b),
                (Notice::Arrived(a), Notice::Arrived(b)) => Arc::ptr_eq(a, b),
                _ => false,
            };
        seats.extend(more.iter().filter(|_| is_same));
        is_same
    }
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("it can be written to memory");
    bytes
}

pub(super) fn decode<T: for<'a> Deserialize<'a>>(bytes: &[u8]) -> Result<T, String> {
    /// A JSON Patch or an event for a list, at several levels for each of its own.
    const DEPTH: usize = 2048;
    ciborium::de::from_reader_with_recursion_limit(bytes, DEPTH).map_err(|error| error.to_string())
}
