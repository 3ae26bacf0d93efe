//! What a server that is not built on Yjs itself is apt to change in a document.

use super::{
    peer::Peer,
    replica::new_id,
    update::{HAS_KEY, HAS_LEFT, ROOT, Update, deletion, numbers, of_blocks, typing},
    wire::framed,
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, failed},
};

const BINARY: u8 = 3;
const EMBED: u8 = 5;
const FORMAT: u8 = 6;
const TYPE: u8 = 7;
const ANY: u8 = 8;
const DOC: u8 = 9;

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("content")
        .must("Clocks count text in UTF-16 units.", async |t: &Trial| {
            let (room, ann, mut bob) = Peer::pair_with(t, "é🦊中x").await?;
            ann.push(ann.replica.delete(3, 1));
            bob.sees("é🦊x").await?;
            Peer::join(t, "cat", &room).await?.has("é🦊x")
        })
        .interop("Deleting half of a surrogate pair moves no other character.", async |t| {
            let author = new_id();
            let stored = store(t, &[typing(author, 0, "a🦊b"), deletion(author, 1..2)]).await?;
            let last = stored.blocks.iter().rfind(|block| block.client == author);
            let holds = last.is_some_and(|block| {
                block.clocks.end == 4 && block.text().is_some_and(|text| text.ends_with('b'))
            });
            ensure(holds, "the b to stay at clock 3", stored.fields())
        })
        .interop("A client id of 53 bits is kept.", async |t| {
            is_kept(t, typing((1 << 53) - 1, 0, "wide")).await
        })
        .must("Every kind of shared type and content is kept.", async |t| {
            let mut contents = vec![
                (BINARY, framed(&[], &[0, 255])),
                (TYPE, framed(&[3], b"p")),
                (TYPE, framed(&[5], b"hook")),
                (DOC, [framed(&[], b"guid"), vec![118, 0]].concat()),
            ];
            contents.extend([0, 1, 2, 4, 6].map(|shared_type| (TYPE, vec![shared_type])));
            is_kept(t, in_map(contents)).await
        })
        .must("Formatting and embeds in a text are kept.", async |t| {
            let author = new_id();
            let after = |kind, clock| [vec![kind | HAS_LEFT], numbers(&[author, clock])].concat();
            let bold = |head: &[u8], value: &[u8]| framed(&framed(head, b"bold"), value);
            let blocks = [
                bold(&framed(&[FORMAT, 1], ROOT.as_bytes()), b"true"),
                framed(&after(EMBED, 0), br#"{"image":"a.png"}"#),
                bold(&after(FORMAT, 1), b"null"),
            ];
            is_kept(t, of_blocks(author, 0, &blocks)).await
        })
        .interop("Plain values keep their type, and objects the order of their keys.", async |t| {
            let keys = b"zyxwabcd".iter().flat_map(|&key| [1, key, 126]);
            let values = [
                vec![127],
                [&[122][..], &5_i64.to_be_bytes()].concat(),
                [&[123][..], &0.1_f64.to_be_bytes()].concat(),
                framed(&[116], &[1, 2]),
                [118, 8].into_iter().chain(keys).collect(),
            ];
            is_kept(t, in_map(values.map(|value| (ANY, [vec![1], value].concat())))).await
        })
        .must("Clocks whose content was garbage-collected still count.", async |t| {
            let author = new_id();
            let blocks = [vec![0, 5], framed(&framed(&[4, 1], ROOT.as_bytes()), b"kept")];
            let stored = store(t, &[of_blocks(author, 0, &blocks)]).await?;
            let spans = stored.blocks.iter().filter(|block| block.client == author);
            ensure_eq("the clocks", vec![0..5, 5..9], spans.map(|it| it.clocks.clone()).collect())
        })
}

/// An update that puts each content under a key of its own.
fn in_map(contents: impl IntoIterator<Item = (u8, Vec<u8>)>) -> Vec<u8> {
    let block = |(key, (kind, content)): (u8, (u8, Vec<u8>))| {
        [framed(&framed(&[kind | HAS_KEY, 1], b"map"), &[key]), content].concat()
    };
    of_blocks(new_id(), 0, &Vec::from_iter((b'a'..=b'z').zip(contents).map(block)))
}

/// Sends `updates` to a new room, and returns all that the server then has.
async fn store(t: &Trial, updates: &[Vec<u8>]) -> Outcome<Update> {
    let (_, ann, mut bob) = Peer::pair(t).await?;
    bob.applies = false;
    updates.iter().for_each(|update| ann.push(update.clone()));
    ann.write("!");
    bob.until("a later update", |bob| bob.has_heard_from(ann.replica.id)).await?;
    bob.ask([].into()).await
}

async fn is_kept(t: &Trial, update: Vec<u8>) -> Outcome {
    let sent = Update::decode(&update).expect("the case's own update is sound");
    let stored = store(t, &[update]).await?;
    match sent.blocks.iter().find(|block| !stored.blocks.contains(block)) {
        Some(lost) => {
            Err(failed(format_args!("step 2 to have {}", lost.fields()), stored.fields()))
        }
        None => Ok(()),
    }
}
