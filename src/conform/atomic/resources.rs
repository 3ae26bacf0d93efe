//! GET, and the baseline's writes: UPDATE and DESTROY.

use super::{
    agent::Agent,
    link::pick,
    peer::{Peer, copy_of, refused},
    resource::{Resource, unused_subject},
    scene::Scene,
    wire::{Hex, Message, Update},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, unsupported},
};

pub(super) fn get() -> Topic<Trial> {
    Topic::new("get")
        .must("GET is answered with a snapshot of the current state.", async |trial: &Trial| {
            let mut scene = Scene::baseline(trial).await?;
            scene.owner.rename(&scene.note, "changed").await?;
            let answer = scene.device("reader").await?.get(&scene.note.subject).await?;
            let update = answer.map_err(|error| refused("an UPDATE", &error))?;
            ensure_eq("the subject", &scene.note.subject, &update.subject)?;
            ensure(update.is_snapshot, "the snapshot flag", "an UPDATE without it")?;
            copy_of(&scene.note, &update)?.ensure_value("name", "changed")
        })
        .must("Each of several open GETs is answered under its own id.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let (drive, note) = (&scene.drive.subject, &scene.note.subject);
            let requests = [(0x0102, drive), (0x0201, note), (u16::MAX, drive), (0x8000, note)];
            for (id, subject) in requests {
                scene.owner.send(Message::Get { id, subject: subject.clone() });
            }
            for (id, subject) in requests {
                let answer = scene.owner.answer_to(id).await?;
                let update = answer.map_err(|error| refused("an UPDATE", &error))?;
                ensure_eq(&format!("the subject under the id {id}"), subject, &update.subject)?;
            }
            Ok(())
        })
        .must("A GET of nothing gets ERROR: its id, and then the message.", async |trial| {
            let mut peer = Peer::baseline(trial, "a", &Agent::new()).await?;
            let error = peer.miss(&unused_subject()).await?;
            ensure(error.code.is_none(), "no code for a peer without HELLO", "a code")
        })
        .interop(
            "After HELLO, a GET of nothing gets a code and \"Resource not found.\"",
            async |trial| {
                let mut peer = Peer::later(trial, "a", &Agent::new()).await?;
                let error = peer.miss(&unused_subject()).await?;
                ensure(error.code.is_some(), "a code", "none")?;
                let is_typed = error.message.starts_with("Resource not found.");
                ensure(is_typed, "the words by which clients know it", error.message)
            },
        )
        .interop("GET_MANY has an UPDATE or ERROR for each subject, in order.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            scene.owner.needs("get-many")?;
            let (drive, note) = (&scene.drive.subject, &scene.note.subject);
            let id = scene.owner.next_id();
            let subjects = vec![note.clone(), unused_subject(), drive.clone()];
            scene.owner.send(Message::GetMany { id, subjects });
            let result = pick!(Message::GetManyResult { id: of, answers } if of == id => answers);
            let answers = scene.owner.wait("GET_MANY_RESULT with its id", result).await?;
            let found = answers.iter().map(pick!(Message::Update(it) => &it.subject)).collect();
            ensure_eq("what was found", vec![Some(note), None, Some(drive)], found)
        })
        .interop("atomic: and did:ad: spell the same subject.", async |trial| {
            let scene = Scene::later(trial).await?;
            scene.owner.needs("canonical-scheme")?;
            let peer = Peer::connect(trial, "canonical", &scene.owner.agent).await?;
            let respelled = Resource::blank(&scene.note.subject.replace("did:ad:", "atomic:"), "");
            let copy = peer.greet(&["canonical-scheme"]).await?.fetch(&respelled).await?;
            ensure(copy.includes(&scene.note), "the same resource", "another")
        })
}

/// The specification lets either side send these, but Atomic's own servers ignore a client's.
pub(super) fn write() -> Topic<Trial> {
    Topic::new("write")
        .should("Concurrent UPDATEs from two clients are merged.", async |trial: &Trial| {
            let mut scene = Scene::baseline(trial).await?;
            let (mut other, theirs) = (scene.device("other").await?, scene.note.fork());
            take_update(&mut scene).await?;
            other.send(update(&theirs, theirs.set("description", "theirs"), None));
            other.await_stored(&theirs).await?;
            scene.ensure_note("updated").await
        })
        .should("An UPDATE may have a commit id before its Loro bytes.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            take_update(&mut scene).await?;
            let commit = unused_subject().replace("did:ad:", "did:ad:commit:");
            scene.owner.send(update(&scene.note, scene.note.set("name", "again"), Some(commit)));
            scene.owner.await_stored(&scene.note).await
        })
        .should("DESTROY removes its resource for everyone, and no other.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let doomed = scene.add("doomed").await?;
            scene.owner.destroy(&doomed).await?;
            scene.device("other").await?.miss(&doomed.subject).await?;
            scene.ensure_note("new").await
        })
        .interop("Bytes that are not Loro's leave a resource as it was.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut damaged = scene.note.fork().set("name", "damaged");
            damaged.pop();
            let entries = vec![scene.note.entry(damaged.clone())];
            let push = Message::push(&scene.drive.subject, entries, true);
            for message in [push, update(&scene.note, damaged, None)] {
                let mut sender = scene.device("sender").await?;
                sender.send(message);
                sender.settle().await?;
            }
            scene.ensure_note("new").await
        })
        .malformed()
}

pub(super) fn update(resource: &Resource, delta: Vec<u8>, commit: Option<String>) -> Message {
    let subject = resource.subject.clone();
    Message::Update(Update { subject, commit, loro: Hex(delta), ..Update::default() })
}

/// Names the note "updated", if the server takes an UPDATE at all.
async fn take_update(scene: &mut Scene<'_>) -> Outcome {
    scene.owner.tell(update(&scene.note, scene.note.set("name", "updated"), None)).await?;
    let is_taken = scene.owner.fetch(&scene.note).await?.includes(&scene.note);
    is_taken.then_some(()).ok_or_else(|| unsupported("it takes no UPDATE from a client"))
}
