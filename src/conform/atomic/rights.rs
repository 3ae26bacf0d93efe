//! Who may read and write. Rights are lists of agents in a drive, and hold for all below it.

use serde_json::json;

use super::{
    agent::Agent,
    peer::Peer,
    resources::update,
    scene::Scene,
    subscriptions::{WANTED, query_of},
    versions::Versions,
    wire::{Message, code},
};
use crate::conform::{
    Topic, Trial,
    case::{ensure, ensure_eq},
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("rights")
        .must(
            "A SUB of a drive that the agent may not read brings nothing.",
            async |trial: &Trial| {
                let mut scene = Scene::baseline(trial).await?;
                let mut stranger = scene.stranger().await?;
                stranger.subscribe(&scene.drive).await?;
                scene.ensure_unheard(&mut stranger, "secret").await
            },
        )
        .must("A query in a drive that the agent may not read brings nothing.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut stranger = scene.stranger().await?;
            stranger.tell(query_of(&scene.drive)).await?;
            scene.ensure_unheard(&mut stranger, WANTED).await
        })
        .interop("A GET without the right to read gets \"Unauthorized.\"", async |trial| {
            let scene = Scene::baseline(trial).await?;
            let error = scene.stranger().await?.miss(&scene.note.subject).await?;
            let is_typed = error.message.starts_with("Unauthorized.");
            ensure(is_typed, "the word by which clients know it", error.message)
        })
        .interop("A SYNC without the right to read reveals nothing.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut stranger = scene.stranger().await?;
            stranger.tell(Versions::of([]).sync(&scene.drive.subject, json!({}))).await?;
            scene.ensure_unheard(&mut stranger, "secret").await
        })
        .interop("A client without AUTH reads what is public, and nothing else.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut visitor = Peer::connect(trial, "visitor", &Agent::new()).await?;
            visitor.fetch(&scene.public_drive().await?).await?;
            visitor.miss(&scene.note.subject).await.map(drop)
        })
        .interop("A reader's SYNC_PUSH, UPDATE and DESTROY change nothing.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut reader = scene.guest("read").await?;
            let copy = reader.fetch(&scene.note).await?;
            let delta = copy.set("name", "defaced");
            reader.send(Message::push(&copy.drive, vec![copy.entry(delta.clone())], true));
            reader.send(update(&copy, delta, None));
            reader.send(Message::Destroy { id: 0, subject: copy.subject });
            reader.settle().await?;
            scene.ensure_note("new").await
        })
        .interop(
            "A commit has the rights of its signer, and without them gets the code 3.",
            async |trial| {
                let mut scene = Scene::later(trial).await?;
                let (mut reader, note) = (scene.guest("read").await?, &scene.note);
                let theirs =
                    reader.agent.change(&note.subject, &note.fork().set("name", "defaced"));
                let error = scene.owner.commit_in_vain(theirs).await?;
                ensure_eq("the code", Some(code::NO_WRITE_RIGHT), error.code)?;
                reader
                    .commit(scene.owner.agent.change(&note.subject, &note.set("name", "own")))
                    .await?;
                scene.ensure_note("own").await
            },
        )
        .interop("The right to write a drive holds for the resources below it.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let deep = scene.note.new_child(&scene.owner.agent);
            scene.owner.store(&[&deep]).await?;
            scene.guest("write").await?.save(&deep, "name", "shared").await?;
            scene.owner.fetch(&deep).await?.ensure_value("name", "shared")
        })
        .interop("A refused SUB gets the code 7, and a refused SYNC_PUSH 6.", async |trial| {
            let scene = Scene::later(trial).await?;
            let (mut stranger, drive) = (scene.stranger().await?, &scene.drive.subject);
            stranger.send(Message::Sub { subject: drive.clone() });
            ensure_eq("the code for SUB", Some(code::NO_READ_RIGHT), stranger.error().await?.code)?;
            let intruder = scene.drive.new_child(&stranger.agent);
            stranger.send(Message::push(drive, vec![intruder.whole()], true));
            let error = stranger.error().await?;
            ensure_eq("the code for SYNC_PUSH", Some(code::SYNC_REFUSED), error.code)?;
            let words = format!("SYNC_PUSH rejected for drive {drive}:");
            ensure(error.message.starts_with(&words), format_args!("{words:?}"), &error.message)
        })
        .interop("A SYNC_PUSH before AUTH gets the code 5.", async |trial| {
            let scene = Scene::later(trial).await?;
            let mut visitor = Peer::connect(trial, "visitor", &Agent::new()).await?;
            visitor.say_hello(&[]);
            visitor.send(Message::push(&scene.drive.subject, vec![scene.unsaved().whole()], true));
            ensure_eq("the code", Some(code::AUTH_NEEDED), visitor.error().await?.code)
        })
        .malformed()
}
