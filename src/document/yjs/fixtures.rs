//! Builds updates and reads replicas, for the tests.

use bytes::Bytes;
use serde_json::{Value, json};
use yrs::{
    Doc, GetString, Options, ReadTxn, Text, Transact, TransactionMut, WriteTxn, types::ToJson,
};

use super::{
    YjsReplica,
    block::{Block, Kind, Link, Parent},
    ids::{Client, Id, Span},
    update::{Dialect, Update},
};
use crate::document::{Limits, Replica};

/// Updates from yjs 13.6.33, by client 1, with content that yrs alone would change or refuse.
pub(super) const FROM_JAVASCRIPT: &[(&str, &str)] = &[
    ("numbers", "0101010008010161057d407c3fc000007b3fb999999999999a7c538000007d4700"),
    ("big integers", "010201002801016d0173017a00000000000000012801016d016c017a400000000000000000"),
    (
        "objects",
        "0101010008010161037605017a7d01017975017a000000000000000201787e017774010101767f7701737800",
    ),
    ("binary", "01010100030101610200ff00"),
    (
        "formats and embeds",
        "010601000601017401620474727565860100016c0d7b227a223a312c2261223a327d8401010561f09f988086\
         01040162046e756c6c860105016c046e756c6c850106187b2273223a225c7564383364222c226e223a31652b\
         32317d00",
    ),
    (
        "XML",
        "01060100070101780301700700010006040001010178870101050168870103030300056e28000100016b0177\
         017600",
    ),
    ("subdocument", "010101002901016d016401677602086175746f4c6f616478046d6574617601016e7d0100"),
    // Yjs reads this kind and no longer writes it: `{"b":1,"a":2}`, `undefined`, `3`.
    ("legacy JSON", "0101010002010161030d7b2262223a312c2261223a327d09756e646566696e6564013300"),
];

pub(super) fn bytes(text: &str) -> Bytes {
    hex::decode(text.replace(' ', "")).unwrap().into()
}

pub(super) fn id(client: Client, clock: u32) -> Id {
    Id::new(client, clock)
}

pub(super) fn root(name: &'static str) -> Link<'static> {
    Link::Inside { parent: Parent::Root(name.into()), key: None }
}

pub(super) fn inside(parent: Id, key: Option<&'static str>) -> Link<'static> {
    Link::Inside { parent: Parent::Nested(parent), key: key.map(Into::into) }
}

pub(super) fn after(left: Id) -> Link<'static> {
    Link::Beside { left: Some(left), right: None, keyed: false }
}

pub(super) fn between(left: Id, right: Id) -> Link<'static> {
    Link::Beside { left: Some(left), right: Some(right), keyed: false }
}

pub(super) fn block(id: Id, link: Link<'static>, kind: Kind, body: &[u8]) -> Block<'static> {
    Block { id, len: 1, link, kind, body: body.to_vec().into() }
}

pub(super) fn text(id: Id, link: Link<'static>, text: &str) -> Block<'static> {
    let len = text.encode_utf16().count() as u32;
    Block { len, ..block(id, link, Kind::Text, text.as_bytes()) }
}

pub(super) fn update(blocks: impl IntoIterator<Item = Block<'static>>) -> Bytes {
    Update { blocks: Vec::from_iter(blocks), ..Update::default() }.encode(Dialect::Yjs).into()
}

pub(super) fn deletion(client: Client, clocks: std::ops::Range<u32>) -> Bytes {
    let mut update = Update::default();
    update.deletions.insert(Span { client, start: clocks.start, end: clocks.end });
    update.encode(Dialect::Yjs).into()
}

pub(super) fn replica(stored: &[Bytes]) -> YjsReplica {
    YjsReplica::load(stored, Limits::default()).unwrap()
}

impl YjsReplica {
    /// Imports a sound update, and returns what was new.
    pub(super) fn take(&mut self, update: &Bytes) -> Option<Bytes> {
        self.import(std::slice::from_ref(update)).unwrap().remove(0)
    }

    /// The root text `t`.
    pub(super) fn text(&self) -> String {
        self.engine.catch_up();
        let text = self.engine.doc.get_or_insert_text("t");
        text.get_string(&self.engine.doc.transact())
    }

    pub(super) fn content(&self) -> Value {
        self.engine.catch_up();
        content(&self.engine.doc)
    }
}

/// The root text `t`, array `a`, map `m` and XML fragment `x`.
pub(super) fn content(doc: &Doc) -> Value {
    let txn = &mut doc.transact_mut();
    // Text in a root is sound, and then that root must not be read as an array: it would hang.
    let stray_text = txn.get_or_insert_text("a").get_string(txn);
    let array = stray_text.is_empty().then(|| txn.get_or_insert_array("a").to_json(txn));
    let mut xml = txn.get_or_insert_xml_fragment("x").get_string(txn).into_bytes();
    // Attributes are printed in no fixed order.
    xml.sort_unstable();
    let map = txn.get_or_insert_map("m").to_json(txn);
    json!([txn.get_or_insert_text("t").get_string(txn), stray_text, array, map, xml])
}

/// A client built on yrs.
pub(super) struct Author(pub(super) Doc);

impl Author {
    pub(super) fn new(client: Client) -> Self {
        let options = Options::with_client_id(yrs::ClientID::new(client));
        let offset_kind = yrs::OffsetKind::Utf16;
        Self(Doc::with_options(Options { offset_kind, cleanup_formatting: false, ..options }))
    }

    pub(super) fn edit(&self, edit: impl FnOnce(&mut TransactionMut)) -> Bytes {
        let mut txn = self.0.transact_mut();
        edit(&mut txn);
        txn.encode_update_v1().into()
    }

    pub(super) fn insert(&self, index: u32, text: &str) -> Bytes {
        self.edit(|txn| txn.get_or_insert_text("t").insert(txn, index, text))
    }

    pub(super) fn remove(&self, index: u32, len: u32) -> Bytes {
        self.edit(|txn| txn.get_or_insert_text("t").remove_range(txn, index, len))
    }

    pub(super) fn apply(&self, update: &[u8]) {
        let update = yrs::updates::decoder::Decode::decode_v1(update).unwrap();
        self.0.transact_mut().apply_update(update).unwrap();
    }

    pub(super) fn everything(&self) -> Bytes {
        self.0.transact().encode_diff_v1(&Default::default()).into()
    }
}
