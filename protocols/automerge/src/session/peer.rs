use std::sync::Arc;

use bytes::Bytes;
use syncmux_bus::{
    Action, Broadcast, Cause, Close, Context, Notice, Presence, ReceiptId, Refusal, Seat,
    wire::Reader,
};

use super::{documents::Documents, send};
use crate::{
    cbor,
    message::{Body, Head, RemoteHeads},
};

/// Labels gossip, so that a room with no space for it does not end the connection.
pub(super) const GOSSIP: ReceiptId = ReceiptId(0);

/// A document has one head for each unmerged writer. Gossip is a hint, so longer lists stay local.
pub(super) const MAX_GOSSIPED_HEADS: usize = 256;

/// A peer in the sync phase: its messages become actions, and its rooms' notices become messages.
pub(super) struct Peer {
    server: Arc<str>,
    id: Arc<str>,
    storage: Option<Arc<str>>,
    documents: Documents,
}

impl Peer {
    pub(super) fn new(server: Arc<str>, id: Arc<str>, storage: Option<String>) -> Self {
        Self { server, id, storage: storage.map(Arc::from), documents: Documents::default() }
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    pub(super) fn handle_message(
        &mut self,
        sender: &str,
        body: Body,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        match body {
            // Its author may be a peer behind this one. The room drops those that are only echoes.
            Body::Ephemeral { document, session, count, data } => {
                check_ephemeral(&data)?;
                let seat = self.documents.seat(&document, &self.id, cx)?;
                let event = Broadcast::new(sender.into(), session.into(), count, data);
                cx.act(seat, Action::Publish(event));
            }
            Body::Error { .. } => cx.close(Close::NORMAL, "the peer reported an error"),
            // Newer clients and applications add types of their own.
            Body::Unknown { .. } => {}
            _ if sender != self.id() => {
                return Err(Refusal::invalid("senderId is not the peer id that joined"));
            }
            Body::Request { document, .. } if self.documents.is_barred(&document) => {
                send(&self.server, Some(self.id.to_string()), Body::Unavailable { document }, cx);
            }
            Body::Request { document, data } | Body::Sync { document, data } => {
                self.reconcile(&document, data, cx)?;
            }
            Body::Subscription { add, remove } => self.documents.subscribe(add, remove, cx)?,
            Body::HeadsChanged { document, news } => {
                let seat = self.documents.seat(&document, &self.id, cx)?;
                for RemoteHeads { storage, heads, timestamp } in news {
                    gossip(seat, storage.into(), Some(timestamp), heads.as_flattened(), cx);
                }
            }
            // The gateway never requests a document, so this answers nothing.
            Body::Unavailable { .. } => {}
            Body::Leave => cx.close(Close::NORMAL, "the peer has left"),
            Body::Join { .. } | Body::Peer { .. } => {
                return Err(Refusal::invalid(format_args!("unexpected {}", body.kind())));
            }
        }
        Ok(())
    }

    pub(super) fn handle_notice(
        &mut self,
        seat: Seat,
        notice: Notice,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let Some(document) = self.documents.id(seat).map(String::from) else { return Ok(()) };
        let (sender, body) = match &notice {
            Notice::Reconcile(data) => (&self.server, Body::Sync { document, data: data.clone() }),
            Notice::Missing => (&self.server, Body::Unavailable { document }),
            Notice::Broadcast(event) if event.sender != self.id => {
                let (session, data) = (event.stream.to_string(), event.data.clone());
                (&event.sender, Body::Ephemeral { document, session, count: event.count, data })
            }
            Notice::Presence(presence) => {
                let Some(heads) = remote_heads(presence) else { return Ok(()) };
                (&self.server, Body::HeadsChanged { document, news: vec![heads] })
            }
            // The protocol has no other way to deny one document and keep the rest.
            Notice::Refused(refusal) if !refusal.is_passing() => {
                self.documents.forget(seat);
                (&self.server, Body::Unavailable { document })
            }
            // A closed client would come straight back, and the other documents would suffer.
            Notice::Evicted(Refusal { cause: Cause::Forbidden, .. }) => {
                self.documents.bar(seat);
                (&self.server, Body::Unavailable { document })
            }
            // A member that may only read goes on reading; the sync dialogue tells it its rights.
            Notice::Rejected(_, Refusal { cause: Cause::Forbidden, .. }) => return Ok(()),
            Notice::Rejected(Some(GOSSIP), _) => return Ok(()),
            // A client never repeats a sync message, so only a new connection can make up for one.
            Notice::Refused(refusal) | Notice::Rejected(_, refusal) => {
                return Err(about(&document, refusal.cause.clone(), refusal));
            }
            Notice::Evicted(refusal) => return Err(about(&document, Cause::Unavailable, refusal)),
            _ => return Ok(()),
        };
        send(sender, Some(self.id.to_string()), body, cx);
        Ok(())
    }

    fn reconcile(&mut self, document: &str, data: Bytes, cx: &mut Context) -> Result<(), Refusal> {
        let seat = self.documents.seat(document, &self.id, cx)?;
        cx.act(seat, Action::Reconcile(data.clone()));
        if let Some(storage) = &self.storage
            && let Some(heads) = leading_heads(&data)
            && self.documents.note_heads(seat, heads)
        {
            gossip(seat, storage.clone(), None, heads, cx);
        }
        Ok(())
    }
}

fn check_ephemeral(data: &[u8]) -> Result<(), Refusal> {
    cbor::count_items(data).map(drop).map_err(|fault| {
        Refusal::new(fault.cause, format!("ephemeral data is not CBOR: {}", fault.detail))
    })
}

/// The heads that follow a sync message's type byte. The room judges the message as a whole.
fn leading_heads(message: &[u8]) -> Option<&[u8]> {
    let mut reader = Reader::new(message.get(1..)?);
    let count = reader.count().ok().filter(|&count| count <= MAX_GOSSIPED_HEADS)?;
    reader.take(count * size_of::<Head>()).ok()
}

fn gossip(seat: Seat, storage: Arc<str>, timestamp: Option<u64>, heads: &[u8], cx: &mut Context) {
    if heads.len() <= MAX_GOSSIPED_HEADS * size_of::<Head>() {
        // A copy, because the room keeps it and a slice would keep the whole sync message.
        let presence = Presence::keyed(storage, timestamp, Bytes::copy_from_slice(heads));
        cx.act(seat, Action::Presence(presence, Some(GOSSIP)));
    }
}

fn remote_heads(presence: &Presence) -> Option<RemoteHeads> {
    Some(RemoteHeads {
        storage: presence.key.as_deref()?.into(),
        heads: presence.data.as_chunks().0.into(),
        timestamp: presence.clock?,
    })
}

fn about(document: &str, cause: Cause, refusal: &Refusal) -> Refusal {
    Refusal::new(cause, format_args!("document {document}: {refusal}"))
}
