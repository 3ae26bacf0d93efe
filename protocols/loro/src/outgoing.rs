//! Fits updates into frames: small ones share a message, and a large one is cut into fragments.

use std::{
    mem,
    sync::atomic::{AtomicU64, Ordering},
};

use bytes::Bytes;
use syncmux_bus::Frame;

use crate::codec::{Address, BatchId, MAX_MESSAGE_BYTES, Message, chunk_size};

/// The most payload in one frame. Stock clients cut at the same size.
pub(crate) const PAYLOAD_BYTES: usize = 240 << 10;

const _: () = assert!(PAYLOAD_BYTES + 1024 < MAX_MESSAGE_BYTES, "the envelope must fit");

/// The frames that carry `updates`, in order.
pub(crate) fn frames(address: &Address, updates: &[Bytes]) -> Vec<Frame> {
    messages(updates).iter().map(|message| message.encode(address)).collect()
}

/// The messages that carry `updates`, in order.
pub(crate) fn messages(updates: &[Bytes]) -> Vec<Message> {
    let whole = |updates| Message::DocUpdate { updates, batch: next_batch() };
    let mut messages = Vec::new();
    let (mut gathered, mut size) = (Vec::new(), 0);
    for update in updates {
        if size + chunk_size(update) > PAYLOAD_BYTES && !gathered.is_empty() {
            messages.push(whole(mem::take(&mut gathered)));
            size = 0;
        }
        if update.len() > PAYLOAD_BYTES {
            messages.extend(fragments(update));
        } else {
            gathered.push(update.clone());
            size += chunk_size(update);
        }
    }
    if !gathered.is_empty() {
        messages.push(whole(gathered));
    }
    messages
}

fn fragments(update: &Bytes) -> impl Iterator<Item = Message> {
    let (batch, parts) = (next_batch(), update.chunks(PAYLOAD_BYTES));
    let header =
        Message::FragmentHeader { batch, count: parts.len() as u64, total: update.len() as u64 };
    let part =
        move |(index, part)| Message::Fragment { batch, index, data: update.slice_ref(part) };
    [header].into_iter().chain((0..).zip(parts).map(part))
}

/// Frames are shared between connections, so their ids come from one count for all of them.
fn next_batch() -> BatchId {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    BatchId(NEXT.fetch_add(1, Ordering::Relaxed).to_be_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::codec::{MAX_ROOM_BYTES, Magic};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_frame_fits_and_the_updates_come_out_in_order(
            sizes in vec(prop_oneof![1..99usize, 245_755..245_765usize, 1..600_000usize], 0..6),
        ) {
            let address = Address { magic: Magic::LORO, room: vec![b'r'; MAX_ROOM_BYTES].into() };
            let sent: Vec<Bytes> = (0..).zip(sizes).map(|(n, size)| vec![n; size].into()).collect();
            let (mut received, mut parts, mut open) = (Vec::new(), Vec::new(), None);
            for frame in frames(&address, &sent) {
                prop_assert!(frame.payload().len() <= MAX_MESSAGE_BYTES);
                match Message::decode(frame.payload()).unwrap().1 {
                    Message::DocUpdate { updates, .. } => received.extend(updates),
                    Message::FragmentHeader { batch, count, total } => {
                        open = Some((batch, count, total));
                    }
                    Message::Fragment { batch, index, data } => {
                        prop_assert_eq!(index, parts.len() as u64);
                        parts.push(data);
                        let size = parts.iter().map(|part| part.len() as u64).sum();
                        if open == Some((batch, index + 1, size)) {
                            received.push(mem::take(&mut parts).concat().into());
                        }
                    }
                    other => panic!("{other:?} carries no update"),
                }
            }
            prop_assert!(received == sent);
        }
    }
}
