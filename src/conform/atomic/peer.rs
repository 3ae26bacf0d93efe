//! A client of the server under test.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{
    agent::Agent,
    link::{Link, keep, pick},
    resource::{Resource, unused_subject},
    wire::{Chunk, Error, Message, Update},
};
use crate::conform::{
    Trial,
    case::{Outcome, Stop, ensure, failed, unsupported},
    socket::Socket,
};

/// The baseline acknowledges no write, so a peer asks this often whether it shows.
const POLL_TIME: Duration = Duration::from_millis(50);

pub(super) struct Peer {
    link: Link,
    pub(super) agent: Agent,
    /// What its proofs name.
    pub(super) origin: String,
    capabilities: Vec<String>,
    last_id: u16,
}

/// The server's answer to a request.
pub(super) type Answer<T> = Outcome<Result<T, Error>>;

impl Peer {
    /// It has sent nothing yet.
    pub(super) fn on(socket: Socket, trial: &Trial, agent: &Agent) -> Self {
        let (link, origin) = (Link::new(socket), trial.target.url.origin());
        Self { link, agent: agent.clone(), origin, capabilities: Vec::new(), last_id: 0 }
    }

    pub(super) async fn connect(trial: &Trial, name: &str, agent: &Agent) -> Outcome<Self> {
        Ok(Self::on(trial.connect(name, "").await?, trial, agent))
    }

    pub(super) async fn baseline(trial: &Trial, name: &str, agent: &Agent) -> Outcome<Self> {
        let mut peer = Self::connect(trial, name, agent).await?;
        peer.sign_in().await?;
        Ok(peer)
    }

    pub(super) async fn later(trial: &Trial, name: &str, agent: &Agent) -> Outcome<Self> {
        Self::connect(trial, name, agent).await?.greet(&[]).await
    }

    /// HELLO and AUTH. A server of the later revision answers with its capabilities.
    pub(super) async fn greet(mut self, capabilities: &[&str]) -> Outcome<Self> {
        self.say_hello(capabilities);
        let theirs = self.sign_in().await?;
        self.capabilities = theirs.ok_or_else(|| unsupported("it speaks only the baseline"))?;
        Ok(self)
    }

    pub(super) fn say_hello(&self, capabilities: &[&str]) {
        let capabilities = Some(capabilities.iter().map(|&it| it.into()).collect());
        self.send(Message::Hello { name: "syncmux conform".into(), capabilities });
    }

    pub(super) fn needs(&self, capability: &str) -> Outcome {
        let has = self.capabilities.iter().any(|it| it == capability);
        has.then_some(()).ok_or_else(|| unsupported(format_args!("it does not list {capability}")))
    }

    pub(super) async fn sign_in(&mut self) -> Outcome<Option<Vec<String>>> {
        let answer = self.auth(self.agent.proof(&self.origin)).await?;
        answer.map_err(|error| refused("AUTH_OK", &error))
    }

    pub(super) async fn auth(&mut self, proof: Value) -> Answer<Option<Vec<String>>> {
        self.send(Message::Auth { proof });
        let answer = |message| match message {
            Message::AuthOk { capabilities } => Some(Ok(capabilities)),
            Message::Error(error) => Some(Err(error)),
            _ => None,
        };
        self.wait("AUTH_OK or ERROR", answer).await
    }

    pub(super) fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id % u16::MAX + 1;
        self.last_id
    }

    pub(super) async fn get(&mut self, subject: &str) -> Answer<Update> {
        let id = self.next_id();
        self.send(Message::Get { id, subject: subject.into() });
        self.answer_to(id).await
    }

    pub(super) async fn answer_to(&mut self, id: u16) -> Answer<Update> {
        self.wait(format_args!("an UPDATE or ERROR with the id {id}"), |it| answer(id, it)).await
    }

    /// The server's copy.
    pub(super) async fn fetch(&mut self, resource: &Resource) -> Outcome<Resource> {
        let update = self.get(&resource.subject).await?;
        copy_of(resource, &update.map_err(|error| refused("the resource", &error))?)
    }

    /// The ERROR that a GET must have.
    pub(super) async fn miss(&mut self, subject: &str) -> Outcome<Error> {
        let expected = format_args!("an ERROR for {subject}");
        self.get(subject).await?.err().ok_or_else(|| failed(expected, "an UPDATE"))
    }

    /// For a message that has no answer. A round trip after it shows that the server has read it.
    pub(super) async fn tell(&mut self, message: Message) -> Outcome {
        self.send(message);
        self.get(&unused_subject()).await.map(drop)
    }

    /// The same after something that may make the server hang up.
    pub(super) async fn settle(&mut self) -> Outcome {
        let (id, deadline) = (self.next_id(), self.deadline());
        self.send(Message::Get { id, subject: unused_subject() });
        loop {
            match self.hear(deadline).await? {
                Ok(message) if answer(id, message.clone()).is_some() => return Ok(()),
                Ok(message) => keep(&mut self.unclaimed, message)?,
                Err(has_ended) => {
                    return ensure(has_ended, "an answer to the next GET, or a close", "neither");
                }
            }
        }
    }

    pub(super) async fn subscribe(&mut self, resource: &Resource) -> Outcome {
        self.tell(Message::Sub { subject: resource.subject.clone() }).await
    }

    /// Sends a keyword such as `LORO_SYNC_SUBSCRIBE`.
    pub(super) async fn tune(&mut self, keyword: &str, resource: &Resource) -> Outcome {
        self.send(Message::text(keyword, json!({ "subject": resource.subject })));
        self.get(&resource.subject).await.map(drop)
    }

    /// Imports pushes until the copy has this name, and returns them.
    pub(super) async fn follow(&mut self, copy: &Resource, name: &str) -> Outcome<Vec<Update>> {
        let mut pushes = Vec::new();
        while copy.value("name") != name {
            let expected = format_args!("an UPDATE that names {} {name:?}", copy.subject);
            let push = pick!(Message::Update(it) if it.subject == copy.subject => it);
            let push = self.wait(expected, push).await?;
            copy.import(&push.loro.0)?;
            pushes.push(push);
        }
        Ok(pushes)
    }

    /// Writes resources of one drive by SYNC_PUSH, the only write that every server takes here.
    pub(super) async fn store(&mut self, resources: &[&Resource]) -> Outcome {
        let Some(last) = resources.last() else { return Ok(()) };
        let mut chunks = resources.chunks(Chunk::MAX_ENTRIES).peekable();
        while let Some(chunk) = chunks.next() {
            let entries = chunk.iter().map(|it| it.whole()).collect();
            self.send(Message::push(&last.drive, entries, chunks.peek().is_none()));
        }
        self.await_stored(last).await
    }

    pub(super) async fn rename(&mut self, resource: &Resource, name: &str) -> Outcome {
        let entry = resource.entry(resource.set("name", name));
        self.send(Message::push(&resource.drive, vec![entry], true));
        self.await_stored(resource).await
    }

    pub(super) async fn await_stored(&mut self, resource: &Resource) -> Outcome {
        let deadline = self.deadline();
        loop {
            let got = match self.get(&resource.subject).await? {
                Ok(update) if copy_of(resource, &update)?.includes(resource) => return Ok(()),
                Ok(_) => "a snapshot without it".into(),
                Err(error) => error.message,
            };
            let refusal = self.take(pick!(Message::Error(it) => it.message));
            let is_hopeful = refusal.is_none() && Instant::now() < deadline;
            ensure(is_hopeful, "a GET to show what was written", refusal.unwrap_or(got))?;
            sleep(POLL_TIME).await;
        }
    }

    /// Sends DESTROY, which Atomic's own servers ignore.
    pub(super) async fn destroy(&mut self, resource: &Resource) -> Outcome {
        self.tell(Message::Destroy { id: 0, subject: resource.subject.clone() }).await?;
        let is_gone = self.get(&resource.subject).await?.is_err();
        is_gone.then_some(()).ok_or_else(|| unsupported("it takes no DESTROY from a client"))
    }

    pub(super) async fn try_commit(&mut self, commit: Value) -> Answer<String> {
        let id = self.next_id();
        self.send(Message::Commit { id, commit });
        let answer = |message| match message {
            Message::CommitOk { id: of, receipt } if of == id => Some(Ok(receipt)),
            Message::Error(error) if error.id == id => Some(Err(error)),
            _ => None,
        };
        self.wait(format_args!("a COMMIT_OK or ERROR with the id {id}"), answer).await
    }

    /// Returns the receipt.
    pub(super) async fn commit(&mut self, commit: Value) -> Outcome<String> {
        self.try_commit(commit).await?.map_err(|error| refused("COMMIT_OK", &error))
    }

    /// The ERROR that the commit must have.
    pub(super) async fn commit_in_vain(&mut self, commit: Value) -> Outcome<Error> {
        self.try_commit(commit).await?.err().ok_or_else(|| failed("an ERROR", "COMMIT_OK"))
    }

    /// Sets a property by a commit of its own agent's.
    pub(super) async fn save(&mut self, resource: &Resource, name: &str, value: &str) -> Outcome {
        let commit = self.agent.change(&resource.subject, &resource.set(name, value));
        self.commit(commit).await.map(drop)
    }

    pub(super) async fn error(&mut self) -> Outcome<Error> {
        self.wait("an ERROR", pick!(Message::Error(it) => it)).await
    }
}

impl Deref for Peer {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

impl DerefMut for Peer {
    fn deref_mut(&mut self) -> &mut Link {
        &mut self.link
    }
}

pub(super) fn copy_of(resource: &Resource, update: &Update) -> Outcome<Resource> {
    let copy = Resource::blank(&resource.subject, &resource.drive);
    copy.import(&update.loro.0).map(|()| copy)
}

pub(super) fn refused(expected: &str, error: &Error) -> Stop {
    failed(expected, format_args!("the ERROR {:?}", error.message))
}

fn answer(id: u16, message: Message) -> Option<Result<Update, Error>> {
    match message {
        Message::Update(update) if update.id == id => Some(Ok(update)),
        Message::Error(error) if error.id == id => Some(Err(error)),
        _ => None,
    }
}
