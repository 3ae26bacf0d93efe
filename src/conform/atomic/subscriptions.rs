//! SUB and SUBSCRIBE_QUERY, and what they bring.

use std::collections::HashSet;

use serde_json::json;

use super::{
    link::pick,
    peer::Peer,
    property,
    resource::Resource,
    scene::Scene,
    wire::{Message, QueryUpdate},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq},
};

/// The name that a query asks for.
pub(super) const WANTED: &str = "wanted é";

pub(super) fn sub() -> Topic<Trial> {
    Topic::new("sub")
        .must(
            "Every subscriber of a resource gets its changes as UPDATEs.",
            async |trial: &Trial| {
                let mut scene = Scene::baseline(trial).await?;
                let mut subscribers = Vec::new();
                for name in ["a", "b", "c"] {
                    let mut peer = subscriber(&scene, name, &scene.note).await?;
                    subscribers.push((peer.fetch(&scene.note).await?, peer));
                }
                for name in ["one", "two", "three"] {
                    scene.owner.rename(&scene.note, name).await?;
                }
                for (copy, peer) in &mut subscribers {
                    peer.follow(copy, "three").await?;
                }
                Ok(())
            },
        )
        .must("UNSUB ends a subscription.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut peer = subscriber(&scene, "a", &scene.note).await?;
            peer.tell(Message::Unsub { subject: scene.note.subject.clone() }).await?;
            peer.unclaimed.clear();
            scene.ensure_unheard(&mut peer, "changed").await
        })
        .must(
            "A drive's subscriber gets a QUERY_UPDATE without a filter for what is added.",
            async |trial| {
                let mut scene = Scene::baseline(trial).await?;
                let mut peer = subscriber(&scene, "a", &scene.drive).await?;
                let QueryUpdate { property, value, .. } =
                    added(&mut peer, &scene.add("more").await?).await?;
                ensure_eq("the property and the value", ("", ""), (&property, &value))
            },
        )
        .must("A change in a drive brings a QUERY_UPDATE that removes nothing.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut peer = subscriber(&scene, "a", &scene.drive).await?;
            scene.owner.rename(&scene.note, "changed").await?;
            let news = |it: Message| it.tells_of(&scene.note.subject).then_some(it);
            let news = |it| news(it).and_then(pick!(Message::QueryUpdate(it) => it.removed));
            ensure_eq("what is removed", vec![], peer.wait("a QUERY_UPDATE for it", news).await?)
        })
        .must(
            "A resource that is destroyed is reported as removed from its drive.",
            async |trial| {
                let mut scene = Scene::baseline(trial).await?;
                let mut peer = subscriber(&scene, "a", &scene.drive).await?;
                scene.owner.destroy(&scene.note).await?;
                removed(&mut peer, &scene.note).await
            },
        )
        .interop(
            "After HELLO, a drive's subscriber gets commits at any depth as pushes.",
            async |trial| {
                let mut scene = Scene::later(trial).await?;
                let mut peer = subscriber(&scene, "a", &scene.drive).await?;
                let Scene { owner, note, .. } = &mut scene;
                let deep = note.new_child(&owner.agent);
                owner.commit(owner.agent.genesis(&deep.subject, &deep.snapshot())).await?;
                owner.save(&deep, "name", "changed").await?;
                let pushes = peer.follow(&Resource::blank(&deep.subject, ""), "changed").await?;
                let are_marked = pushes.iter().all(|it| it.is_push && it.id == 0);
                ensure(are_marked, "the push flag and the id 0", "an UPDATE without them")
            },
        )
        .interop("No two pushes have the same commit id.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let mut peer = subscriber(&scene, "a", &scene.drive).await?;
            let copy = peer.fetch(&scene.note).await?;
            scene.owner.save(&scene.note, "name", "one").await?;
            scene.owner.save(&scene.note, "name", "two").await?;
            let pushes = peer.follow(&copy, "two").await?;
            let mut seen = HashSet::new();
            let repeated =
                pushes.into_iter().filter_map(|it| it.commit).find(|id| !seen.insert(id.clone()));
            ensure_eq("the repeated id", None, repeated)
        })
        .interop(
            "After HELLO, a drive's subscriber gets DESTROY for what is destroyed.",
            async |trial| {
                let mut scene = Scene::later(trial).await?;
                let mut peer = subscriber(&scene, "a", &scene.drive).await?;
                let note = &scene.note.subject;
                scene.owner.commit(scene.owner.agent.destruction(note)).await?;
                let destroy = pick!(Message::Destroy { subject, .. } if subject == *note => ());
                peer.wait("DESTROY", destroy).await
            },
        )
}

pub(super) fn query() -> Topic<Trial> {
    Topic::new("query")
        .must(
            "A resource that comes to match is added, under the query's filter.",
            async |trial: &Trial| {
                let mut scene = Scene::baseline(trial).await?;
                let mut peer = watcher(&scene).await?;
                scene.owner.rename(&scene.note, WANTED).await?;
                let update = added(&mut peer, &scene.note).await?;
                ensure_eq(
                    "the filter",
                    (&*property("name"), WANTED),
                    (&update.property, &update.value),
                )
            },
        )
        .must("A resource that no longer matches is removed.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut peer = watcher(&scene).await?;
            let found = scene.add(WANTED).await?;
            added(&mut peer, &found).await?;
            scene.owner.rename(&found, "something else").await?;
            removed(&mut peer, &found).await
        })
        .must(
            "Nothing is reported that has another value, or is in another drive.",
            async |trial| {
                let mut scene = Scene::baseline(trial).await?;
                let mut peer = watcher(&scene).await?;
                let outside =
                    scene.public_drive().await?.new_child(&peer.agent).with("name", WANTED);
                scene.owner.store(&[&outside]).await?;
                let unlike = scene.add("something else").await?;
                added(&mut peer, &scene.add(WANTED).await?).await?;
                peer.ensure_no_news(&outside.subject)?;
                peer.ensure_no_news(&unlike.subject)
            },
        )
        .must("A query that names no drive is not registered.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut peer = scene.device("a").await?;
            let filter = json!({ "property": property("name"), "value": WANTED });
            peer.tell(Message::text("SUBSCRIBE_QUERY", filter)).await?;
            scene.ensure_unheard(&mut peer, WANTED).await
        })
        .malformed()
}

/// Asks for the resources of a drive that are named [`WANTED`].
pub(super) fn query_of(drive: &Resource) -> Message {
    let filter = json!({ "property": property("name"), "value": WANTED, "drive": drive.subject });
    Message::text("SUBSCRIBE_QUERY", filter)
}

async fn subscriber(scene: &Scene<'_>, name: &str, resource: &Resource) -> Outcome<Peer> {
    let mut peer = scene.device(name).await?;
    peer.subscribe(resource).await.map(|()| peer)
}

async fn watcher(scene: &Scene<'_>) -> Outcome<Peer> {
    let mut peer = scene.device("watcher").await?;
    peer.tell(query_of(&scene.drive)).await.map(|()| peer)
}

async fn added(peer: &mut Peer, Resource { subject, .. }: &Resource) -> Outcome<QueryUpdate> {
    let update = pick!(Message::QueryUpdate(it) if it.added.contains(subject) => it);
    peer.wait(format_args!("a QUERY_UPDATE that adds {subject}"), update).await
}

async fn removed(peer: &mut Peer, Resource { subject, .. }: &Resource) -> Outcome {
    let update = pick!(Message::QueryUpdate(it) if it.removed.contains(subject) => ());
    peer.wait(format_args!("a QUERY_UPDATE that removes {subject}"), update).await
}
