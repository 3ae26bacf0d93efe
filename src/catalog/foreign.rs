//! Takes in the records that other nodes of a cluster have stored.
//!
//! A record comes without its updates, which go only to the nodes that have followers for them.

use std::sync::Arc;

use bytes::Bytes;
use syncmux_bus::{Agent, Change, Close, Counters, Event, RequestId, RoomName, Shared, Transition};

use super::{Catalog, Record};
use crate::{
    connection::{Delivery, Outbox, run_errand},
    gateway::Gateway,
    room::{Errand, Look},
    store::read_name,
};

/// Of the record that a change follows.
const HASH_BYTES: usize = 16;

/// A change that followers are owed, once its updates have been fetched.
pub(crate) struct Unfetched {
    pub(super) change: Change,
    pub(super) since: Counters,
    pub(super) followers: Vec<(Arc<Outbox>, RequestId, Option<Agent>, Transition)>,
}

impl Catalog {
    /// Returns the other resources whose rights may have changed, and what followers are owed.
    pub(crate) fn adopt(
        &self,
        key: &[u8],
        value: Option<Bytes>,
        note: Option<Bytes>,
    ) -> Option<(Vec<RoomName>, Option<Unfetched>)> {
        let name = read_name(key)?;
        let record = Record::decode(&value?)
            .inspect_err(|_| tracing::error!(?name, "a resource's record is unreadable"))
            .ok()?;
        let old = self.index().get(&name).cloned();
        if old.as_ref().is_some_and(|old| old.encode() == record.encode()) {
            return None;
        }
        // If a record has been missed, the change is more than the one that the label names.
        let label = note.as_ref().and_then(|note| note.strip_prefix(&fingerprint(old.as_deref())));
        let change = Change::new(
            name,
            Vec::new(),
            label.and_then(|it| str::from_utf8(it).ok()).map(Arc::from),
        );
        let since = old.map(|old| old.version.clone()).unwrap_or_default();
        let mut unfetched = (since != record.version).then(|| Unfetched {
            change: change.clone(),
            since,
            followers: Vec::new(),
        });
        let below = self.take_in(Arc::new(record), change, unfetched.as_mut());
        Some((below, unfetched.filter(|it| !it.followers.is_empty())))
    }
}

/// What other nodes are told of a change besides its record.
pub(crate) fn note(before: Option<&Record>, change: &Change) -> Option<Bytes> {
    Some([&fingerprint(before), change.label.as_ref()?.as_bytes()].concat().into())
}

/// A resource that is being created has no record yet, as far as others know.
fn fingerprint(record: Option<&Record>) -> [u8; HASH_BYTES] {
    let bytes = record.filter(|it| !it.version.is_empty()).map(Record::encode).unwrap_or_default();
    *blake3::hash(&bytes).as_bytes().first_chunk().expect("a hash has 32 bytes")
}

impl Unfetched {
    /// Fetched under each follower's own rights, since the document may have moved on by now.
    pub(crate) async fn deliver(mut self, gateway: &Gateway) {
        while let Some(&(_, _, agent, _)) = self.followers.first() {
            let errand = Errand::Look(Look::Export(self.since.clone()));
            let fetched = run_errand(gateway, self.change.name.clone(), agent, errand).await;
            let fetched = fetched.map(|updates| {
                let mut change = self.change.clone();
                change.updates = updates;
                Shared::new(change)
            });
            for (outbox, id, _, transition) in self.followers.extract_if(.., |it| it.2 == agent) {
                match &fetched {
                    Ok(change) => {
                        outbox.send(Event::Change(id, transition, change.clone()), Delivery::Push)
                    }
                    Err(why) if why.is_passing() => resync(&outbox),
                    // The record that says why is still to come.
                    Err(_) => {}
                }
            }
        }
    }

    pub(crate) fn abandon(self) {
        self.followers.iter().for_each(|(outbox, ..)| resync(outbox));
    }
}

fn resync(outbox: &Outbox) {
    outbox
        .close(Close::new(Close::TRY_AGAIN, "a change could not be fetched from its node; resync"));
}
