//! Batches from the peer, each with exactly one `Ack`, and updates for the peer.

use std::{collections::hash_map::Entry, mem, slice};

use bytes::Bytes;
use syncmux_bus::{Action, Context, Presence, ReceiptId, Refusal, Seat, Shared};

use super::{Server, rooms::Phase};
use crate::{
    codec::{AckStatus, Address, BatchId, Message},
    lane::Lane,
    outgoing,
};

/// An `Ack` that waits for the gateway.
pub(super) struct Owed {
    address: Address,
    batch: BatchId,
    /// How many of the batch's actions have had no answer.
    actions: usize,
    /// The first refusal among the answers so far.
    refusal: Option<Refusal>,
}

impl Server {
    pub(super) fn submit(
        &mut self,
        address: &Address,
        batch: BatchId,
        updates: Vec<Bytes>,
        cx: &mut Context,
    ) {
        let Some((seat, room)) = self.rooms.find(address).filter(|(_, r)| r.phase != Phase::Out)
        else {
            return ack(address, batch, AckStatus::PermissionDenied, cx);
        };
        if updates.is_empty() {
            return ack(address, batch, AckStatus::Ok, cx);
        }
        let receipt = ReceiptId(self.receipts_used);
        self.receipts_used += 1;
        let mut owed = Owed { address: room.address.clone(), batch, actions: 1, refusal: None };
        match room.lane {
            Lane::Document(_) => cx.act(seat, Action::Update(updates, Some(receipt))),
            Lane::Presence(_) => {
                owed.actions = updates.len();
                for update in updates {
                    cx.act(seat, Action::Presence(Presence::new(update), Some(receipt)));
                }
            }
        }
        self.owed.insert(receipt, owed);
    }

    pub(super) fn settle(
        &mut self,
        seat: Seat,
        receipt: ReceiptId,
        refusal: Option<Refusal>,
        cx: &mut Context,
    ) {
        let Entry::Occupied(mut entry) = self.owed.entry(receipt) else { return };
        let owed = entry.get_mut();
        owed.refusal = owed.refusal.take().or(refusal);
        owed.actions -= 1;
        if owed.actions > 0 {
            return;
        }
        let Owed { address, batch, refusal, .. } = entry.remove();
        let Some(refusal) = refusal else { return ack(&address, batch, AckStatus::Ok, cx) };
        ack(&address, batch, (&refusal.cause).into(), cx);
        if refusal.is_passing() {
            self.lost(seat, refusal.detail, cx);
        }
    }

    pub(super) fn begin_fragments(
        &mut self,
        address: &Address,
        batch: BatchId,
        count_and_total: (u64, u64),
        cx: &mut Context,
    ) {
        let begun = match self.rooms.find(address) {
            Some((_, room)) if room.phase != Phase::Out => {
                self.reassembly.begin(address, batch, count_and_total, cx.now)
            }
            _ => Err(AckStatus::PermissionDenied),
        };
        if let Err(status) = begun {
            self.abandon(address, batch, status, cx);
        }
    }

    pub(super) fn add_fragment(
        &mut self,
        address: &Address,
        batch: BatchId,
        part: (u64, &[u8]),
        cx: &mut Context,
    ) {
        if self.reassembly.has_ended(address, batch) {
            return;
        }
        match self.reassembly.add(address, batch, part, cx.now) {
            Ok(Some(update)) => self.submit(address, batch, vec![update], cx),
            Ok(None) => {}
            Err(status) => self.abandon(address, batch, status, cx),
        }
    }

    /// Refuses a batch that never reached the gateway.
    pub(super) fn abandon(
        &mut self,
        address: &Address,
        batch: BatchId,
        status: AckStatus,
        cx: &mut Context,
    ) {
        self.reassembly.end(address, batch);
        ack(address, batch, status, cx);
        if status.is_passing()
            && let Some((seat, _)) = self.rooms.find(address)
        {
            let cause = match status {
                AckStatus::RateLimited => {
                    "unfinished updates pass limits.fragmented_updates or limits.update_size"
                }
                _ => "a fragmented update could not be received",
            };
            self.lost(seat, cause.to_owned(), cx);
        }
    }

    /// The peer has given up on fragments of ours. A backfill comes in smaller pieces.
    pub(super) fn make_up(&mut self, address: &Address, cx: &Context) {
        if let Some((seat, room)) = self.rooms.find(address)
            && mem::take(&mut room.sent_fragments)
        {
            self.lost(seat, "a fragmented update did not arrive in time".to_owned(), cx);
        }
    }

    pub(super) fn relay<T>(
        &mut self,
        seat: Seat,
        shared: &Shared<T>,
        data: impl Fn(&T) -> &Bytes,
        cx: &mut Context,
    ) {
        // Until the first backfill there is nothing to do: it covers what comes before it.
        let Some(room) = self.rooms.at(seat).filter(|room| matches!(room.phase, Phase::Member(_)))
        else {
            return;
        };
        // A payload belongs to one room and is of one kind, so all members address it alike.
        let encode = |payload: &T| outgoing::frames(&room.address, slice::from_ref(data(payload)));
        let frames = shared.frames("loro", encode);
        room.sent_fragments |= frames.len() > 1;
        cx.frames.extend(frames.iter().cloned());
    }

    /// A batch was lost for a passing reason. Presence heals by itself; a document does not.
    fn lost(&mut self, seat: Seat, reason: String, cx: &Context) {
        if let Some(room) = self.rooms.at(seat)
            && matches!(room.lane, Lane::Document(_))
            && room.phase != Phase::Out
        {
            self.plan_rejoin(seat, reason, cx);
        }
    }
}

fn ack(address: &Address, batch: BatchId, status: AckStatus, cx: &mut Context) {
    cx.send(Message::Ack { batch, status }.encode(address));
}
