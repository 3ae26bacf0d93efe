//! The server that a client under test talks to. It has nothing, and accepts everyone.

use serde_json::{Value, json};

use super::{
    agent::{commit_id, random},
    link::Link,
    resource::Resource,
    versions::{Versions, covers, vector},
    wire::{Entry, Error, Message},
};
use crate::conform::{
    Visit,
    case::{Outcome, ensure, failed, unsupported},
};

pub(super) struct Host {
    pub(super) link: Link,
    /// That of the CHALLENGE, which only a client that says HELLO is sent.
    pub(super) nonce: Option<String>,
}

/// What a client says that it has.
pub(super) struct Inventory {
    pub(super) drive: Resource,
    pub(super) hash: String,
    pub(super) state: Value,
    pub(super) versions: Versions,
}

impl Host {
    pub(super) async fn accept(visit: &Visit, name: &str) -> Outcome<Self> {
        let link = Link::new(visit.accept(name).await?.socket);
        Ok(Self { link, nonce: None })
    }

    /// Accepts a connection, and serves it until a SYNC with versions waits for its answer.
    pub(super) async fn syncing(visit: &Visit, name: &str) -> Outcome<(Self, Inventory)> {
        let mut host = Self::accept(visit, name).await?;
        let sync = |message| match message {
            Message::Sync { drive, hash, state } if state["probe"] != true => {
                Some((drive, hash, state))
            }
            _ => None,
        };
        let (drive, hash, state) = host.serve_until("SYNC", sync).await?;
        let versions = Versions::parse(&state).map_err(|why| failed("versions in SYNC", why))?;
        Ok((host, Inventory { drive: Resource::blank(&drive, &drive), hash, state, versions }))
    }

    /// The case is unsupported if the client keeps the connection but never sends `what`.
    pub(super) async fn serve_until<T>(
        &mut self,
        what: &str,
        pick: impl Fn(Message) -> Option<T>,
    ) -> Outcome<T> {
        let deadline = self.link.deadline();
        loop {
            let message = match self.link.hear(deadline).await? {
                Ok(message) => message,
                Err(has_ended) => {
                    ensure(!has_ended, what, "the end of the connection")?;
                    return Err(unsupported(format_args!("the client sends no {what}")));
                }
            };
            if let Some(answer) = self.answer(&message) {
                self.link.send(answer);
            }
            if let Some(found) = pick(message) {
                return Ok(found);
            }
        }
    }

    /// Answers the SYNC. Each of `push` follows in a chunk of its own.
    pub(super) fn differ(&self, drive: &Resource, pull: &[&String], push: Vec<Entry>) {
        let subjects: Vec<_> = push.iter().map(|it| &it.subject).collect();
        self.send_diff(drive, json!({ "pull": pull, "push": subjects }));
        let mut entries = push.into_iter();
        loop {
            let (chunk, is_last) = (Vec::from_iter(entries.next()), entries.len() == 0);
            self.link.send(Message::push(&drive.subject, chunk, is_last));
            if is_last {
                return;
            }
        }
    }

    pub(super) fn send_diff(&self, drive: &Resource, diff: Value) {
        self.link.send(Message::SyncDiff { drive: drive.subject.clone(), diff });
    }

    /// Makes the client come back. Its next SYNC shows what it has kept.
    pub(super) async fn again(self, visit: &Visit) -> Outcome<(Self, Inventory)> {
        self.link.socket.close(1013, "come back").await;
        Self::syncing(visit, "next").await
    }

    fn answer(&mut self, message: &Message) -> Option<Message> {
        let is_later = self.nonce.is_some();
        Some(match message {
            Message::Hello { .. } => {
                Message::Challenge { nonce: self.nonce.insert(hex::encode(random::<32>())).clone() }
            }
            Message::Auth { .. } => {
                let names = ["auth-nonce", "client-hello", "sync-probe"].map(String::from);
                Message::AuthOk { capabilities: is_later.then(|| names.into()) }
            }
            Message::Keepalive => Message::Keepalive,
            &Message::Get { id, .. } => {
                let message = "Resource not found. This server has nothing.".into();
                Message::Error(Error { id, code: is_later.then_some(0), message })
            }
            Message::Commit { id, commit } => {
                let mut receipt = commit.as_object()?.clone();
                receipt.insert("@id".into(), commit_id(commit).into());
                Message::CommitOk { id: *id, receipt: json!(receipt).to_string() }
            }
            Message::Sync { drive, state, .. } if state["probe"] == true => {
                Message::SyncResend { drive: drive.clone() }
            }
            Message::Text { keyword, body } if keyword == "RBSR_FP" => {
                let empty = vec![Versions::of([]).fingerprint(); body["ranges"].as_array()?.len()];
                Message::text(keyword, json!({ "drive": body["drive"], "fps": empty }))
            }
            Message::Text { keyword, body } if keyword == "RBSR_ITEMS" => {
                Message::text(keyword, json!({ "drive": body["drive"], "items": [] }))
            }
            _ => return None,
        })
    }
}

impl Inventory {
    pub(super) fn ensure_has(&self, resource: &Resource) -> Outcome {
        let (own, theirs) = (vector(resource), self.versions.0.get(&resource.subject));
        let has_it = theirs.is_some_and(|theirs| covers(theirs, &own));
        let expected = format_args!("its next SYNC to have {} at {own:?}", resource.subject);
        ensure(has_it, expected, format_args!("{theirs:?}"))
    }

    pub(super) fn ensure_lacks(&self, Resource { subject, .. }: &Resource) -> Outcome {
        let expected = format_args!("its next SYNC to be without {subject}");
        ensure(!self.versions.0.contains_key(subject), expected, "one that still has it")
    }
}
