//! A copy of a resource: a Loro document whose root map `properties` is keyed by URL.

use loro::{
    Container, ExportMode, LoroDoc, LoroList, LoroMap, LoroValue, ValueOrContainer, VersionVector,
};
use serde_json::{Value, json};

use super::{
    agent::{Agent, base64, now, random},
    class, property,
    wire::{Chunk, Entry, Hash, Hex},
};
use crate::conform::case::{Outcome, ensure_eq, failed};

pub(super) const EVERYONE: &str = "https://atomicdata.dev/agents/publicAgent";

const ATTACHED: &str = "a document that is not checked out takes any edit and export";

pub(super) struct Resource {
    pub(super) subject: String,
    pub(super) drive: String,
    doc: LoroDoc,
}

impl Resource {
    /// Only its creator has any right to it.
    pub(super) fn new_drive(creator: &Agent) -> Self {
        let mut drive = Self::certified(creator, "", "");
        drive.drive = drive.subject.clone();
        drive.append("isA", &class("Drive"));
        drive.append("write", &creator.subject());
        drive
    }

    pub(super) fn new_child(&self, creator: &Agent) -> Self {
        let child = Self::certified(creator, &self.subject, &self.drive);
        child.with("parent", &self.subject).with("drive", &self.drive)
    }

    /// A file, and the hash by which it names its content.
    pub(super) fn new_file(&self, creator: &Agent, content: &[u8]) -> (Self, Hex<Hash>) {
        let (file, hash) = (self.new_child(creator), blake3::hash(content));
        file.append("isA", &class("File"));
        let file = file
            .with("blob", &format!("did:ad:blob:{hash}"))
            .with("internalId", &hash.to_hex())
            .with("filename", "conform.bin")
            .with("downloadURL", &format!("/download/files/{hash}"));
        (file, Hex(hash.into()))
    }

    /// A copy with nothing in it yet.
    pub(super) fn blank(subject: &str, drive: &str) -> Self {
        Self { subject: subject.into(), drive: drive.into(), doc: LoroDoc::new() }
    }

    /// A copy whose edits are concurrent with this one's.
    pub(super) fn fork(&self) -> Self {
        Self { doc: self.doc.fork(), ..Self::blank(&self.subject, &self.drive) }
    }

    pub(super) fn written_as(self, peer: u64) -> Self {
        self.doc.set_peer_id(peer).expect("only the largest peer id is reserved");
        self
    }

    pub(super) fn with(self, name: &str, value: &str) -> Self {
        self.set(name, value);
        self
    }

    /// Returns the delta.
    pub(super) fn set(&self, name: &str, value: &str) -> Vec<u8> {
        let before = self.version();
        self.properties().insert(&property(name), value).expect(ATTACHED);
        self.doc.commit();
        self.doc.export(ExportMode::updates(&before)).expect(ATTACHED)
    }

    /// Adds an item to a list, such as an agent to `read`.
    pub(super) fn append(&self, name: &str, item: &str) {
        let (properties, key) = (self.properties(), property(name));
        let list = match properties.get(&key) {
            Some(ValueOrContainer::Container(Container::List(list))) => Ok(list),
            _ => properties.insert_container(&key, LoroList::new()),
        };
        list.and_then(|list| list.push(item)).expect(ATTACHED);
        self.doc.commit();
    }

    pub(super) fn value(&self, name: &str) -> Value {
        let value = self.properties().get(&property(name));
        json!(value.map_or(LoroValue::Null, |it| it.get_deep_value()))
    }

    pub(super) fn ensure_value(&self, name: &str, expected: &str) -> Outcome {
        let what = format!("the {name} of {}", self.subject);
        ensure_eq(&what, Some(expected), self.value(name).as_str())
    }

    pub(super) fn version(&self) -> VersionVector {
        self.doc.oplog_vv()
    }

    /// A server may add operations of its own, so its copy need not be equal.
    pub(super) fn includes(&self, other: &Self) -> bool {
        self.version().includes_vv(&other.version())
    }

    pub(super) fn snapshot(&self) -> Vec<u8> {
        self.doc.export(ExportMode::Snapshot).expect(ATTACHED)
    }

    pub(super) fn whole(&self) -> Entry {
        self.entry(self.snapshot())
    }

    pub(super) fn entry(&self, loro: Vec<u8>) -> Entry {
        Entry { subject: self.subject.clone(), loro: Hex(loro) }
    }

    pub(super) fn import(&self, loro: &[u8]) -> Outcome {
        let expected = format_args!("Loro data for {}", self.subject);
        self.doc.import(loro).map(drop).map_err(|why| failed(expected, why))
    }

    /// Imports those entries of a push that are its own.
    pub(super) fn absorb(&self, chunks: &[Chunk]) -> Outcome {
        let mut own =
            chunks.iter().flat_map(|it| &it.entries).filter(|it| it.subject == self.subject);
        own.try_for_each(|entry| self.import(&entry.loro.0))
    }

    /// Its subject is its creator's signature of a certificate, whose integers are little-endian.
    fn certified(creator: &Agent, parent: &str, drive: &str) -> Self {
        let (version_and_flags, nonce) = ([1, 0], random::<16>());
        let mut certificate =
            [&version_and_flags[..], creator.key(), &now().to_le_bytes(), &nonce].concat();
        for place in [parent, drive] {
            certificate.extend((place.len() as u16).to_le_bytes());
            certificate.extend(place.as_bytes());
        }
        Self::blank(&format!("did:ad:{}", creator.sign(&certificate)), drive)
            .with("genesis", &base64(&certificate))
            .with("name", "new")
    }

    fn properties(&self) -> LoroMap {
        self.doc.get_map("properties")
    }
}

/// A well-formed subject that no resource has.
pub(super) fn unused_subject() -> String {
    format!("did:ad:{}", base64(&random::<64>()))
}

/// Bytes that do not compress, and that no server has seen.
pub(super) fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new_keyed(&random()).finalize_xof().fill(&mut bytes);
    bytes
}
