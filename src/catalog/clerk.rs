//! Runs requests about resources: from the index where it can, and as errands to rooms where not.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use syncmux_bus::{
    Agent, BlobId, Cause, Counters, Event, Listing, Refusal, Request, RequestId, Response,
    RoomName, Submission,
};
use tokio::sync::mpsc;

use super::follows::Follows;
use crate::{
    auth::{Need, Pass, Reach},
    connection::{Credit, Delivery, Outbox, run_errand},
    gateway::Gateway,
    room::{Errand, Look},
};

/// How many rooms one request keeps busy. Their writes share one sync of the disk.
const ROOMS_AT_ONCE: usize = 32;

/// How often a write is tried whose new parent may be in the same request. Each round adds a level
/// of folders; any deeper ones follow with the next sync.
const WRITE_ROUNDS: usize = 16;

/// Runs one connection's requests in order. Its queue is bounded by their credit.
pub(crate) struct Clerk(mpsc::UnboundedSender<(RequestId, Option<Agent>, Request, Credit)>);

impl Clerk {
    /// What has been submitted is still done after the clerk is dropped.
    pub(crate) fn start(gateway: &Arc<Gateway>, pass: Pass, outbox: Arc<Outbox>) -> Self {
        let (clerk, mut requests) = mpsc::unbounded_channel();
        let mut follows = Follows::new(Arc::clone(gateway), pass.clone(), Arc::clone(&outbox));
        let (tasks, gateway) = (&gateway.tasks, Arc::clone(gateway));
        tasks.spawn(async move {
            loop {
                let next = tokio::select! {
                    next = requests.recv() => next,
                    changes = follows.unchecked() => {
                        follows.relay(changes).await;
                        continue;
                    }
                };
                let Some((id, agent, request, _credit)) = next else { break };
                let only_asks = matches!(
                    request,
                    Request::Read(_) | Request::Render(_) | Request::List(_) | Request::GetBlob(_)
                );
                let response = match request {
                    _ if only_asks && outbox.closed().is_some() => continue,
                    Request::Follow(name, term) => match gateway.router.catch_up().await {
                        Ok(()) => follows.add(id, agent, name, term).await,
                        Err(why) => Err(why),
                    },
                    Request::Unfollow(id) => Ok(follows.remove(id)),
                    request => Box::pin(serve(&gateway, &pass, agent, request)).await,
                };
                // The changes that a request has made come before its answer.
                let changes = follows.take();
                follows.relay(changes).await;
                outbox.send(Event::Response(id, response), Delivery::Reply);
                tokio::task::consume_budget().await;
            }
        });
        Self(clerk)
    }

    pub(crate) fn submit(
        &self,
        id: RequestId,
        agent: Option<Agent>,
        request: Request,
        credit: Credit,
    ) {
        // It fails only while the runtime is shutting down.
        let _ = self.0.send((id, agent, request, credit));
    }
}

/// Runs a request that needs no connection.
pub(crate) async fn serve(
    gateway: &Gateway,
    pass: &Pass,
    agent: Option<Agent>,
    request: Request,
) -> Result<Response, Refusal> {
    let catalog = &gateway.router.catalog;
    gateway.router.catch_up().await?;
    match request {
        Request::Read(wanted) => Ok(Response::Documents(read(gateway, pass, agent, wanted).await)),
        Request::Render(name) => {
            pass.grant(&name, Need::Read).await?;
            let [fields, snapshot] = look(gateway, name, agent, Look::Render).await?;
            Ok(Response::Rendered { fields, snapshot })
        }
        Request::Write(submissions) => {
            Ok(Response::Written(write(gateway, pass, agent, submissions).await))
        }
        Request::Destroy(name, evidence) => destroy(gateway, pass, agent, name, evidence).await,
        Request::List(name) => list(gateway, pass, agent, name).await,
        Request::GetBlob(blob) => {
            let readable = pass.reach(catalog.rooms_of(blob).await, Need::Read).await?;
            catalog.get_blob(blob, agent, &readable).await.map(Response::Blob)
        }
        Request::PutBlob(blob, content) => {
            let limit = gateway.config.limits.blob_size;
            if content.len() > limit {
                let detail = format!("the blob passes {limit} bytes (limits.blob_size)");
                return Err(Refusal::new(Cause::TooLarge, detail));
            }
            let writable = pass.reach(catalog.rooms_of(blob).await, Need::Write).await?;
            catalog.put_blob(blob, content, agent, &writable).await.map(|()| Response::Done)
        }
        _ => Err(Refusal::invalid("this request needs a connection")),
    }
}

async fn look<const PARTS: usize>(
    gateway: &Gateway,
    name: RoomName,
    agent: Option<Agent>,
    look: Look,
) -> Result<[Bytes; PARTS], Refusal> {
    let parts = run_errand(gateway, name, agent, Errand::Look(look)).await?;
    Ok(parts.try_into().expect("each look has its number of parts"))
}

async fn list(
    gateway: &Gateway,
    pass: &Pass,
    agent: Option<Agent>,
    name: RoomName,
) -> Result<Response, Refusal> {
    pass.grant(&name, Need::Read).await?;
    let listed = gateway.router.catalog.index().list(&name, agent);
    let mut listing = match listed {
        Err(why) if why.cause == Cause::NotFound => {
            let [version] = look(gateway, name.clone(), agent, Look::Version).await?;
            let version = serde_json::from_slice(&version).map_err(Refusal::invalid)?;
            let mut alone = Listing::default();
            alone.resources.push((name, version));
            alone.is_ordinary = true;
            alone
        }
        listed => listed?,
    };
    if !pass.is_open() {
        let names = listing.resources.iter().map(|it| it.0.clone());
        let names = names.chain(listing.destroyed.iter().map(|it| it.0.clone())).collect();
        let readable = pass.reach(names, Need::Read).await?;
        listing.resources.retain(|(name, _)| readable.covers(name));
        listing.destroyed.retain(|(name, _)| readable.covers(name));
    }
    Ok(Response::Listing(listing))
}

async fn read(
    gateway: &Gateway,
    pass: &Pass,
    agent: Option<Agent>,
    wanted: Vec<(RoomName, Counters)>,
) -> Vec<Result<Bytes, Refusal>> {
    let count = wanted.len();
    let export = |(name, since): (RoomName, Counters)| async move {
        pass.grant(&name, Need::Read).await?;
        look(gateway, name, agent, Look::Export(since)).await.map(|[update]| update)
    };
    let mut exports = stream::iter(wanted).map(export).buffered(ROOMS_AT_ONCE);
    let (mut documents, mut size) = (Vec::new(), 0);
    while size <= gateway.config.limits.update_size
        && let Some(document) = exports.next().await
    {
        size += document.as_ref().map_or(0, Bytes::len);
        documents.push(document);
    }
    let too_much = Refusal::new(Cause::Busy, "the answer has passed limits.update_size; ask again");
    documents.resize(count, Err(too_much));
    documents
}

async fn write(
    gateway: &Gateway,
    pass: &Pass,
    agent: Option<Agent>,
    submissions: Vec<Submission>,
) -> Vec<Result<Option<BlobId>, Refusal>> {
    let submit = async |place: usize| {
        let (name, errand) = (&submissions[place].name, Errand::Submit(submissions[place].clone()));
        pass.grant(name, Need::Write).await?;
        run_errand(gateway, name.clone(), agent, errand).await?;
        gateway.router.catch_up().await?;
        let catalog = &gateway.router.catalog;
        let blob = catalog.index().get(name).and_then(|record| record.description.blob);
        let readable = match blob.filter(|_| !pass.is_open()) {
            Some(blob) => pass.reach(catalog.rooms_of(blob).await, Need::Read).await?,
            None if pass.is_open() => Reach::ALL,
            None => return Ok(None),
        };
        catalog.claim_blob(name, agent, &readable).await
    };
    // A drive goes first, since the rest may need it to exist.
    let is_drive =
        |&place: &usize| submissions[place].drive.as_ref() == Some(&submissions[place].name);
    let (drives, mut rest): (Vec<_>, Vec<_>) = (0..submissions.len()).partition(is_drive);
    let mut written = vec![Ok(None); submissions.len()];
    for place in drives {
        written[place] = submit(place).await;
    }
    for _ in 0..WRITE_ROUNDS {
        for some in rest.chunks(ROOMS_AT_ONCE) {
            let outcomes = join_all(some.iter().copied().map(&submit)).await;
            some.iter().zip(outcomes).for_each(|(&place, outcome)| written[place] = outcome);
        }
        let tried = rest.len();
        rest.retain(|&place| matches!(&written[place], Err(why) if why.cause == Cause::NotFound));
        if rest.len() == tried {
            break;
        }
    }
    written
}

/// The one tombstone closes the resource and all below it. The rest only frees their space.
async fn destroy(
    gateway: &Gateway,
    pass: &Pass,
    agent: Option<Agent>,
    name: RoomName,
    evidence: Bytes,
) -> Result<Response, Refusal> {
    let catalog = &gateway.router.catalog;
    pass.grant(&name, Need::Write).await?;
    let mut doomed = catalog.index().below(&name);
    doomed.retain(|name| !catalog.index().is_gone(name));
    let writable = pass.reach(doomed.clone(), Need::Write).await?;
    if !doomed.iter().all(|name| writable.covers(name)) {
        return Err(Refusal::new(Cause::Forbidden, "the token may not write all that is below it"));
    }
    run_errand(gateway, name.clone(), agent, Errand::Destroy(evidence)).await?;
    if let Err(why) = purge(gateway, name).await {
        tracing::warn!(cause = ?why.detail, "a destroyed resource still takes space in the store");
    }
    Ok(Response::Done)
}

/// Frees the space of a resource that has been destroyed, and of all below it.
pub(crate) async fn purge(gateway: &Gateway, name: RoomName) -> Result<(), Refusal> {
    gateway.router.catch_up().await?;
    let catalog = &gateway.router.catalog;
    let below = catalog.index().below(&name);
    let destroyed: BTreeSet<_> = below.into_iter().chain([name]).collect();
    let purge = |name| run_errand(gateway, name, None, Errand::Purge);
    let purged = stream::iter(destroyed.clone()).map(purge).buffer_unordered(ROOMS_AT_ONCE);
    let failures =
        purged.filter_map(|purged| std::future::ready(purged.err())).collect::<Vec<_>>().await;
    catalog.sweep_blobs(&destroyed).await?;
    failures.into_iter().next().map_or(Ok(()), Err)
}
