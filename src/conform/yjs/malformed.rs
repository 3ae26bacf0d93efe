//! Bad input. A server may ignore it or end the connection, but nobody else may suffer: a client
//! throws on most of these if they are relayed.

use syncmux_bus::Frame;
use tokio::time::Instant;

use super::{
    peer::Peer,
    replica::new_id,
    update::{HAS_LEFT, STRING, numbers, of_blocks, typing},
    wire::{Message, framed},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure},
    socket::Heard,
};

pub(super) fn topic() -> Topic<Trial> {
    let binary = |bytes: Vec<u8>| Frame::Binary(bytes.into());
    let update = |bytes| binary(Message::Update(bytes).encode());
    let author = new_id();
    let own_left = [vec![STRING | HAS_LEFT], numbers(&[author, 0])].concat();
    let inputs = [
        ("An empty frame", binary(vec![])),
        ("A text frame", Frame::Text("ping".into())),
        ("A message of an unknown type", binary(vec![99, 1, 2])),
        ("A sync message of an unknown type", binary(vec![0, 9, 0])),
        ("A length that passes the frame's end", binary(numbers(&[0, 2, 1 << 40]))),
        ("An integer that never ends", binary(vec![0xff; 32])),
        ("A state vector that is cut short", binary(framed(&[0, 0], &[5, 1]))),
        ("An update that is cut short", update(typing(author, 0, "cut short")[..16].to_vec())),
        ("An update that claims a billion clients", update(numbers(&[1 << 30]))),
        (
            "A block that is its own neighbour",
            update(of_blocks(author, 0, &[framed(&own_left, b"x")])),
        ),
        ("An awareness state that is not JSON", binary(framed(&[1], &framed(&[1, 7, 1], b"{")))),
    ];
    inputs.into_iter().fold(Topic::new("malformed"), |topic, (what, frame)| {
        let requirement = format!("{what} harms neither the document nor another member.");
        topic.must(&requirement, async move |t| harms_nobody(t, frame.clone()).await).malformed()
    })
}

/// Waits until the server has answered a later step 1, denied permission or closed.
pub(super) async fn is_dealt_with(peer: &mut Peer) -> Outcome {
    peer.heard.clear();
    peer.send(Message::Step1(peer.replica.vector()));
    let is_answer = |it: &Message| matches!(it, Message::Step2(_) | Message::Denied(_));
    let holds = peer.watch(peer.socket.patience, |peer| peer.heard.iter().any(is_answer)).await?
        || matches!(peer.socket.hear_until(Instant::now()).await, Heard::End(_));
    ensure(holds, "an answer to the next step 1, or a close", "neither")
}

async fn harms_nobody(t: &Trial, frame: Frame) -> Outcome {
    let (room, ann, mut bob) = Peer::pair_with(t, "before").await?;
    let mut eve = Peer::join(t, "eve", &room).await?;
    eve.socket.send(frame);
    is_dealt_with(&mut eve).await?;
    ann.write(" after");
    bob.sees("before after").await?;
    let mut cat = Peer::join(t, "cat", &room).await?;
    ann.mark(&mut bob).await?;
    ann.mark(&mut cat).await?;
    cat.has("before after")
}
