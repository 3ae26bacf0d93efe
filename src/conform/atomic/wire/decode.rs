//! Reads frames, strictly.

use serde::de::DeserializeOwned;
use serde_json::Value;
use syncmux_bus::{Frame, wire::Reader};

use super::{Chunk, Entry, Ephemeral, Error, Hash, Hex, Message, QueryUpdate, Update, flag};

type Read<T> = Result<T, Box<dyn std::error::Error>>;

struct Body<'a>(Reader<'a>);

impl Message {
    pub(crate) fn decode(frame: &Frame) -> Result<Self, String> {
        let bytes = frame.payload();
        // A stream does not mark text, and two tags are capital letters.
        let letters = bytes.iter().take_while(|it| it.is_ascii_uppercase() || **it == b'_').count();
        let has_keyword = letters >= 3 && bytes.get(letters) == Some(&b' ');
        let is_text = has_keyword || matches!(frame, Frame::Text(_));
        if is_text { text(bytes) } else { binary(bytes) }.map_err(|why| why.to_string())
    }
}

fn text(bytes: &[u8]) -> Read<Message> {
    let text = str::from_utf8(bytes)?;
    let (keyword, body) = text.split_once(' ').unwrap_or((text, ""));
    let body = if body.starts_with('{') { serde_json::from_str(body)? } else { body.into() };
    Ok(Message::text(keyword, body))
}

fn binary(bytes: &[u8]) -> Read<Message> {
    let mut body = Body(Reader::new(bytes));
    let message = match body.0.byte()? {
        0x01 => Message::Auth { proof: body.json()? },
        0x02 => Message::AuthOk { capabilities: body.optional_json()? },
        0x03 => Message::Error(body.error()?),
        0x10 => Message::Get { id: body.number()?, subject: body.last_text()? },
        0x11 => Message::Update(body.update()?),
        0x12 => Message::Destroy { id: body.number()?, subject: body.last_text()? },
        0x13 => Message::Commit { id: body.number()?, commit: body.json()? },
        0x14 => Message::CommitOk { id: body.number()?, receipt: body.last_text()? },
        0x15 => Message::GetMany { id: body.number()?, subjects: body.list(Body::text)? },
        0x16 => Message::GetManyResult { id: body.number()?, answers: body.list(Body::answer)? },
        0x20 => Message::Sub { subject: body.last_text()? },
        0x21 => Message::Unsub { subject: body.last_text()? },
        0x30 => Message::Sync {
            drive: body.text()?,
            hash: body.text()?,
            state: body.optional_json()?.unwrap_or_default(),
        },
        0x31 => Message::SyncOk { drive: body.text()? },
        0x32 => Message::SyncDiff { drive: body.text()?, diff: body.json()? },
        0x33 => Message::SyncPush(body.chunk()?),
        0x34 => Message::BlobRequest { hash: body.hash()? },
        0x35 => Message::BlobResponse { hash: body.hash()?, content: Hex(body.rest().into()) },
        0x36 => Message::QueryUpdate(QueryUpdate {
            property: body.text()?,
            value: body.text()?,
            added: body.list(Body::text)?,
            removed: body.list(Body::text)?,
        }),
        0x37 => Message::Hello { name: body.text()?, capabilities: body.optional_json()? },
        0x38 => Message::SyncResend { drive: body.last_text()? },
        0x40 => Message::Ephemeral(Ephemeral {
            kind: body.0.byte()?,
            subject: body.text()?,
            agent: body.text()?,
            payload: Hex(body.rest().into()),
        }),
        0x41 => Message::Keepalive,
        0x42 => Message::Challenge { nonce: body.last_text()? },
        tag => Message::Unknown { tag, body: Hex(body.rest().into()) },
    };
    body.0.finish()?;
    Ok(message)
}

impl<'a> Body<'a> {
    /// No message begins with a zero byte and every code does, which tells the revisions apart.
    fn error(&mut self) -> Read<Error> {
        let id = self.number()?;
        let code = self.0.rest().starts_with(&[0]).then(|| self.number()).transpose()?;
        Ok(Error { id, code, message: self.last_text()? })
    }

    fn update(&mut self) -> Read<Update> {
        let flags = self.0.byte()?;
        Ok(Update {
            id: self.number()?,
            subject: self.text()?,
            is_snapshot: flags & flag::SNAPSHOT != 0,
            is_push: flags & flag::PUSH != 0,
            commit: (flags & flag::COMMIT_ID != 0).then(|| self.text()).transpose()?,
            loro: Hex(self.rest().into()),
        })
    }

    fn answer(&mut self) -> Read<Message> {
        match self.bytes()? {
            frame @ [0x03 | 0x11, ..] => binary(frame),
            _ => Err("an answer in GET_MANY_RESULT is neither UPDATE nor ERROR".into()),
        }
    }

    fn chunk(&mut self) -> Read<Chunk> {
        let (drive, flags) = (self.text()?, self.0.byte()?);
        let entry =
            |it: &mut Self| Ok(Entry { subject: it.text()?, loro: Hex(it.bytes()?.into()) });
        let commit =
            |it: &mut Self| Ok((it.text()?, serde_json::from_slice::<Value>(it.bytes()?)?));
        Ok(Chunk {
            drive,
            is_last: flags & flag::LAST != 0,
            entries: self.list(entry)?,
            commits: (flags & flag::SIGNED_COMMITS != 0).then(|| self.list(commit)).transpose()?,
        })
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Read<T>) -> Read<Vec<T>> {
        (0..self.number()?).map(|_| item(self)).collect()
    }

    fn optional_json<T: DeserializeOwned>(&mut self) -> Read<Option<T>> {
        (!self.0.rest().is_empty()).then(|| self.json()).transpose()
    }

    fn json<T: DeserializeOwned>(&mut self) -> Read<T> {
        serde_json::from_slice(self.rest()).map_err(|why| format!("its JSON is bad: {why}").into())
    }

    fn number(&mut self) -> Read<u16> {
        Ok(u16::from_be_bytes(self.0.array()?))
    }

    fn hash(&mut self) -> Read<Hex<Hash>> {
        Ok(Hex(self.0.array()?))
    }

    fn text(&mut self) -> Read<String> {
        let length = self.number()?;
        Ok(str::from_utf8(self.0.take(length.into())?)?.into())
    }

    fn last_text(&mut self) -> Read<String> {
        Ok(str::from_utf8(self.rest())?.into())
    }

    fn bytes(&mut self) -> Read<&'a [u8]> {
        let length = u32::from_be_bytes(self.0.array()?);
        Ok(self.0.take(length as usize)?)
    }

    fn rest(&mut self) -> &'a [u8] {
        std::mem::replace(&mut self.0, Reader::new(&[])).rest()
    }
}
