//! The live channels: unsaved operations, cursors and presence.

use base64::{Engine, prelude::BASE64_STANDARD};
use loro::awareness::EphemeralStore;
use serde_json::json;

use super::{
    agent::from_base64,
    link::pick,
    peer::Peer,
    resource::Resource,
    scene::Scene,
    wire::{Ephemeral, Hex, Message, kind},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq},
};

const EDITING: &str = "LORO_SYNC_SUBSCRIBE";
const ATTENDING: &str = "PRESENCE_SUBSCRIBE";

/// Longer than any case, so that no state expires in one.
const STATE_MILLIS: i64 = 3_600_000;

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("live")
        .must("LORO_SYNC_UPDATE reaches the resource's other editors.", async |trial: &Trial| {
            let mut scene = Scene::baseline(trial).await?;
            let (mut other, copy) = (editor(&mut scene).await?, scene.note.fork());
            let draft = scene.note.set("name", "draft");
            copy.import(&relay_text(&scene, &mut other, "LORO_SYNC_UPDATE", &draft).await?)?;
            copy.ensure_value("name", "draft")
        })
        .must("LORO_EPHEMERAL_UPDATE reaches the resource's other editors.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut other = editor(&mut scene).await?;
            ensure_state(&relay_text(&scene, &mut other, "LORO_EPHEMERAL_UPDATE", &state()).await?)
        })
        .interop("An EPHEMERAL is relayed with its sender's agent filled in.", async |trial| {
            let mut scene = later(trial).await?;
            let mut other = editor(&mut scene).await?;
            scene.owner.send(ephemeral(kind::CURSORS, &scene.note, state()));
            let cursors = hear(&mut other, kind::CURSORS, &scene.note).await?;
            ensure_eq("the agent", scene.owner.agent.subject(), cursors.agent)?;
            ensure_state(&cursors.payload.0)
        })
        .interop("Unsaved operations are relayed, but neither stored nor echoed.", async |trial| {
            let mut scene = later(trial).await?;
            let (mut other, copy) = (editor(&mut scene).await?, scene.note.fork());
            scene.owner.send(ephemeral(kind::DRAFT, &copy, scene.note.set("name", "draft")));
            copy.import(&hear(&mut other, kind::DRAFT, &copy).await?.payload.0)?;
            copy.ensure_value("name", "draft")?;
            other.send(ephemeral(kind::CURSORS, &copy, state()));
            hear(&mut scene.owner, kind::CURSORS, &copy).await?;
            scene.owner.ensure_none("echo", is_draft)?;
            scene.ensure_note("new").await
        })
        .interop("A newcomer to a drive gets the presence of those who are there.", async |trial| {
            let mut scene = later(trial).await?;
            scene.owner.tune(ATTENDING, &scene.drive).await?;
            scene.owner.tell(ephemeral(kind::PRESENCE, &scene.drive, state())).await?;
            let mut newcomer = scene.device("newcomer").await?;
            newcomer.tune(ATTENDING, &scene.drive).await?;
            ensure_state(&hear(&mut newcomer, kind::PRESENCE, &scene.drive).await?.payload.0)
        })
        .interop("LORO_SYNC_UNSUBSCRIBE ends the relaying.", async |trial| {
            let mut scene = later(trial).await?;
            let (mut leaver, mut stayer) = (editor(&mut scene).await?, editor(&mut scene).await?);
            leaver.tune("LORO_SYNC_UNSUBSCRIBE", &scene.note).await?;
            scene.owner.send(ephemeral(kind::DRAFT, &scene.note, scene.note.set("name", "draft")));
            hear(&mut stayer, kind::DRAFT, &scene.note).await?;
            leaver.fetch(&scene.note).await?;
            leaver.ensure_none("EPHEMERAL", is_draft)
        })
        .interop("One who may only read can send cursors, but no operations.", async |trial| {
            let mut scene = later(trial).await?;
            let mut reader = scene.guest("read").await?;
            scene.owner.tune(EDITING, &scene.note).await?;
            reader.tune(EDITING, &scene.note).await?;
            reader
                .tell(ephemeral(kind::DRAFT, &scene.note, scene.note.set("name", "draft")))
                .await?;
            reader.send(ephemeral(kind::CURSORS, &scene.note, state()));
            hear(&mut scene.owner, kind::CURSORS, &scene.note).await?;
            scene.owner.ensure_none("operations from a reader", is_draft)
        })
}

async fn later(trial: &Trial) -> Outcome<Scene<'_>> {
    let scene = Scene::later(trial).await?;
    scene.owner.needs("ephemeral").map(|()| scene)
}

/// The owner opens the note on a second connection too.
async fn editor(scene: &mut Scene<'_>) -> Outcome<Peer> {
    let mut other = scene.device("editor").await?;
    scene.owner.tune(EDITING, &scene.note).await?;
    other.tune(EDITING, &scene.note).await.map(|()| other)
}

/// What `hearer` gets when the owner sends this.
async fn relay_text(
    scene: &Scene<'_>,
    hearer: &mut Peer,
    word: &str,
    payload: &[u8],
) -> Outcome<Vec<u8>> {
    let (subject, update) = (&scene.note.subject, BASE64_STANDARD.encode(payload));
    scene.owner.send(Message::text(word, json!({ "subject": subject, "update": update })));
    let relayed = pick!(Message::Text { keyword, body } if keyword == word => body);
    let body = hearer.wait(word, relayed).await?;
    ensure_eq("the subject", Some(subject.as_str()), body["subject"].as_str())?;
    Ok(body["update"].as_str().and_then(from_base64).unwrap_or_default())
}

fn ephemeral(kind: u8, resource: &Resource, payload: Vec<u8>) -> Message {
    let (subject, payload) = (resource.subject.clone(), Hex(payload));
    Message::Ephemeral(Ephemeral { kind, subject, agent: String::new(), payload })
}

async fn hear(peer: &mut Peer, kind: u8, resource: &Resource) -> Outcome<Ephemeral> {
    let relayed =
        pick!(Message::Ephemeral(it) if it.kind == kind && it.subject == resource.subject => it);
    peer.wait(format_args!("an EPHEMERAL of kind {kind}"), relayed).await
}

fn is_draft(message: &Message) -> bool {
    matches!(message, Message::Ephemeral(it) if it.kind == kind::DRAFT)
}

fn state() -> Vec<u8> {
    let store = EphemeralStore::new(STATE_MILLIS);
    store.set("conform", "here");
    store.encode_all()
}

fn ensure_state(payload: &[u8]) -> Outcome {
    let store = EphemeralStore::new(STATE_MILLIS);
    let has_it = store.apply(payload).is_ok() && store.get("conform") == Some("here".into());
    ensure(has_it, "the state that was sent", hex::encode(payload))
}
