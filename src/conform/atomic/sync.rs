//! Drive sync, and the chunks of its pushes.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    link::pick,
    peer::Peer,
    resource::{Resource, noise},
    scene::Scene,
    versions::{Vector, Versions, vector},
    wire::{Chunk, Message, lists},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, failed},
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("sync")
        .must(
            "A SYNC with the drive's own hash is answered with SYNC_OK.",
            async |trial: &Trial| {
                let mut scene = Scene::baseline(trial).await?;
                let sync = tricky_versions(&mut scene).await?.sync(&scene.drive.subject, json!({}));
                ensure_in_sync(&mut scene.device("a").await?, sync).await
            },
        )
        .must(
            "SYNC_DIFF has in pull what the server lacks, and in push what the client lacks.",
            async |trial| {
                let mut scene = Scene::baseline(trial).await?;
                let ([drive, _], ours) = (scene.copies().await?, scene.unsaved());
                let (_, diff) = differ(&scene, &[&drive, &ours], json!({})).await?;
                ensure_list(&diff, "pull", &[&ours])?;
                ensure_list(&diff, "push", &[&scene.note])
            },
        )
        .must(
            "A resource that both sides have changed goes both ways, and converges.",
            async |trial| {
                let mut scene = Scene::baseline(trial).await?;
                let [drive, note] = scene.copies().await?;
                let offline = note.entry(note.set("description", "offline"));
                scene.owner.rename(&scene.note, "meanwhile").await?;
                let (mut peer, diff) = differ(&scene, &[&drive, &note], json!({})).await?;
                ensure_list(&diff, "pull", &[&note])?;
                note.absorb(&peer.chunks(&drive.subject).await?)?;
                note.ensure_value("name", "meanwhile")?;
                peer.send(Message::push(&drive.subject, vec![offline], true));
                peer.await_stored(&note).await
            },
        )
        .should(
            "A client that is a little behind is pushed a delta, not everything.",
            async |trial| {
                let mut scene = Scene::baseline(trial).await?;
                let [drive, note] = scene.copies().await?;
                scene.owner.rename(&scene.note, "changed").await?;
                let (mut peer, _) = differ(&scene, &[&drive, &note], json!({})).await?;
                let (chunks, blank) =
                    (peer.chunks(&drive.subject).await?, Resource::blank(&note.subject, ""));
                blank.absorb(&chunks)?;
                ensure(!blank.includes(&note), "only what the client lacks", "the whole resource")?;
                note.absorb(&chunks)?;
                note.ensure_value("name", "changed")
            },
        )
        .interop(
            "A probe gets SYNC_OK for the drive's hash, and SYNC_RESEND for another.",
            async |trial| {
                let mut scene = Scene::later(trial).await?;
                scene.owner.needs("sync-probe")?;
                let hash = tricky_versions(&mut scene).await?.dense_hash();
                let state = json!({ "peers": [], "resources": {}, "probe": true });
                let probe = Message::Sync { drive: scene.drive.subject.clone(), hash, state };
                let mut peer = scene.device("a").await?;
                ensure_in_sync(&mut peer, probe.clone()).await?;
                scene.owner.rename(&scene.note, "changed").await?;
                match ask(&mut peer, probe).await? {
                    Message::SyncResend { drive } => {
                        ensure_eq("the drive", scene.drive.subject, drive)
                    }
                    other => Err(peer.unexpected("SYNC_RESEND", &other)),
                }
            },
        )
        .interop("A SYNC with hv 2 is compared by the sparse hash.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            scene.owner.needs("sparse-sync")?;
            let versions = tricky_versions(&mut scene).await?;
            let state = json!({ "peers": [], "resources": {}, "hv": 2, "vvs": versions.0 });
            let (drive, hash) = (scene.drive.subject.clone(), versions.sparse_hash());
            ensure_in_sync(&mut scene.device("a").await?, Message::Sync { drive, hash, state })
                .await
        })
        .interop("A SYNC that lists subjects is compared for those alone.", async |trial| {
            let scene = Scene::later(trial).await?;
            let (_, diff) =
                differ(&scene, &[], json!({ "subjects": [scene.note.subject] })).await?;
            ensure_list(&diff, "push", &[&scene.note])
        })
        .interop("pullFrom has the server's version of what it pulls.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            scene.owner.needs("pull-from")?;
            let [drive, note] = scene.copies().await?;
            let ahead = note.fork().with("name", "ahead");
            let (_, diff) = differ(&scene, &[&drive, &ahead], json!({})).await?;
            ensure_eq("its pullFrom", &json!(vector(&note)), &diff["pullFrom"][&note.subject])
        })
        .interop("What has been destroyed is in remove, and is not pulled again.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let [drive, note] = scene.copies().await?;
            scene.owner.commit(scene.owner.agent.destruction(&note.subject)).await?;
            let (_, diff) = differ(&scene, &[&drive, &note], json!({})).await?;
            ensure_list(&diff, "remove", &[&note])?;
            ensure_list(&diff, "pull", &[])
        })
        .interop(
            "RBSR_FP has the fingerprint of each range, whose end is left out.",
            async |trial| {
                let mut scene = Scene::later(trial).await?;
                let [low, high] = in_order(&mut scene).await?;
                let ranges = json!([["", null], ["", high.subject], [low.subject, low.subject]]);
                let question = json!({ "drive": scene.drive.subject, "ranges": ranges });
                let held: [&[&Resource]; _] = [&[&low, &high], &[&low], &[]];
                let expected = json!(held.map(|it| Versions::of(it.iter().copied()).fingerprint()));
                let answer = ask_in_text(&mut scene.owner, "RBSR_FP", question).await?;
                ensure_eq("the fingerprints", &expected, &answer["fps"])
            },
        )
        .interop("RBSR_ITEMS has the subjects and versions of a range.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let [_, high] = in_order(&mut scene).await?;
            let question = json!({ "drive": scene.drive.subject, "lo": high.subject, "hi": null });
            let answer = ask_in_text(&mut scene.owner, "RBSR_ITEMS", question).await?;
            let items: Vec<(String, Vec<(String, i64)>)> =
                serde_json::from_value(answer["items"].clone())
                    .map_err(|why| failed("items", why))?;
            let items = items.into_iter().map(|(subject, it)| (subject, Vector::from_iter(it)));
            ensure_eq("the items", Versions::of([&high]).0, BTreeMap::from_iter(items))
        })
}

pub(super) fn chunk() -> Topic<Trial> {
    Topic::new("chunk")
        .must(
            "A push of many resources comes whole, at most 100 to a chunk.",
            async |trial: &Trial| {
                let mut scene = Scene::baseline(trial).await?;
                let many: Vec<_> = (0..Chunk::MAX_ENTRIES + 5).map(|_| scene.unsaved()).collect();
                scene.owner.store(&Vec::from_iter(&many)).await?;
                let most = download(&scene, &many).await?.iter().map(|it| it.entries.len()).max();
                ensure(most <= Some(Chunk::MAX_ENTRIES), "at most 100 entries", most.unwrap_or(0))
            },
        )
        .must("A chunk of several entries holds at most 1 MiB.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let mut large = Vec::new();
            for _ in 0..6 {
                large.push(scene.add(&hex::encode(noise(Chunk::MAX_BYTES / 10))).await?);
            }
            let chunks = download(&scene, &large).await?;
            let most = chunks.iter().filter(|it| it.entries.len() > 1).map(Chunk::bytes).max();
            ensure(most <= Some(Chunk::MAX_BYTES), "at most 1048576 bytes", most.unwrap_or(0))
        })
        .must(
            "With nothing to push, the server still sends one chunk flagged LAST.",
            async |trial| {
                let mut scene = Scene::baseline(trial).await?;
                let [drive, note] = scene.copies().await?;
                let (mut peer, _) =
                    differ(&scene, &[&drive, &note, &scene.unsaved()], json!({})).await?;
                let sizes =
                    peer.chunks(&drive.subject).await?.iter().map(|it| it.entries.len()).collect();
                ensure_eq("the chunks' sizes", vec![0], sizes)
            },
        )
        .must("The server takes every chunk of a client's push.", async |trial| {
            let (mut peer, pushed) = push_in_three(&Scene::baseline(trial).await?).await?;
            for resource in &pushed {
                peer.await_stored(resource).await?;
            }
            Ok(())
        })
        .interop("Each chunk that the server takes is answered with SYNC_OK.", async |trial| {
            let (mut peer, pushed) = push_in_three(&Scene::later(trial).await?).await?;
            for resource in &pushed {
                let ok = pick!(Message::SyncOk { drive } if drive == resource.drive => ());
                peer.wait("a SYNC_OK for each of three chunks", ok).await?;
            }
            Ok(())
        })
}

/// Adds the peers 9 and 10, which sort the other way as text, and each only to one resource.
async fn tricky_versions(scene: &mut Scene<'_>) -> Outcome<Versions> {
    let drive = scene.drive.fork().written_as(9).with("description", "nine");
    let note = scene.note.fork().written_as(10).with("description", "ten");
    scene.owner.store(&[&drive, &note]).await?;
    Ok(Versions::of(&scene.copies().await?))
}

async fn in_order(scene: &mut Scene<'_>) -> Outcome<[Resource; 2]> {
    scene.owner.needs("rbsr")?;
    let mut copies = scene.copies().await?;
    copies.sort_by(|a, b| a.subject.cmp(&b.subject));
    Ok(copies)
}

async fn ask(peer: &mut Peer, sync: Message) -> Outcome<Message> {
    use Message::{Error, SyncDiff, SyncOk, SyncResend};
    peer.send(sync);
    let answer = pick!(it @ (SyncOk { .. } | SyncDiff { .. } | SyncResend { .. } | Error(_)) => it);
    peer.wait("an answer to SYNC", answer).await
}

async fn ask_in_text(peer: &mut Peer, word: &str, question: Value) -> Outcome<Value> {
    peer.send(Message::text(word, question));
    peer.wait(word, pick!(Message::Text { keyword, body } if keyword == word => body)).await
}

async fn ensure_in_sync(peer: &mut Peer, sync: Message) -> Outcome {
    match ask(peer, sync).await? {
        Message::SyncOk { .. } => Ok(()),
        other => Err(peer.unexpected("SYNC_OK", &other)),
    }
}

/// A new connection says that it holds these, and gets a SYNC_DIFF.
async fn differ(scene: &Scene<'_>, held: &[&Resource], more: Value) -> Outcome<(Peer, Value)> {
    let mut peer = scene.device("syncer").await?;
    let sync = Versions::of(held.iter().copied()).sync(&scene.drive.subject, more);
    match ask(&mut peer, sync).await? {
        Message::SyncDiff { drive, diff } if drive == scene.drive.subject => Ok((peer, diff)),
        other => Err(peer.unexpected("the drive's SYNC_DIFF", &other)),
    }
}

fn ensure_list(diff: &Value, key: &str, expected: &[&Resource]) -> Outcome {
    let subjects: Vec<_> = expected.iter().map(|it| &it.subject).collect();
    let holds = diff[key].as_array().map(Vec::len) == Some(subjects.len())
        && subjects.iter().all(|subject| lists(&diff[key], subject));
    ensure(holds, format_args!("{key} to be {subjects:?}"), &diff[key])
}

/// Syncs from nothing, which must bring all of `expected`.
async fn download(scene: &Scene<'_>, expected: &[Resource]) -> Outcome<Vec<Chunk>> {
    let (mut peer, _) = differ(scene, &[], json!({})).await?;
    let chunks = peer.chunks(&scene.drive.subject).await?;
    for resource in expected {
        let copy = Resource::blank(&resource.subject, "");
        copy.absorb(&chunks)?;
        let expected = format_args!("{} by the chunk flagged LAST", resource.subject);
        ensure(copy.includes(resource), expected, "a push without it")?;
    }
    Ok(chunks)
}

async fn push_in_three(scene: &Scene<'_>) -> Outcome<(Peer, [Resource; 3])> {
    let (peer, resources) = (scene.device("pusher").await?, [(); 3].map(|()| scene.unsaved()));
    for (resource, is_last) in resources.iter().zip([false, false, true]) {
        peer.send(Message::push(&resource.drive, vec![resource.whole()], is_last));
    }
    Ok((peer, resources))
}
