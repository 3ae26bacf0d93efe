//! Writes frames.

use serde_json::json;
use syncmux_bus::Frame;

use super::{Chunk, Ephemeral, Error, Message, QueryUpdate, Update, flag};

struct Body(Vec<u8>);

impl Message {
    pub(crate) fn encode(&self) -> Frame {
        let tag = |tag: u8| Body(vec![tag]);
        let Body(bytes) = match self {
            Self::Auth { proof } => tag(0x01).rest(proof.to_string()),
            Self::AuthOk { capabilities } => tag(0x02).names(capabilities.as_deref()),
            Self::Error(Error { id, code, message }) => {
                code.iter().copied().fold(tag(0x03).number(*id), Body::number).rest(message)
            }
            Self::Get { id, subject } => tag(0x10).number(*id).rest(subject),
            Self::Update(update) => tag(0x11).update(update),
            Self::Destroy { id, subject } => tag(0x12).number(*id).rest(subject),
            Self::Commit { id, commit } => tag(0x13).number(*id).rest(commit.to_string()),
            Self::CommitOk { id, receipt } => tag(0x14).number(*id).rest(receipt),
            Self::GetMany { id, subjects } => tag(0x15).number(*id).texts(subjects),
            Self::GetManyResult { id, answers } => {
                tag(0x16).number(*id).list(answers, |body, it| body.bytes(it.encode().payload()))
            }
            Self::Sub { subject } => tag(0x20).rest(subject),
            Self::Unsub { subject } => tag(0x21).rest(subject),
            Self::Sync { drive, hash, state } => {
                tag(0x30).text(drive).text(hash).rest(state.to_string())
            }
            Self::SyncOk { drive } => tag(0x31).text(drive),
            Self::SyncDiff { drive, diff } => tag(0x32).text(drive).rest(diff.to_string()),
            Self::SyncPush(chunk) => tag(0x33).chunk(chunk),
            Self::BlobRequest { hash } => tag(0x34).rest(hash.0),
            Self::BlobResponse { hash, content } => tag(0x35).rest(hash.0).rest(&content.0),
            Self::QueryUpdate(QueryUpdate { property, value, added, removed }) => {
                tag(0x36).text(property).text(value).texts(added).texts(removed)
            }
            Self::Hello { name, capabilities } => {
                tag(0x37).text(name).names(capabilities.as_deref())
            }
            Self::SyncResend { drive } => tag(0x38).rest(drive),
            Self::Ephemeral(Ephemeral { kind, subject, agent, payload }) => {
                tag(0x40).rest([*kind]).text(subject).text(agent).rest(&payload.0)
            }
            Self::Keepalive => tag(0x41),
            Self::Challenge { nonce } => tag(0x42).rest(nonce),
            Self::Unknown { tag: unknown, body } => tag(*unknown).rest(&body.0),
            Self::Text { keyword, body } => {
                let body = body.as_str().map_or_else(|| body.to_string(), str::to_owned);
                return Frame::Text(format!("{keyword} {body}").into());
            }
        };
        Frame::Binary(bytes.into())
    }
}

impl Body {
    fn update(self, update: &Update) -> Self {
        let flags = flag_if(update.is_snapshot, flag::SNAPSHOT)
            | flag_if(update.commit.is_some(), flag::COMMIT_ID)
            | flag_if(update.is_push, flag::PUSH);
        let head = self.rest([flags]).number(update.id).text(&update.subject);
        update.commit.as_deref().into_iter().fold(head, Self::text).rest(&update.loro.0)
    }

    fn chunk(self, Chunk { drive, is_last, entries, commits }: &Chunk) -> Self {
        let flags =
            flag_if(*is_last, flag::LAST) | flag_if(commits.is_some(), flag::SIGNED_COMMITS);
        let head = self.text(drive).rest([flags]);
        let body = head.list(entries, |body, it| body.text(&it.subject).bytes(&it.loro.0));
        let Some(commits) = commits else { return body };
        body.list(commits, |body, (subject, it)| {
            body.text(subject).bytes(it.to_string().as_bytes())
        })
    }

    fn names(self, names: Option<&[String]>) -> Self {
        self.rest(names.map(|names| json!(names).to_string()).unwrap_or_default())
    }

    fn texts(self, texts: &[String]) -> Self {
        self.list(texts, |body, text| body.text(text))
    }

    fn list<T>(self, items: &[T], item: impl Fn(Self, &T) -> Self) -> Self {
        items.iter().fold(self.number(items.len() as u16), item)
    }

    fn text(self, text: &str) -> Self {
        self.number(text.len() as u16).rest(text)
    }

    fn bytes(self, bytes: &[u8]) -> Self {
        self.rest((bytes.len() as u32).to_be_bytes()).rest(bytes)
    }

    fn number(self, number: u16) -> Self {
        self.rest(number.to_be_bytes())
    }

    fn rest(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }
}

fn flag_if(is_set: bool, flag: u8) -> u8 {
    if is_set { flag } else { 0 }
}
