//! Keepalives, and frames that are no message.

use syncmux_bus::Frame;

use super::{
    doc::edited,
    peer::Peer,
    wire::{APP_ERROR, LOR, Message, Room, new_batch_id},
};
use crate::{
    conform::{
        Topic, Trial,
        case::{Outcome, ensure, ensure_eq},
    },
    connection::Transport,
};

pub(super) fn keepalive() -> Topic<Trial> {
    Topic::new("keepalive")
        .must("The text ping is answered with the text pong, in a room or not.", pong)
        .must("Keepalives are not passed on to a room's other members.", not_forwarded)
        .must("A pong is not parsed as a message, even if no ping has asked for it.", stray_pong)
        .malformed()
}

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("frame")
        .interop("A message with an unknown magic has no effect on others.", unknown_magic)
        .malformed()
        .interop("A message of an unknown type has no effect on others.", unknown_type)
        .malformed()
        .interop("A message that is cut short has no effect on others.", cut_short)
        .malformed()
        .interop("A count far beyond the message's size has no effect on others.", huge_count)
        .malformed()
        .interop("Text that is no keepalive has no effect on others.", other_text)
        .malformed()
        .interop(
            "A client may send JoinError, as it does for a version it cannot read.",
            join_error,
        )
        .malformed()
}

async fn pong(t: &Trial) -> Outcome {
    let mut ann = Peer::connect(t, "ann", &Room::new(LOR, t.room())).await?;
    ann.ping().await?;
    ann.join().await?;
    ann.ping().await?;
    let is_text = matches!(ann.last_pong, Some(Frame::Text(_)));
    ensure(is_text || t.transport() != Transport::WebSocket, "a text frame", "a binary one")
}

async fn not_forwarded(t: &Trial) -> Outcome {
    // The server may send a ping of its own, but hardly this many.
    const PINGS: usize = 5;
    let ((mut ann, mut bob), (doc, marker)) = (Peer::pair(t, LOR).await?, edited());
    for _ in 0..PINGS {
        ann.ping().await?;
    }
    ann.publish(&marker).await?;
    bob.receive(&doc).await?;
    ensure_eq("the pongs that bob has got", 0, bob.inbox.pongs)?;
    ensure(bob.inbox.pings < PINGS, "bob not to get ann's pings", bob.inbox.pings)
}

async fn stray_pong(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    ann.socket.text("pong");
    ann.publish(&edited().1).await
}

async fn unknown_magic(t: &Trial) -> Outcome {
    is_harmless(t, |room| binary([b"%XYZ", &update_frame(room)[4..]].concat())).await
}

async fn unknown_type(t: &Trial) -> Outcome {
    is_harmless(t, |room| binary([envelope(room), vec![0x6e]].concat())).await
}

async fn cut_short(t: &Trial) -> Outcome {
    // Before the magic, in the room id, and in the batch id.
    for end in [|_| 0, |_| 7, |length| length - 1] as [fn(usize) -> usize; 3] {
        is_harmless(t, |room| {
            let frame = update_frame(room);
            binary(frame[..end(frame.len())].into())
        })
        .await?;
    }
    Ok(())
}

async fn huge_count(t: &Trial) -> Outcome {
    let updates = [0x03, 0xff, 0xff, 0xff, 0xff, 0x07];
    is_harmless(t, |room| binary([&envelope(room), &updates[..], &new_batch_id()].concat())).await
}

async fn other_text(t: &Trial) -> Outcome {
    is_harmless(t, |_| Frame::Text("hello".into())).await
}

async fn join_error(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    ann.send(&Message::JoinError { code: APP_ERROR, message: "bad version".into(), detail: None });
    ann.publish(&edited().1).await
}

/// The server may ignore the frame, answer it or close, but the room goes on as it was.
async fn is_harmless(t: &Trial, frame: impl Fn(&Room) -> Frame) -> Outcome {
    let ((mut ann, mut bob), (doc, marker)) = (Peer::pair(t, LOR).await?, edited());
    let mut eve = Peer::member(t, "eve", &ann.room).await?;
    eve.socket.send(frame(&ann.room));
    // An answer would repeat the fault, and be no message either.
    eve.socket.text("ping");
    let is_pong = |frame: Frame| Ok((frame.payload() == "pong").then_some(()));
    if eve.socket.find("a pong or a close", is_pong).await.is_err() {
        eve.socket.closed("a pong or a close").await?;
    }
    ann.publish(&marker).await?;
    bob.receive_only(&doc).await
}

fn envelope(room: &Room) -> Vec<u8> {
    let mut frame = Message::Leave.encode(room);
    frame.pop();
    frame
}

fn update_frame(room: &Room) -> Vec<u8> {
    Message::DocUpdate { updates: vec![edited().1], batch: new_batch_id() }.encode(room)
}

fn binary(bytes: Vec<u8>) -> Frame {
    Frame::Binary(bytes.into())
}
