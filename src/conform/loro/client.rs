//! Cases for a client that has a `%LOR` room open. What it has applied shows in its next join.

use syncmux_bus::Close;

use super::{
    doc::{Doc, corrupt_update, edited},
    fragment::{cut_edit, time_out},
    payload::Version,
    peer::{Peer, REASSEMBLY_SECONDS, version_of},
    wire::{LOR, Message, REJOIN, Room, Status, VERSION_UNKNOWN},
};
use crate::conform::{
    Topic, Visit,
    case::{Outcome, ensure, ensure_eq, unsupported},
};

/// The server's end of a connection on which the client has asked for its room.
struct Host {
    peer: Peer,
    /// What the client has said that it has.
    version: Version,
}

pub(super) fn topics() -> Vec<Topic<Visit>> {
    vec![
        Topic::new("client-join")
            .must("A client's JoinRequest has a version vector, or no version.", joins)
            .interop("A client uploads what the server's version lacks.", uploads)
            .interop("After version_unknown a client asks again.", version_unknown)
            .interop("A backfill that comes before JoinResponseOk is applied.", early_backfill),
        Topic::new("client-keepalive").must("A client answers ping with pong.", pong),
        Topic::new("client-update")
            .must("A client applies every update of a DocUpdate.", applies)
            .interop("A client keeps an update until the one it depends on comes.", out_of_order)
            .interop("A client goes on after a corrupt update.", survives)
            .malformed(),
        Topic::new("client-fragment")
            .must("A client puts fragments together by batch id and index.", reassembles)
            .must("A client sends an update over 256 KiB in fragments that add up.", fragments)
            .must("A client answers an incomplete batch with fragment_timeout.", times_out)
            .waiting(REASSEMBLY_SECONDS)
            .should("A client sends a batch again after fragment_timeout.", resends),
        Topic::new("client-rejoin")
            .interop("After RoomError 01 a client joins again on the same connection.", rejoins)
            .interop("After a connection is lost, a client comes back and joins again.", returns),
    ]
}

async fn joins(visit: &Visit) -> Outcome {
    Host::admitting(visit).await.map(drop)
}

async fn uploads(visit: &Visit) -> Outcome {
    let (doc, update) = edited();
    lacking(visit, &update, Status::OK).await?.peer.receive(&doc).await.map(drop)
}

async fn version_unknown(visit: &Visit) -> Outcome {
    let mut host = Host::accept(visit, "first").await?;
    let (message, detail) = ("unknown version".into(), Some(Version::default().encode()));
    host.peer.send(&Message::JoinError { code: VERSION_UNKNOWN, message, detail });
    host.admit_again().await
}

async fn early_backfill(visit: &Visit) -> Outcome {
    let (host, (doc, update)) = (Host::accept(visit, "first").await?, edited());
    host.peer.send_update(&update);
    host.admit(&Version(host.version.0.clone().into_iter().chain(doc.version().0).collect()));
    host.has_applied(visit, &[&doc]).await
}

async fn pong(visit: &Visit) -> Outcome {
    Host::admitting(visit).await?.peer.ping().await
}

async fn applies(visit: &Visit) -> Outcome {
    let (host, (doc, first)) = (Host::admitting(visit).await?, edited());
    host.peer.send_batch(&[&first, &doc.write("second")]);
    host.has_applied(visit, &[&doc]).await
}

async fn out_of_order(visit: &Visit) -> Outcome {
    let (host, (doc, first)) = (Host::admitting(visit).await?, edited());
    host.peer.send_update(&doc.write("second"));
    host.peer.send_update(&first);
    host.has_applied(visit, &[&doc]).await
}

async fn survives(visit: &Visit) -> Outcome {
    let (host, (doc, update)) = (Host::admitting(visit).await?, edited());
    host.peer.send_update(&corrupt_update());
    host.peer.send_update(&update);
    host.has_applied(visit, &[&doc]).await
}

async fn reassembles(visit: &Visit) -> Outcome {
    let host = Host::admitting(visit).await?;
    let ((doc, _, messages), (other, _, mut others)) = (cut_edit(), cut_edit());
    others[1..].reverse();
    host.peer
        .send_all([&messages[..2], &others[..2], &messages[2..], &others[2..]].concat().iter());
    host.has_applied(visit, &[&doc, &other]).await
}

async fn fragments(visit: &Visit) -> Outcome {
    let doc = Doc::default();
    lacking(visit, &doc.write_large(), Status::OK).await?.peer.receive(&doc).await.map(drop)
}

async fn times_out(visit: &Visit) -> Outcome {
    let (_, batch, messages) = cut_edit();
    time_out(&mut Host::admitting(visit).await?.peer, batch, &messages).await
}

async fn resends(visit: &Visit) -> Outcome {
    let doc = Doc::default();
    let mut peer = lacking(visit, &doc.write_large(), Status::FRAGMENT_TIMEOUT).await?.peer;
    peer.receive(&doc).await?;
    peer.acks_with = Some(Status::OK);
    peer.inbox.forget_updates();
    peer.receive(&doc).await.map(drop)
}

async fn rejoins(visit: &Visit) -> Outcome {
    let mut host = Host::admitting(visit).await?;
    // The join must be over, or the error would be about that.
    host.peer.ping().await?;
    host.peer.send(&Message::RoomError { code: REJOIN, message: "join again".into() });
    host.admit_again().await
}

async fn returns(visit: &Visit) -> Outcome {
    let Host { mut peer, .. } = Host::admitting(visit).await?;
    peer.ping().await?;
    peer.socket.hang_up().await;
    let next = Host::accept(visit, "second").await?;
    next.admit(&next.version);
    ensure_eq("the room", peer.room, next.peer.room)
}

/// Gives the client an update, and admits it on its next connection as a server that has lost it.
async fn lacking(visit: &Visit, update: &[u8], status: Status) -> Outcome<Host> {
    let first = Host::admitting(visit).await?;
    let before = first.version.clone();
    first.peer.send_update(update);
    let mut second = first.reconnect(visit).await?;
    second.peer.acks_with = Some(status);
    second.admit(&before);
    Ok(second)
}

impl Host {
    async fn accept(visit: &Visit, name: &str) -> Outcome<Self> {
        let mut peer = Peer::new(name, visit.accept(name).await?.socket, Room::new(LOR, ""));
        peer.acks_with = Some(Status::OK);
        let request = peer.wait("a JoinRequest", |inbox, _| {
            Ok(inbox.messages.iter().find_map(|(room, message)| match message {
                Message::JoinRequest { .. } if room.magic == LOR => Some(room.clone()),
                _ => None,
            }))
        });
        peer.room = match request.await {
            Err(_) if peer.inbox.messages.iter().any(|(room, _)| room.magic != LOR) => {
                return Err(unsupported("the client has no %LOR room open"));
            }
            room => room?,
        };
        let mut host = Self { peer, version: Version::default() };
        host.read_request().await?;
        Ok(host)
    }

    /// As a server that has just what the client has.
    async fn admitting(visit: &Visit) -> Outcome<Self> {
        let host = Self::accept(visit, "first").await?;
        host.admit(&host.version);
        Ok(host)
    }

    fn admit(&self, version: &Version) {
        let (permission, version) = ("write".into(), version.encode());
        self.peer.send(&Message::JoinResponseOk { permission, version, extra: Vec::new() });
    }

    async fn admit_again(&mut self) -> Outcome {
        self.read_request().await?;
        self.admit(&self.version);
        Ok(())
    }

    async fn read_request(&mut self) -> Outcome {
        let request = self.peer.wait("a JoinRequest", |inbox, room| {
            Ok(match inbox.take(room, |it| matches!(it, Message::JoinRequest { .. })) {
                Some(Message::JoinRequest { version, .. }) => Some(version),
                _ => None,
            })
        });
        let bytes = request.await?;
        self.version = if bytes.is_empty() { Version::default() } else { version_of(&bytes)? };
        Ok(())
    }

    async fn reconnect(self, visit: &Visit) -> Outcome<Self> {
        self.peer.socket.close(Close::TRY_AGAIN, "").await;
        Self::accept(visit, "second").await
    }

    async fn has_applied(self, visit: &Visit, docs: &[&Doc]) -> Outcome {
        let next = self.reconnect(visit).await?;
        next.admit(&next.version);
        docs.iter().map(|doc| doc.version()).try_for_each(|sent| {
            let expected = format!("the version of the next join to include {:?}", sent.0);
            ensure(next.version.includes(&sent), expected, format!("{:?}", next.version.0))
        })
    }
}
