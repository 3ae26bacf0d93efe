//! The server side of a connection.

mod membership;
mod rooms;
#[cfg(test)]
mod tests;
mod updates;

use std::{collections::HashMap, hash::RandomState, time::Instant};

use bytes::Bytes;
use syncmux_bus::{
    Cause, Close, Context, Event, Frame, Limits, Notice, ReceiptId, Refusal, Session,
};

use self::{rooms::Rooms, updates::Owed};
use crate::{
    codec::{AckStatus, Address, MAX_MESSAGE_BYTES, Message, PING, PONG},
    reassembly::Reassembly,
};

/// Joining and leaving are in [`membership`]; what flows in between is in [`updates`].
pub(crate) struct Server {
    rooms: Rooms,
    reassembly: Reassembly,
    /// The batches that the gateway has yet to answer. They outlive their rooms.
    owed: HashMap<ReceiptId, Owed>,
    receipts_used: u64,
    /// Digests credentials, which are too large to keep for every room.
    hasher: RandomState,
}

impl Server {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            rooms: Rooms::default(),
            reassembly: Reassembly::new(limits),
            owed: HashMap::new(),
            receipts_used: 0,
            hasher: RandomState::new(),
        }
    }

    fn handle_message(&mut self, address: &Address, message: Message, cx: &mut Context) {
        match message {
            Message::JoinRequest { credentials, version } => {
                self.join(address, credentials, version, cx);
            }
            Message::Leave => self.leave(address, cx),
            Message::DocUpdate { updates, batch } => self.submit(address, batch, updates, cx),
            Message::FragmentHeader { batch, count, total } => {
                self.begin_fragments(address, batch, (count, total), cx);
            }
            Message::Fragment { batch, index, data } => {
                self.add_fragment(address, batch, (index, &data), cx);
            }
            Message::Ack { status: AckStatus::FragmentTimeout, .. } => self.make_up(address, cx),
            // Stock clients report their own troubles with some of these, and expect no answer.
            Message::Ack { .. }
            | Message::JoinResponseOk { .. }
            | Message::JoinError { .. }
            | Message::RoomError { .. } => {}
        }
    }

    fn refuse_oversized(&mut self, address: &Address, message: &Message, cx: &mut Context) {
        let detail = format_args!("a message may have at most {MAX_MESSAGE_BYTES} bytes");
        match *message {
            Message::JoinRequest { .. } => {
                self.refuse_request(address, Refusal::new(Cause::TooLarge, detail), cx);
            }
            Message::Fragment { batch, .. } if self.reassembly.has_ended(address, batch) => {}
            Message::Fragment { batch, .. } | Message::DocUpdate { batch, .. } => {
                self.abandon(address, batch, AckStatus::PayloadTooLarge, cx);
            }
            _ => cx.close(Close::TOO_LARGE, detail.to_string()),
        }
    }
}

impl Session for Server {
    fn handle_frame(&mut self, frame: Frame, cx: &mut Context) {
        // By content, since a stream has no text frames. No message can be taken for a keepalive.
        let frame = frame.payload();
        match &**frame {
            PING => cx.send(Frame::Text(Bytes::from_static(PONG))),
            PONG => {}
            _ => match Message::decode(frame) {
                Ok((address, message)) if frame.len() > MAX_MESSAGE_BYTES => {
                    self.refuse_oversized(&address, &message, cx);
                }
                Ok((address, message)) => self.handle_message(&address, message, cx),
                // Clients reconnect after this code; after 1008 or 1011 they give up for good.
                Err(error) => cx.close(Close::PROTOCOL_ERROR, format!("bad Loro frame: {error}")),
            },
        }
    }

    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        let Event::Notice(seat, notice) = event else { return };
        match notice {
            Notice::Joined(joined) => self.seated(seat, joined.permission, cx),
            Notice::Synced(synced) => self.synced(seat, synced, cx),
            Notice::Refused(refusal) | Notice::Evicted(refusal) => self.unseated(seat, refusal, cx),
            Notice::Rejected(None, refusal) => self.sync_failed(seat, refusal, cx),
            Notice::Rejected(Some(receipt), refusal) => {
                self.settle(seat, receipt, Some(refusal), cx);
            }
            Notice::Receipt(receipt) => self.settle(seat, receipt, None, cx),
            Notice::Update(update) => self.relay(seat, &update, |update| update, cx),
            Notice::Presence(presence) => self.relay(seat, &presence, |state| &state.data, cx),
            _ => {}
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context) {
        for (address, batch) in self.reassembly.overdue(cx.now) {
            self.abandon(&address, batch, AckStatus::FragmentTimeout, cx);
        }
        while let Some((seat, alarm)) = self.rooms.due(cx.now) {
            self.ring(seat, alarm, cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.rooms.deadline().into_iter().chain(self.reassembly.deadline()).min()
    }
}
