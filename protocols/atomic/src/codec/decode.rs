//! Reads binary frames. Integers are big-endian.

use bytes::Bytes;
use syncmux_bus::{
    BlobId,
    wire::{Reader, WireError},
};

use super::{Channel, DecodeError, Message, Revision, Update, flag, shapes, tag};
use crate::fault::Code;

pub(super) fn binary(frame: &Bytes, revision: Revision) -> Result<Message, DecodeError> {
    let mut body = Body { frame, reader: Reader::new(frame) };
    let message = match body.reader.byte()? {
        tag::AUTH => Message::Auth(body.rest()?),
        tag::AUTH_OK => Message::AuthOk(body.optional_json()?),
        tag::ERROR => Message::Error {
            id: body.number()?,
            code: (revision == Revision::Later).then(|| body.number().map(Code)).transpose()?,
            message: body.last_text()?,
        },
        tag::GET => Message::Get { id: body.number()?, subject: body.last_text()? },
        tag::UPDATE => Message::Update(body.update()?),
        tag::DESTROY => Message::Destroy { id: body.number()?, subject: body.last_text()? },
        tag::COMMIT => Message::Commit { id: body.number()?, json: body.rest()? },
        tag::COMMIT_OK => Message::CommitOk { id: body.number()?, commit: body.last_text()? },
        tag::GET_MANY => Message::GetMany { id: body.number()?, subjects: body.list(Body::text)? },
        tag::GET_MANY_RESULT => {
            Message::GetManyResult { id: body.number()?, frames: body.list(Body::bytes)? }
        }
        tag::SUB => Message::Sub(body.last_text()?),
        tag::UNSUB => Message::Unsub(body.last_text()?),
        tag::SYNC => Message::Sync {
            drive: body.text()?,
            hash: body.text()?,
            inventory: body.optional_json()?,
        },
        tag::SYNC_OK => Message::SyncOk(body.text()?),
        tag::SYNC_DIFF => {
            Message::SyncDiff { drive: body.text()?, diff: shapes::parse(&body.rest()?)? }
        }
        tag::SYNC_PUSH => body.sync_push()?,
        tag::BLOB_REQUEST => Message::BlobRequest(BlobId(body.reader.array()?)),
        tag::BLOB_RESPONSE => Message::BlobResponse(BlobId(body.reader.array()?), body.rest()?),
        tag::QUERY_UPDATE => Message::QueryUpdate {
            property: body.text()?,
            value: body.text()?,
            added: body.list(Body::text)?,
            removed: body.list(Body::text)?,
        },
        tag::HELLO => Message::Hello { name: body.text()?, capabilities: body.optional_json()? },
        tag::SYNC_RESEND => Message::SyncResend(body.last_text()?),
        tag::EPHEMERAL => Message::Ephemeral {
            channel: body.channel()?,
            subject: body.text()?,
            agent: body.text()?,
            payload: body.rest()?,
        },
        tag::KEEPALIVE => Message::Keepalive,
        tag::CHALLENGE => Message::Challenge(body.last_text()?),
        unknown => return Err(DecodeError::UnknownTag(unknown)),
    };
    body.reader.finish()?;
    Ok(message)
}

struct Body<'a> {
    frame: &'a Bytes,
    reader: Reader<'a>,
}

impl Body<'_> {
    fn update(&mut self) -> Result<Update, WireError> {
        let flags = self.reader.byte()?;
        Ok(Update {
            id: self.number()?,
            subject: self.text()?,
            commit: (flags & flag::COMMIT_ID != 0).then(|| self.text()).transpose()?,
            is_snapshot: flags & flag::SNAPSHOT != 0,
            is_push: flags & flag::PUSH != 0,
            data: self.rest()?,
        })
    }

    fn sync_push(&mut self) -> Result<Message, WireError> {
        let entry = |body: &mut Self| Ok((body.text()?, body.bytes()?));
        let (drive, flags, entries) = (self.text()?, self.reader.byte()?, self.list(entry)?);
        // They say who wrote the entries, which the gateway does not keep.
        if flags & flag::SIGNED_COMMITS != 0 {
            self.list(entry)?;
        }
        Ok(Message::SyncPush { drive, is_last: flags & flag::LAST != 0, entries })
    }

    fn channel(&mut self) -> Result<Channel, DecodeError> {
        let kind = self.reader.byte()?;
        let all = [Channel::Cursors, Channel::Presence, Channel::Drafts];
        all.into_iter().find(|it| *it as u8 == kind).ok_or(DecodeError::UnknownChannel(kind))
    }

    fn optional_json<T: serde::de::DeserializeOwned + Default>(
        &mut self,
    ) -> Result<T, DecodeError> {
        let json = self.rest()?;
        if json.is_empty() { Ok(T::default()) } else { shapes::parse(&json) }
    }

    fn list<T>(
        &mut self,
        item: impl Fn(&mut Self) -> Result<T, WireError>,
    ) -> Result<Vec<T>, WireError> {
        (0..self.number()?).map(|_| item(self)).collect()
    }

    fn number(&mut self) -> Result<u16, WireError> {
        self.reader.array().map(u16::from_be_bytes)
    }

    fn text(&mut self) -> Result<String, WireError> {
        let length = self.number()?;
        utf8(self.reader.take(length.into())?)
    }

    fn last_text(&mut self) -> Result<String, WireError> {
        utf8(&self.rest()?)
    }

    fn bytes(&mut self) -> Result<Bytes, WireError> {
        let length = u32::from_be_bytes(self.reader.array()?);
        self.take(length as usize)
    }

    fn rest(&mut self) -> Result<Bytes, WireError> {
        self.take(self.reader.rest().len())
    }

    fn take(&mut self, length: usize) -> Result<Bytes, WireError> {
        self.reader.take(length).map(|bytes| self.frame.slice_ref(bytes))
    }
}

fn utf8(bytes: &[u8]) -> Result<String, WireError> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|_| WireError::NotUtf8)
}
