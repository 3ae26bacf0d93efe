//! Writes what [`decode`](super::decode) reads.

use bytes::BufMut;

use super::{Message, Update, flag, shapes, tag};

pub(super) fn write(message: &Message, out: &mut Vec<u8>) {
    let out = &mut Out(out);
    match message {
        Message::Auth(proof) => out.byte(tag::AUTH).rest(proof),
        Message::AuthOk(capabilities) => out.byte(tag::AUTH_OK).names(capabilities),
        Message::Error { id, code, message } => {
            out.byte(tag::ERROR).number(*id);
            code.inspect(|code| _ = out.number(code.0));
            out.rest(message)
        }
        Message::Get { id, subject } => out.byte(tag::GET).number(*id).rest(subject),
        Message::Update(update) => out.byte(tag::UPDATE).update(update),
        Message::Destroy { id, subject } => out.byte(tag::DESTROY).number(*id).rest(subject),
        Message::Commit { id, json } => out.byte(tag::COMMIT).number(*id).rest(json),
        Message::CommitOk { id, commit } => out.byte(tag::COMMIT_OK).number(*id).rest(commit),
        Message::GetMany { id, subjects } => out.byte(tag::GET_MANY).number(*id).texts(subjects),
        Message::GetManyResult { id, frames } => {
            out.byte(tag::GET_MANY_RESULT).number(*id).length(frames.len());
            frames.iter().fold(out, |out, frame| out.bytes(frame))
        }
        Message::Sub(subject) => out.byte(tag::SUB).rest(subject),
        Message::Unsub(subject) => out.byte(tag::UNSUB).rest(subject),
        Message::Sync { drive, hash, inventory } => {
            out.byte(tag::SYNC).text(drive).text(hash).rest(shapes::print(inventory))
        }
        Message::SyncOk(drive) => out.byte(tag::SYNC_OK).text(drive),
        Message::SyncDiff { drive, diff } => {
            out.byte(tag::SYNC_DIFF).text(drive).rest(shapes::print(diff))
        }
        Message::SyncPush { drive, is_last, entries } => {
            let flags = set_if(*is_last, flag::LAST);
            out.byte(tag::SYNC_PUSH).text(drive).byte(flags).length(entries.len());
            entries.iter().fold(out, |out, (subject, data)| out.text(subject).bytes(data))
        }
        Message::BlobRequest(blob) => out.byte(tag::BLOB_REQUEST).rest(blob.0),
        Message::BlobResponse(blob, data) => out.byte(tag::BLOB_RESPONSE).rest(blob.0).rest(data),
        Message::QueryUpdate { property, value, added, removed } => {
            out.byte(tag::QUERY_UPDATE).text(property).text(value).texts(added).texts(removed)
        }
        Message::Hello { name, capabilities } => {
            out.byte(tag::HELLO).text(name).names(capabilities)
        }
        Message::SyncResend(drive) => out.byte(tag::SYNC_RESEND).rest(drive),
        Message::Ephemeral { channel, subject, agent, payload } => {
            out.byte(tag::EPHEMERAL).byte(*channel as u8).text(subject).text(agent).rest(payload)
        }
        Message::Keepalive => out.byte(tag::KEEPALIVE),
        Message::Challenge(nonce) => out.byte(tag::CHALLENGE).rest(nonce),
        Message::Text(text) => out.rest(text.encode()),
    };
}

struct Out<'a>(&'a mut Vec<u8>);

impl Out<'_> {
    fn update(&mut self, update: &Update) -> &mut Self {
        let Update { id, subject, commit, is_snapshot, is_push, data } = update;
        let flags = set_if(*is_snapshot, flag::SNAPSHOT)
            | set_if(commit.is_some(), flag::COMMIT_ID)
            | set_if(*is_push, flag::PUSH);
        self.byte(flags).number(*id).text(subject);
        commit.iter().fold(self, |out, commit| out.text(commit)).rest(data)
    }

    /// The baseline has no list of capabilities, not even an empty one.
    fn names(&mut self, names: &[String]) -> &mut Self {
        if names.is_empty() { self } else { self.rest(shapes::print(&names)) }
    }

    fn texts(&mut self, texts: &[String]) -> &mut Self {
        texts.iter().fold(self.length(texts.len()), |out, text| out.text(text))
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.length(text.len()).rest(text)
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        let length = u32::try_from(bytes.len()).expect("Loro cannot encode 4 GiB");
        self.rest(length.to_be_bytes()).rest(bytes)
    }

    fn length(&mut self, length: usize) -> &mut Self {
        self.number(length.try_into().expect("the message's builder has bounded it"))
    }

    fn number(&mut self, number: u16) -> &mut Self {
        self.rest(number.to_be_bytes())
    }

    fn byte(&mut self, byte: u8) -> &mut Self {
        self.rest([byte])
    }

    fn rest(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.put_slice(bytes.as_ref());
        self
    }
}

fn set_if(is_set: bool, flag: u8) -> u8 {
    if is_set { flag } else { 0 }
}
