//! COMMIT, the later revision's signed write.

use futures_util::future::try_join_all;
use serde_json::Value;

use super::{
    agent::{Agent, commit_id},
    peer::Peer,
    property,
    resource::{Resource, unused_subject},
    scene::Scene,
    wire::code,
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq},
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("commit")
        .interop(
            "A genesis creates its resource, and comes back with its @id.",
            async |trial: &Trial| {
                let mut peer = Peer::later(trial, "a", &Agent::new()).await?;
                let drive = Resource::new_drive(&peer.agent);
                let commit = peer.agent.genesis(&drive.subject, &drive.snapshot());
                let receipt = peer.commit(commit.clone()).await?;
                let receipt: Value = serde_json::from_str(&receipt).unwrap_or_default();
                ensure_eq(
                    "the @id in COMMIT_OK",
                    Some(&*commit_id(&commit)),
                    receipt["@id"].as_str(),
                )?;
                peer.fetch(&drive).await?.ensure_value("name", "new")
            },
        )
        .interop("A client that lists commit-ok-slim gets only the commit's id.", async |trial| {
            let scene = Scene::later(trial).await?;
            scene.owner.needs("commit-ok-slim")?;
            let peer = Peer::connect(trial, "slim", &scene.owner.agent).await?;
            let mut peer = peer.greet(&["commit-ok-slim"]).await?;
            let commit = peer.agent.change(&scene.note.subject, &scene.note.set("name", "slim"));
            ensure_eq("the body of COMMIT_OK", commit_id(&commit), peer.commit(commit).await?)
        })
        .interop("Concurrent commits from several connections are all kept.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let write = async |name: &str| -> Outcome<Resource> {
                let (mut peer, copy) = (scene.device(name).await?, scene.note.fork());
                for value in ["one", "two", "three"] {
                    peer.save(&copy, name, value).await?;
                }
                Ok(copy)
            };
            let copies = try_join_all(["name", "description", "shortname"].map(write)).await?;
            let merged = scene.owner.fetch(&scene.note).await?;
            let has_all = copies.iter().all(|copy| merged.includes(copy));
            ensure(has_all, "every commit that had COMMIT_OK", "a snapshot that lacks some")
        })
        .interop("A genesis that is sent again is accepted, and undoes nothing.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let child = scene.unsaved();
            let genesis = scene.owner.agent.genesis(&child.subject, &child.snapshot());
            scene.owner.commit(genesis.clone()).await?;
            scene.owner.save(&child, "name", "changed").await?;
            scene.device("again").await?.commit(genesis).await?;
            scene.owner.fetch(&child).await?.ensure_value("name", "changed")
        })
        .interop("A commit with destroy removes its resource.", async |trial| {
            let Scene { mut owner, note, .. } = Scene::later(trial).await?;
            owner.commit(owner.agent.destruction(&note.subject)).await?;
            owner.miss(&note.subject).await.map(drop)
        })
        .interop("A delta that depends on one that the server lacks is refused.", async |trial| {
            let Scene { mut owner, note, .. } = Scene::later(trial).await?;
            note.set("name", "never sent");
            let commit = owner.agent.change(&note.subject, &note.set("name", "too early"));
            owner.commit_in_vain(commit).await.map(drop)
        })
        .interop("A commit that was altered after signing gets the code 9.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let Scene { owner, note, .. } = &mut scene;
            let [mut commit, other] = ["signed", "altered"]
                .map(|name| owner.agent.change(&note.subject, &note.fork().set("name", name)));
            commit[property("loroUpdate")] = other[property("loroUpdate")].clone();
            let error = owner.commit_in_vain(commit).await?;
            ensure_eq("the code", Some(code::BAD_SIGNATURE), error.code)?;
            scene.ensure_note("new").await
        })
        .malformed()
        .interop("A genesis is refused if its certificate is for another subject.", async |trial| {
            let mut peer = Peer::later(trial, "a", &Agent::new()).await?;
            let (subject, drive) = (unused_subject(), Resource::new_drive(&peer.agent));
            peer.commit_in_vain(peer.agent.genesis(&subject, &drive.snapshot())).await?;
            peer.miss(&subject).await.map(drop)
        })
        .malformed()
}
