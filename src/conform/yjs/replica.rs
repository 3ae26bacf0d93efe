//! A peer's own copy of the document.

use yrs::{
    ClientID, Doc, GetString, OffsetKind, Options, ReadTxn, Text, TextRef, Transact,
    updates::decoder::Decode,
};

use super::{update::ROOT, wire::StateVector};
use crate::conform::case::{Outcome, failed};

/// A document with one root text.
pub(super) struct Replica {
    /// Its client id.
    pub(super) id: u64,
    doc: Doc,
    text: TextRef,
}

impl Replica {
    pub(super) fn new() -> Self {
        let id = new_id();
        let options = Options::with_client_id(ClientID::new(id));
        let doc = Doc::with_options(Options { offset_kind: OffsetKind::Utf16, ..options });
        Self { id, text: doc.get_or_insert_text(ROOT), doc }
    }

    pub(super) fn text(&self) -> String {
        self.text.get_string(&self.doc.transact())
    }

    pub(super) fn vector(&self) -> StateVector {
        let vector = self.doc.transact().state_vector();
        vector.iter().map(|(client, clock)| (client.get(), u64::from(*clock))).collect()
    }

    /// Returns the update, as `delete` does.
    pub(super) fn append(&self, text: &str) -> Vec<u8> {
        let mut edit = self.doc.transact_mut();
        self.text.push(&mut edit, text);
        edit.encode_update_v1()
    }

    pub(super) fn delete(&self, index: u32, length: u32) -> Vec<u8> {
        let mut edit = self.doc.transact_mut();
        self.text.remove_range(&mut edit, index, length);
        edit.encode_update_v1()
    }

    pub(super) fn apply(&self, update: &[u8]) -> Outcome {
        let expected = "an update that can be applied";
        let update = yrs::Update::decode_v1(update).map_err(|why| failed(expected, why))?;
        self.doc.transact_mut().apply_update(update).map_err(|why| failed(expected, why))
    }

    pub(super) fn since(&self, theirs: &StateVector) -> Vec<u8> {
        let mut shared = yrs::StateVector::default();
        for (client, ours) in self.vector() {
            let clock = theirs.get(&client).map_or(0, |&clock| clock.min(ours));
            shared.set_max(ClientID::new(client), clock as u32);
        }
        self.doc.transact().encode_diff_v1(&shared)
    }
}

/// A client id of 32 bits, as Yjs makes them.
pub(super) fn new_id() -> u64 {
    uuid::Uuid::new_v4().as_fields().0.into()
}
