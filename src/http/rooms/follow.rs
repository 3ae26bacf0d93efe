//! A room as server-sent events.

use std::{convert::Infallible, mem, sync::Arc, time::Duration};

use axum::{
    Extension,
    body::Body,
    http::{HeaderName, header},
    response::IntoResponse,
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde_json::json;
use syncmux_bus::{Broadcast, Cause, Refusal};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::request::{Choice, Params, Target};
use crate::{
    api::{self, Actor},
    auth::{Grant, Need},
    config::Crdt,
    connection::{Caller, Follower, News},
    http::Failure,
};

/// Proxies drop a stream that is silent for a minute or so.
const KEEP_ALIVE_TIME: Duration = Duration::from_secs(15);

/// After a look at the room a follower rests for this long, or this many times as long as the look
/// took, so that a large document is not read again for each keystroke.
const REST_TIME: Duration = Duration::from_millis(50);
const REST_FACTOR: u32 = 5;

/// Tells nginx to pass each event on at once.
const BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

/// One event, in pieces so that all followers share the bytes of a document.
type Frame = [Bytes; 3];

struct Relay {
    target: Target,
    actor: Actor,
    document: Option<Crdt>,
    /// It holds one frame. What else waits is in the follower's outbox, which is bounded.
    frames: mpsc::Sender<Frame>,
}

pub(super) async fn follow(
    target: Target,
    Params(Choice { document }): Params<Choice>,
    Extension(caller): Extension<Arc<Caller>>,
) -> Result<impl IntoResponse, Failure> {
    let (grant, actor) = (target.access.grant(&target.room, Need::Read).await?, target.actor());
    let ((frames, sent), (verdict, heard)) = (mpsc::channel(1), oneshot::channel());
    // A body is not polled while its reader stalls, and a stop must not wait for that.
    let tasks = target.gateway.tasks.clone();
    tasks.spawn(Relay { target, actor, document, frames }.run(caller, grant, verdict));
    heard
        .await
        .unwrap_or_else(|_| Err(Refusal::new(Cause::Unavailable, "the stream has failed")))?;

    let body = stream::unfold(Some(sent), async |sent| {
        let mut sent = sent?;
        let frame: Frame = sent.recv().await?;
        let goes_on = frame[0] != head("end");
        Some((stream::iter(frame), goes_on.then_some(sent)))
    });
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (BUFFERING, "no")];
    Ok((headers, Body::from_stream(body.flatten().map(Ok::<_, Infallible>))))
}

impl Relay {
    /// `verdict` hears whether the stream starts.
    async fn run(
        self,
        caller: Arc<Caller>,
        grant: Option<Arc<Grant>>,
        verdict: oneshot::Sender<Result<(), Refusal>>,
    ) {
        let Target { gateway, room, access, .. } = &self.target;
        let follower = Follower::join(gateway, room.clone(), self.actor, &caller, grant);
        let mut verdict = Some(verdict);
        let why = tokio::select! {
            biased;
            why = follower.closed(gateway) => why,
            why = access.revoked(room) => why,
            () = self.frames.closed() => return,
            Err(why) = self.relay(&follower, &mut verdict) => why,
        };
        drop(follower);

        if let Some(verdict) = verdict {
            let _unless_it_has_gone = verdict.send(Err(why));
        } else if self.send("end", json!({ "cause": why.detail }).to_string()).await.is_ok() {
            let _taken = timeout(gateway.config.limits.silence_time, self.frames.closed()).await;
        }
    }

    async fn relay(
        &self,
        follower: &Follower,
        verdict: &mut Option<oneshot::Sender<Result<(), Refusal>>>,
    ) -> Result<Infallible, Refusal> {
        let Target { gateway, room, .. } = &self.target;
        // The room takes its letters in order, so no change can fall between the seat and this.
        let mut shown = self.read_document().await?.unwrap_or(Bytes::from_static(b"{}"));
        verdict.take().map(|verdict| verdict.send(Ok(())));
        self.send("document", shown.clone()).await?;

        let (mut is_edited, mut have_moved, mut rested) = (false, false, Instant::now());
        loop {
            tokio::select! {
                news = follower.news() => for news in news {
                    match news {
                        News::Edited => is_edited = true,
                        News::Moved => have_moved = true,
                        News::Event(event) => self.send("event", spell(&event)).await?,
                        News::Ended(why) => return Err(why),
                    }
                },
                () = sleep_until(rested), if is_edited || have_moved => {
                    let start = Instant::now();
                    if mem::take(&mut is_edited)
                        && let Some(json) = self.read_document().await?.filter(|it| *it != shown)
                    {
                        shown = json;
                        self.send("document", shown.clone()).await?;
                    }
                    if mem::take(&mut have_moved) {
                        let members = api::members(gateway, room, self.actor).await?;
                        self.send("members", members).await?;
                    }
                    rested = Instant::now() + REST_TIME.max(start.elapsed() * REST_FACTOR);
                }
                () = sleep(KEEP_ALIVE_TIME) => {
                    self.send_frame([":", " keep-alive", "\n\n"].map(Bytes::from)).await?;
                }
            }
        }
    }

    async fn read_document(&self) -> Result<Option<Bytes>, Refusal> {
        match api::json(&self.target.gateway, &self.target.room, self.actor, self.document).await {
            Err(why) if why.cause == Cause::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    /// `json` is on one line.
    async fn send(&self, event: &str, json: impl Into<Bytes>) -> Result<(), Refusal> {
        self.send_frame([head(event), json.into(), "\n\n".into()]).await
    }

    async fn send_frame(&self, frame: Frame) -> Result<(), Refusal> {
        let sent = timeout(self.target.gateway.config.limits.silence_time, self.frames.send(frame));
        let stalled = || Refusal::new(Cause::Unavailable, "not read for limits.silence_time");
        sent.await.ok().and_then(Result::ok).ok_or_else(stalled)
    }
}

fn head(event: &str) -> Bytes {
    format!("event: {event}\ndata: ").into()
}

/// A member's JSON may be spread over lines. Only its white space can hold a line's end.
fn spell(event: &Broadcast) -> String {
    let data = String::from_utf8_lossy(&event.data).replace(['\r', '\n'], " ");
    format!(r#"{{"from":{},"event":{data}}}"#, json!(&*event.sender))
}
