//! Gets what a version lacks of one resource, and the server's own version.
//!
//! A SYNC of the resource, as if it were a drive of one, gives both. If it does not, a GET gives a
//! snapshot or says why there is none.

use bytes::Bytes;
use syncmux_bus::{Cause, ClientContext, Refusal};

use super::line::Line;
use crate::{
    codec::{Diff, Inventory, Message, NO_ID, Vector},
    fault::{self, Code},
};

/// A server tells its version only to a peer that is ahead of it. So we claim one operation of
/// this peer, whose id Loro gives to nobody.
const NOBODY: u64 = u64::MAX;

/// What is awaited.
pub(super) enum Fetch {
    /// The echo that shows a SUB to be in force, so that no change falls before it.
    Echo(Vector),
    Diff,
    /// The SYNC_PUSH that leads to this version.
    Push(Vector),
    Get(u16),
}

#[derive(Default)]
pub(super) struct Found {
    /// Empty if the server has not told it.
    pub(super) version: Vector,
    pub(super) update: Option<Bytes>,
}

impl Fetch {
    pub(super) fn subscribe(
        subject: &str,
        since: Vector,
        line: &mut Line,
        cx: &mut ClientContext,
    ) -> Self {
        cx.send(Message::Sub(subject.into()).encode());
        line.probe(cx);
        Self::Echo(since)
    }

    pub(super) fn compare(subject: &str, since: &Vector, cx: &mut ClientContext) -> Self {
        let claimed = since.iter().filter(|it| *it.0 != NOBODY).chain([(&NOBODY, &1)]);
        let (peers, counters) = claimed.map(|(peer, &counter)| (peer.to_string(), counter)).unzip();
        let inventory = Inventory {
            peers,
            resources: [(subject.into(), counters)].into(),
            subjects: Some(vec![subject.into()]),
            ..Inventory::default()
        };
        cx.send(Message::Sync { drive: subject.into(), hash: String::new(), inventory }.encode());
        Self::Diff
    }

    /// Whether an ERROR without an id may be the answer.
    pub(super) fn is_syncing(&self) -> bool {
        matches!(self, Self::Diff | Self::Push(_))
    }

    /// The outcome, if this message brings it.
    pub(super) fn hear(
        &mut self,
        message: Message,
        subject: &str,
        line: &mut Line,
        cx: &mut ClientContext,
    ) -> Option<Result<Found, Refusal>> {
        let is_ours = |other: &String| line.is_same(other, subject);
        match (&*self, message) {
            (Self::Echo(since), Message::Keepalive) if line.probes == 0 => {
                *self = Self::compare(subject, since, cx);
                return None;
            }
            (Self::Diff, Message::SyncDiff { diff: Diff { push, pull_from, remove, .. }, .. }) => {
                if remove.iter().any(is_ours) {
                    return Some(Err(destroyed()));
                }
                match pull_from.into_iter().find(|it| is_ours(&it.0) && !it.1.is_empty()) {
                    Some((_, version)) if push.iter().any(is_ours) => {
                        *self = Self::Push(version);
                        return None;
                    }
                    Some((_, version)) => return Some(Ok(Found { version, update: None })),
                    None => {}
                }
            }
            (Self::Push(version), Message::SyncPush { entries, is_last, .. }) => {
                if let Some((_, update)) = entries.into_iter().find(|it| is_ours(&it.0)) {
                    return Some(Ok(Found { version: version.clone(), update: Some(update) }));
                } else if !is_last {
                    return None;
                }
            }
            (
                Self::Diff | Self::Push(_),
                Message::Error { id: NO_ID, .. } | Message::SyncOk(_) | Message::SyncResend(_),
            ) => {}
            (Self::Get(asked), Message::Update(update)) if update.id == *asked => {
                return Some(Ok(Found { update: Some(update.data), ..Found::default() }));
            }
            (Self::Get(asked), Message::Error { id, code, message }) if id == *asked => {
                return Some(Err(fault::heard(code.unwrap_or(Code::OTHER), &message)));
            }
            _ => return None,
        }
        let id = line.next_id();
        cx.send(Message::Get { id, subject: subject.into() }.encode());
        *self = Self::Get(id);
        None
    }
}

pub(super) fn destroyed() -> Refusal {
    Refusal::new(Cause::Gone, "the resource has been destroyed")
}
