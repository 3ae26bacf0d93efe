//! Cases for a client that has an agent and follows a drive. They add resources to its copy.

use serde_json::{Value, json};

use super::{
    SUBPROTOCOL,
    agent::{Agent, is_valid_commit, is_valid_proof, text},
    blobs::await_request,
    connection::needs_websocket,
    host::Host,
    link::pick,
    resource::{Resource, noise},
    versions::{covers, vector},
    wire::{Chunk, Error, Hex, Message, Update, code},
};
use crate::conform::{
    Topic, Visit,
    case::{Outcome, ensure, ensure_eq, unsupported},
};

/// Commits come first, since a client sends those that it has waiting only once.
pub(super) fn topics() -> Vec<Topic<Visit>> {
    vec![commit(), open(), sync(), push()]
}

fn commit() -> Topic<Visit> {
    let requirement = "A commit is signed by its signer, over its canonical JSON.";
    Topic::new("client-commit").interop(requirement, async |visit: &Visit| {
        let mut host = Host::accept(visit, "first").await?;
        let commit = pick!(Message::Commit { commit, .. } => commit);
        let commit = host.serve_until("COMMIT", commit).await?;
        ensure(is_valid_commit(&commit), "a signature that verifies", "one that does not")
    })
}

fn open() -> Topic<Visit> {
    Topic::new("client-open")
        .must("The client offers the subprotocol atomicdata-ws.v2.", async |visit: &Visit| {
            let guest = visit.accept("first").await?;
            needs_websocket(guest.transport)?;
            let is_offered = guest.offered.iter().any(|it| it == SUBPROTOCOL);
            ensure(is_offered, SUBPROTOCOL, format_args!("{:?}", guest.offered))
        })
        .must("Nothing but HELLO comes before AUTH, whose proof is good.", async |visit| {
            let mut host = Host::accept(visit, "first").await?;
            let first = |it| (!matches!(it, Message::Hello { .. })).then_some(it);
            match host.serve_until("message", first).await? {
                Message::Auth { proof } if is_valid_proof(&proof) => Ok(()),
                other => Err(host.link.unexpected("AUTH, signed by its agent's key", &other)),
            }
        })
        .interop("A nonce in a proof is that of this connection's CHALLENGE.", async |visit| {
            let mut host = Host::accept(visit, "first").await?;
            let proof = proof(&mut host).await?;
            let named = text(&proof, "auth/requestedSubject").split_once('#');
            let (_, nonce) = named.ok_or_else(|| unsupported("its proof names no nonce"))?;
            ensure_eq("the nonce", host.nonce.as_deref(), Some(nonce))
        })
        .interop(
            "After a lost connection it signs a new proof, and subscribes again.",
            async |visit| {
                let mut host = Host::accept(visit, "first").await?;
                let old = proof(&mut host).await?;
                let wanted =
                    host.serve_until("SUB", pick!(Message::Sub { subject } => subject)).await?;
                host.link.socket.hang_up().await;
                let mut host = Host::accept(visit, "next").await?;
                ensure(proof(&mut host).await? != old, "a new proof", "the same one")?;
                let sub = pick!(Message::Sub { subject } if subject == wanted => ());
                host.link.wait(format_args!("a SUB of {wanted}"), sub).await
            },
        )
}

fn sync() -> Topic<Visit> {
    Topic::new("client-sync")
        .interop("The hash in SYNC is that of the versions in it.", async |visit: &Visit| {
            let (_, it) = Host::syncing(visit, "first").await?;
            let is_sparse = it.state["hv"] == 2;
            let hash = if is_sparse { it.versions.sparse_hash() } else { it.versions.dense_hash() };
            ensure_eq("the hash", hash, it.hash)
        })
        .must(
            "It pushes all that is pulled, in chunks within the limits, up to LAST.",
            async |visit| {
                let (mut host, it) = Host::syncing(visit, "first").await?;
                if it.versions.0.is_empty() {
                    return Err(unsupported("the client's drive is empty"));
                }
                host.differ(&it.drive, &Vec::from_iter(it.versions.0.keys()), Vec::new());
                let chunks = host.link.chunks(&it.drive.subject).await?;
                for chunk in &chunks {
                    let (count, bytes) = (chunk.entries.len(), chunk.bytes());
                    let fits =
                        count == 1 || (count <= Chunk::MAX_ENTRIES && bytes <= Chunk::MAX_BYTES);
                    let got = format_args!("{count} entries of {bytes} bytes");
                    ensure(fits, "at most 100 entries and 1 MiB", got)?;
                }
                it.versions.0.iter().try_for_each(|(subject, claimed)| {
                    let copy = Resource::blank(subject, "");
                    copy.absorb(&chunks)?;
                    let (expected, pushed) =
                        (format_args!("{subject} at {claimed:?}"), vector(&copy));
                    ensure(covers(&pushed, claimed), expected, format_args!("{pushed:?}"))
                })
            },
        )
        .must(
            "With nothing to push, the client still sends one chunk flagged LAST.",
            async |visit| {
                let (mut host, it) = Host::syncing(visit, "first").await?;
                host.differ(&it.drive, &[], Vec::new());
                // The answer to a second SYNC_DIFF is the marker.
                host.differ(&it.drive, &[&it.drive.subject], Vec::new());
                let first = host.link.chunks(&it.drive.subject).await?.remove(0);
                let is_empty = first.is_last && first.entries.is_empty();
                ensure(is_empty, "an empty SYNC_PUSH", "only the answer to the next SYNC_DIFF")
            },
        )
        .must("It keeps every chunk of a push.", async |visit| {
            let (host, it) = Host::syncing(visit, "first").await?;
            let gifts = [(); 3].map(|()| it.drive.new_child(&Agent::new()));
            host.differ(&it.drive, &[], gifts.iter().map(Resource::whole).collect());
            let (_, next) = host.again(visit).await?;
            gifts.iter().try_for_each(|gift| next.ensure_has(gift))
        })
        .must("It asks for the blob of a File that a sync brings it.", async |visit| {
            let ((mut host, it), content) = (Host::syncing(visit, "first").await?, noise(100));
            let (file, hash) = it.drive.new_file(&Agent::new(), &content);
            host.differ(&it.drive, &[], vec![file.whole()]);
            await_request(&mut host.link, &hash).await?;
            host.link.send(Message::BlobResponse { hash, content: Hex(content) });
            Ok(())
        })
        .interop("It drops what SYNC_DIFF lists in remove.", async |visit| {
            let (host, drive, gift) = gifted(visit).await?;
            host.send_diff(&drive, json!({ "pull": [], "push": [], "remove": [gift.subject] }));
            host.link.send(Message::push(&drive.subject, Vec::new(), true));
            host.again(visit).await?.1.ensure_lacks(&gift)
        })
        .interop("An ERROR 7 and frames that it does not know leave it syncing.", async |visit| {
            let (mut host, it) = Host::syncing(visit, "first").await?;
            let (code, message) = (Some(code::NO_READ_RIGHT), "Unauthorized. A test.".into());
            host.link.send(Message::Error(Error { id: 0, code, message }));
            host.link.send(Message::Unknown { tag: 0x7f, body: Hex(vec![1, 2, 3]) });
            host.link.send(Message::text("NOT_YET_INVENTED", json!({})));
            host.differ(&it.drive, &[&it.drive.subject], Vec::new());
            host.link.chunks(&it.drive.subject).await.map(drop)
        })
        .malformed()
}

fn push() -> Topic<Visit> {
    Topic::new("client-push")
        .must("It applies a delta that is pushed in an UPDATE.", async |visit: &Visit| {
            let (host, drive, gift) = gifted(visit).await?;
            host.link.send(Message::SyncOk { drive: drive.subject });
            let (subject, loro) = (gift.subject.clone(), Hex(gift.set("name", "pushed")));
            host.link.send(Message::Update(Update {
                subject,
                loro,
                is_push: true,
                ..Update::default()
            }));
            host.again(visit).await?.1.ensure_has(&gift)
        })
        .must("It drops a resource on DESTROY.", async |visit| {
            let (host, drive, gift) = gifted(visit).await?;
            host.link.send(Message::SyncOk { drive: drive.subject });
            host.link.send(Message::Destroy { id: 0, subject: gift.subject.clone() });
            host.again(visit).await?.1.ensure_lacks(&gift)
        })
}

async fn proof(host: &mut Host) -> Outcome<Value> {
    host.serve_until("AUTH", pick!(Message::Auth { proof } => proof)).await
}

/// A client whose SYNC waits for its answer, its drive, and a new resource that it holds in it.
async fn gifted(visit: &Visit) -> Outcome<(Host, Resource, Resource)> {
    let (host, it) = Host::syncing(visit, "first").await?;
    let gift = it.drive.new_child(&Agent::new());
    host.differ(&it.drive, &[], vec![gift.whole()]);
    let (host, next) = host.again(visit).await?;
    next.ensure_has(&gift)?;
    Ok((host, it.drive, gift))
}
