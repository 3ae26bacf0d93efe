//! A reliable stream of frames over NATS messages, which are capped in size and are lost whenever
//! a server fails. It does no I/O.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::NodeId;

/// A quarter of what NATS allows by default.
const PACKET_BYTES: usize = 256 << 10;

/// What may be unconfirmed. NATS cuts off a client that is 64 MiB behind, from all senders together.
const WINDOW_BYTES: usize = 4 << 20;

/// A packet costs this besides its payload.
const HEADER_BYTES: usize = 24;

/// Ticks without progress before all that is unconfirmed is sent again. A quiet receiver confirms
/// at its own next tick.
const PATIENCE: u8 = 3;

/// A packet is its sender, its number (0 if it only confirms), the last one received, and a part of
/// the stream.
pub(super) struct Wire {
    own: NodeId,
    unsent: BytesMut,
    /// The first has the number after `confirmed`.
    unconfirmed: VecDeque<Bytes>,
    unconfirmed_bytes: usize,
    confirmed: u64,
    /// How many of `unconfirmed` are on their way.
    in_flight: usize,
    stalled: u8,
    received: u64,
    /// What has come since we last confirmed anything.
    unanswered: usize,
    must_answer: bool,
    inbound: BytesMut,
}

impl Wire {
    pub(super) fn new(own: NodeId) -> Self {
        let (unsent, unconfirmed, unconfirmed_bytes, confirmed, in_flight, stalled) =
            Default::default();
        let (received, unanswered, must_answer, inbound) = Default::default();
        Self {
            own,
            unsent,
            unconfirmed,
            unconfirmed_bytes,
            confirmed,
            in_flight,
            stalled,
            received,
            unanswered,
            must_answer,
            inbound,
        }
    }

    pub(super) fn sender_of(mut packet: &[u8]) -> Option<NodeId> {
        (packet.len() >= HEADER_BYTES).then(|| packet.get_u64())
    }

    /// Whether it has nothing left to cut into packets, and so should be given the next frame.
    pub(super) fn is_hungry(&self) -> bool {
        self.unsent.is_empty() && self.unconfirmed_bytes < WINDOW_BYTES
    }

    pub(super) fn is_settled(&self) -> bool {
        self.unsent.is_empty() && self.unconfirmed.is_empty()
    }

    pub(super) fn send(&mut self, frame: &[u8]) {
        self.unsent.put_u64(frame.len() as u64);
        self.unsent.put_slice(frame);
    }

    /// Has the receiver confirm at once, by an empty part.
    pub(super) fn urge(&mut self) {
        if self.unsent.is_empty() && self.unconfirmed.back().is_some_and(|last| !last.is_empty()) {
            self.unconfirmed_bytes += HEADER_BYTES;
            self.unconfirmed.push_back(Bytes::new());
        }
    }

    pub(super) fn poll_packet(&mut self) -> Option<Bytes> {
        if self.in_flight == self.unconfirmed.len()
            && !self.unsent.is_empty()
            && self.unconfirmed_bytes < WINDOW_BYTES
        {
            let part = self.unsent.split_to(self.unsent.len().min(PACKET_BYTES)).freeze();
            self.unconfirmed_bytes += HEADER_BYTES + part.len();
            self.unconfirmed.push_back(part);
        }
        let (number, part) = match self.unconfirmed.get(self.in_flight) {
            Some(part) => {
                self.in_flight += 1;
                (self.confirmed + self.in_flight as u64, &part[..])
            }
            None if self.must_answer => (0, &[][..]),
            None => return None,
        };
        (self.unanswered, self.must_answer) = (0, false);
        let header = [self.own, number, self.received].map(u64::to_be_bytes);
        Some([header.as_flattened(), part].concat().into())
    }

    /// The packet has a [sender](Self::sender_of).
    pub(super) fn handle_packet(&mut self, mut packet: &[u8]) {
        let [_, number, confirmed] = [(); 3].map(|()| packet.get_u64());
        while self.confirmed < confirmed
            && let Some(part) = self.unconfirmed.pop_front()
        {
            self.unconfirmed_bytes -= HEADER_BYTES + part.len();
            (self.confirmed, self.in_flight, self.stalled) =
                (self.confirmed + 1, self.in_flight.saturating_sub(1), 0);
        }
        if number == self.received + 1 {
            self.received = number;
            self.inbound.put_slice(packet);
        }
        if number > 0 {
            self.unanswered += HEADER_BYTES + packet.len();
            self.must_answer |= packet.is_empty() || self.unanswered >= WINDOW_BYTES / 4;
        }
    }

    pub(super) fn poll_frame(&mut self) -> Option<Bytes> {
        let (length, rest) = self.inbound.split_first_chunk()?;
        let length =
            usize::try_from(u64::from_be_bytes(*length)).ok().filter(|&it| it <= rest.len())?;
        self.inbound.advance(size_of::<u64>());
        let frame = self.inbound.split_to(length).freeze();
        // The buffer of a whole document is not worth keeping.
        if length > PACKET_BYTES {
            self.inbound = BytesMut::from(&self.inbound[..]);
        }
        Some(frame)
    }

    pub(super) fn handle_tick(&mut self) {
        self.must_answer |= self.unanswered > 0;
        self.stalled = if self.unconfirmed.is_empty() { 0 } else { self.stalled + 1 };
        if self.stalled >= PATIENCE {
            (self.in_flight, self.stalled) = (0, 0);
        }
        if self.unsent.is_empty() {
            self.unsent = BytesMut::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_receiver_that_is_urged_confirms_without_a_tick() {
        let (mut sender, mut receiver) = (Wire::new(1), Wire::new(2));
        sender.send(b"last words");
        receiver.handle_packet(&sender.poll_packet().unwrap());
        assert_eq!(receiver.poll_packet(), None);
        sender.urge();
        receiver.handle_packet(&sender.poll_packet().unwrap());
        sender.handle_packet(&receiver.poll_packet().unwrap());
        assert!(sender.is_settled());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn frames_arrive_whole_once_and_in_order_whatever_is_lost_or_repeated(
            sizes in vec(prop_oneof![9 => 0..100_usize, 1 => PACKET_BYTES - 9..2 * WINDOW_BYTES], 1..12),
            copies in vec(0..3_usize, 0..200),
        ) {
            let sent: Vec<_> = sizes.iter().map(|&size| Bytes::from(vec![size as u8; size])).collect();
            let (mut wires, mut heard) = ([Wire::new(1), Wire::new(2)], [Vec::new(), Vec::new()]);
            let (mut fed, mut copies) = ([0; 2], copies.into_iter());
            for _ in 0..2000 {
                for (from, to) in [(0, 1), (1, 0)] {
                    if wires[from].is_hungry() && let Some(frame) = sent.get(fed[from]) {
                        wires[from].send(frame);
                        fed[from] += 1;
                    }
                    while let Some(packet) = wires[from].poll_packet() {
                        prop_assert!(packet.len() <= HEADER_BYTES + PACKET_BYTES);
                        (0..copies.next().unwrap_or(1)).for_each(|_| wires[to].handle_packet(&packet));
                    }
                    prop_assert!(wires[from].unconfirmed_bytes <= WINDOW_BYTES + HEADER_BYTES + PACKET_BYTES);
                    heard[to].extend(std::iter::from_fn(|| wires[to].poll_frame()));
                    wires[from].handle_tick();
                }
            }
            prop_assert!(heard.iter().all(|heard| *heard == sent));
            prop_assert!(wires.iter_mut().all(|wire| wire.is_settled() && wire.poll_packet().is_none()));
        }
    }
}
