use std::{mem, sync::Arc};

use bytes::Bytes;
use yrs::{
    Any, Array, ArrayPrelim, BranchID, ClientID, Doc, In, Map, MapPrelim, Number, OffsetKind,
    Options, Out, ReadTxn, StateVector, Text as _, TextPrelim, TextRef, Transact, TransactionMut,
    Update, WriteTxn, XmlElementPrelim, XmlFragment, XmlFragmentRef,
    updates::{decoder::Decode, encoder::Encode},
};

use super::{Client, Holding, filling, holdings, marking};
use crate::{
    content::{Op, PLACEHOLDER, Step, Text, Value},
    document::translatable::{Kind, Root},
};

pub(super) struct YjsClient {
    doc: Doc,
    unsent: Vec<Vec<u8>>,
}

impl YjsClient {
    pub(super) fn new(id: u64) -> Self {
        let mut options = Options::with_client_id(ClientID::new(id));
        (options.offset_kind, options.cleanup_formatting) = (OffsetKind::Utf16, false);
        Self { doc: Doc::with_options(options), unsent: Vec::new() }
    }
}

impl Client for YjsClient {
    fn edit(&mut self, root: &Root, path: &[Step], op: &Op) {
        let txn = &mut self.doc.transact_mut();
        // On the wire a root has no type, so it need not be the one that it is used as.
        txn.get_or_insert_map(root.name.as_str());
        let branch = BranchID::get_root(txn, root.name.as_str()).unwrap();
        let top = match root.kind {
            Kind::Text => Out::YText(branch.into()),
            Kind::Map => Out::YMap(branch.into()),
            Kind::List => Out::YArray(branch.into()),
            _ => Out::YXmlFragment(XmlFragmentRef::from(branch)),
        };
        let target = path.iter().fold(top, |container, step| match (container, step) {
            (Out::YMap(map), Step::Key(key)) => map.get(txn, key).unwrap(),
            (Out::YArray(list), &Step::Index(index)) => list.get(txn, index as u32).unwrap(),
            other => panic!("{other:?} leads nowhere"),
        });
        edit(txn, &target, op);
        self.unsent.push(txn.encode_update_v1());
    }

    fn commit(&mut self) -> Bytes {
        yrs::merge_updates_v1(mem::take(&mut self.unsent)).unwrap().into()
    }

    /// yrs can leave updates pending after all that they need has come, so they are tried again.
    fn import(&mut self, update: &[u8]) {
        let mut txn = self.doc.transact_mut();
        txn.apply_update(Update::decode_v1(update).unwrap()).unwrap();
        let mut before = None;
        while before.replace(txn.insert_set().clone()).as_ref() != Some(txn.insert_set())
            && let Some(pending) = txn.prune_pending()
        {
            txn.apply_update(pending).unwrap();
        }
    }

    fn version(&mut self) -> Bytes {
        self.doc.transact().state_vector().encode_v1().into()
    }

    fn since(&mut self, version: &[u8]) -> Bytes {
        self.doc.transact().encode_diff_v1(&StateVector::decode_v1(version).unwrap()).into()
    }

    fn holdings(&self) -> Vec<Holding> {
        let txn = &self.doc.transact();
        let parts = |(name, _): (&str, Out)| {
            let branch = BranchID::get_root(txn, name).unwrap();
            let pieces = TextRef::from(branch).diff(txn, |_| ());
            let has_characters =
                pieces.iter().any(|it| matches!(it.insert, Out::Any(Any::String(_))));
            let sequence = match read(txn, &Out::YText(branch.into())) {
                _ if !has_characters => (Kind::List, read(txn, &Out::YArray(branch.into()))),
                Value::Text(text) if text.len() == branch.len() as usize => {
                    (Kind::Text, Value::Text(text))
                }
                _ => (Kind::Foreign("mixture"), Value::Foreign("mixture")),
            };
            [(Kind::Map, read(txn, &Out::YMap(branch.into()))), sequence]
                .map(|(kind, value)| (name.to_owned(), kind, value))
        };
        holdings(txn.root_refs().flat_map(parts))
    }
}

fn edit(txn: &mut TransactionMut, target: &Out, op: &Op) {
    match (target, op) {
        (Out::YText(text), Op::Splice(range, new)) => {
            if !range.is_empty() {
                text.remove_range(txn, range.start as u32, range.len() as u32);
            }
            text.insert(txn, range.start as u32, &new.to_string());
            marking(op).iter().for_each(|op| edit(txn, target, op));
        }
        (Out::YText(text), Op::Mark(range, name, value)) => {
            let format = [(name.as_str().into(), value.as_ref().map_or(Any::Null, plain))];
            text.format(txn, range.start as u32, range.len() as u32, format.into());
        }
        (Out::YMap(map), Op::Remove(key)) => _ = map.remove(txn, key),
        (Out::YMap(map), Op::Set(Step::Key(key), value)) => {
            map.insert(txn, key.as_str(), shell(value));
            fill(txn, |txn| map.get(txn, key), value);
        }
        (Out::YMap(map), Op::Add(Step::Key(key), amount)) => {
            let count = map.get(txn, key).and_then(|it| it.cast::<i64>().ok()).unwrap_or(0);
            map.insert(txn, key.as_str(), plain(&Value::Int(count + amount)));
        }
        (Out::YArray(list), Op::Delete(range)) => {
            list.remove_range(txn, range.start as u32, range.len() as u32);
        }
        (Out::YArray(list), &Op::Set(Step::Index(index), ref value)) => {
            list.remove(txn, index as u32);
            edit(txn, target, &Op::Insert(index, vec![value.clone()]));
        }
        (Out::YArray(list), Op::Insert(start, items)) => {
            for (index, item) in (*start as u32..).zip(items) {
                list.insert(txn, index, shell(item));
                fill(txn, |txn| list.get(txn, index), item);
            }
        }
        (Out::YXmlFragment(xml), _) => _ = xml.push_back(txn, XmlElementPrelim::empty("p")),
        _ => panic!("{op:?} does not fit {target:?}"),
    }
}

/// A plain value, or an empty container.
fn shell(value: &Value) -> In {
    match value {
        Value::Text(_) => In::Text(TextPrelim::new("").into()),
        Value::List(_) => In::Array(ArrayPrelim::default()),
        Value::Map(_) => In::Map(MapPrelim::default()),
        Value::Foreign(_) => In::XmlElement(XmlElementPrelim::empty("p")),
        _ => In::Any(plain(value)),
    }
}

fn fill(txn: &mut TransactionMut, find: impl Fn(&TransactionMut) -> Option<Out>, value: &Value) {
    for op in filling(value) {
        edit(txn, &find(txn).unwrap(), &op);
    }
}

fn plain(value: &Value) -> Any {
    match value.bare() {
        Value::Bool(flag) => Any::Bool(*flag),
        // yrs would send this one as a float, and keep it as an integer.
        Value::Int(i64::MAX) => Any::Number(Number::Int(i64::MAX - 2048)),
        Value::Int(integer) => Any::Number(Number::Int(*integer)),
        Value::Float(float) => Any::Number(Number::Float(*float)),
        Value::Bytes(bytes) => Any::Buffer(bytes[..].into()),
        Value::Text(text) => Any::String(text.to_string().into()),
        Value::List(items) => Any::Array(items.iter().map(plain).collect()),
        Value::Map(entries) => {
            Any::Map(Arc::new(entries.iter().map(|(key, it)| (key.clone(), plain(it))).collect()))
        }
        _ => Any::Null,
    }
}

fn read(txn: &impl ReadTxn, out: &Out) -> Value {
    match out {
        Out::Any(any) => read_plain(any).plain(),
        Out::YText(source) => {
            let mut text = Text::default();
            for piece in source.diff(txn, |_| ()) {
                let formats = piece.attributes.iter().flat_map(|formats| formats.iter());
                let marks = formats.map(|(name, it)| (name.to_string(), read_plain(it).plain()));
                let marks = marks.filter(|(_, value)| *value != Value::Null).collect();
                match piece.insert {
                    Out::Any(Any::String(characters)) => text.push(&characters, &marks),
                    _ => text.push(PLACEHOLDER, &marks),
                }
            }
            Value::Text(text)
        }
        Out::YArray(list) => Value::List(list.iter(txn).map(|item| read(txn, &item)).collect()),
        Out::YMap(map) => {
            Value::Map(map.iter(txn).map(|(key, it)| (key.to_owned(), read(txn, &it))).collect())
        }
        _ => Value::Foreign("XML"),
    }
}

fn read_plain(any: &Any) -> Value {
    match any {
        Any::Null | Any::Undefined => Value::Null,
        Any::Bool(flag) => Value::Bool(*flag),
        Any::Number(Number::Int(integer)) => Value::Int(*integer),
        Any::Number(Number::Float(float)) => Value::Float(*float),
        Any::Buffer(bytes) => Value::Bytes(bytes.to_vec().into()),
        Any::String(text) => Value::Text((**text).into()),
        Any::Array(items) => Value::List(items.iter().map(read_plain).collect()),
        Any::Map(entries) => {
            Value::Map(entries.iter().map(|(key, it)| (key.clone(), read_plain(it))).collect())
        }
    }
}
