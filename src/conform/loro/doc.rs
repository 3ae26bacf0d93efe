//! Loro documents for cases to edit and compare.

use loro::{ExportMode, LoroDoc};

use super::{payload::Version, wire::MAX_MESSAGE_BYTES};
use crate::conform::case::{Outcome, failed};

const OURS: &str = "the document is attached and has its whole history";

/// It writes under a random peer id, to roots of its own: a client under test keeps what it is sent.
#[derive(Default)]
pub(super) struct Doc(LoroDoc);

impl Doc {
    /// Returns the edit as an update.
    pub(super) fn write(&self, text: &str) -> Vec<u8> {
        self.edit(|doc| doc.get_text("conform-text").insert(0, text))
    }

    /// An edit that needs two fragments.
    pub(super) fn write_large(&self) -> Vec<u8> {
        self.write_noise(MAX_MESSAGE_BYTES + 50_000)
    }

    /// An edit of a little more than `length` bytes, which no server can compress.
    pub(super) fn write_noise(&self, length: usize) -> Vec<u8> {
        self.edit(|doc| doc.get_map("conform-map").insert("noise", noise(length)))
    }

    pub(super) fn snapshot(&self) -> Vec<u8> {
        self.0.export(ExportMode::Snapshot).expect(OURS)
    }

    pub(super) fn version(&self) -> Version {
        Version(self.0.oplog_vv().iter().map(|(&peer, &end)| (peer, end.into())).collect())
    }

    pub(super) fn import(&self, update: &[u8]) -> Outcome {
        let imported = self.0.import(update).map(drop);
        imported.map_err(|why| failed("an update that Loro can import", why))
    }

    /// An update with no changes in it.
    pub(super) fn write_nothing(&self) -> Vec<u8> {
        self.edit(|_| Ok(()))
    }

    fn edit(&self, change: impl FnOnce(&LoroDoc) -> loro::LoroResult<()>) -> Vec<u8> {
        let before = self.0.oplog_vv();
        change(&self.0).expect(OURS);
        self.0.commit();
        self.0.export(ExportMode::updates(&before)).expect(OURS)
    }
}

/// A new document, and the update that holds its one edit.
pub(super) fn edited() -> (Doc, Vec<u8>) {
    let doc = Doc::default();
    let update = doc.write("hello");
    (doc, update)
}

/// An update whose checksum does not hold.
pub(super) fn corrupt_update() -> Vec<u8> {
    let (_, mut update) = edited();
    *update.last_mut().expect("an update has a header") ^= 0xff;
    update
}

pub(super) fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(uuid::Uuid::new_v4().as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}
