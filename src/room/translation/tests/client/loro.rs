use bytes::Bytes;
use loro::{
    Container, ContainerID, ContainerType, ExpandType, ExportMode, LoroDoc, LoroResult, LoroValue,
    StyleConfig, TextDelta, TreeParentId, ValueOrContainer, VersionVector,
};

use super::{Client, Holding, filling, holdings, marking};
use crate::{
    content::{Op, Step, Text, Value},
    document::translatable::{Kind, Root},
};

const KINDS: [(Kind, ContainerType); 5] = [
    (Kind::Text, ContainerType::Text),
    (Kind::Map, ContainerType::Map),
    (Kind::List, ContainerType::List),
    (Kind::MovableList, ContainerType::MovableList),
    (Kind::Counter, ContainerType::Counter),
];

pub(super) struct LoroClient {
    doc: LoroDoc,
    /// The version before the edits that have not been sent.
    base: Option<VersionVector>,
}

impl LoroClient {
    pub(super) fn new(id: u64) -> Self {
        let doc = LoroDoc::new();
        doc.set_peer_id(id).unwrap();
        doc.config_default_text_style(Some(StyleConfig { expand: ExpandType::After }));
        Self { doc, base: None }
    }

    fn open(&mut self, root: &Root, path: &[Step]) -> Container {
        self.base.get_or_insert_with(|| self.doc.oplog_vv());
        let kind = KINDS.iter().find(|(kind, _)| *kind == root.kind);
        let root = self.root(&root.name, kind.map_or(ContainerType::Tree, |it| it.1));
        path.iter().fold(root, |container, step| child(&container, step).unwrap())
    }

    fn root(&self, name: &str, kind: ContainerType) -> Container {
        self.doc.get_container(ContainerID::new_root(name, kind)).unwrap()
    }
}

impl Client for LoroClient {
    fn edit(&mut self, root: &Root, path: &[Step], op: &Op) {
        edit(&self.open(root, path), op).unwrap();
    }

    fn shift(&mut self, root: &Root, path: &[Step], from: usize, to: usize) {
        if let Container::MovableList(list) = self.open(root, path) {
            list.mov(from, to).unwrap();
        }
    }

    fn commit(&mut self) -> Bytes {
        self.doc.commit();
        let base = self.base.take().unwrap_or_else(|| self.doc.oplog_vv());
        self.doc.export(ExportMode::updates(&base)).unwrap().into()
    }

    fn import(&mut self, update: &[u8]) {
        self.doc.import(update).unwrap();
    }

    fn version(&mut self) -> Bytes {
        self.doc.oplog_vv().encode().into()
    }

    fn since(&mut self, version: &[u8]) -> Bytes {
        let version = VersionVector::decode(version).unwrap_or_default();
        self.doc.export(ExportMode::updates(&version)).unwrap().into()
    }

    fn holdings(&self) -> Vec<Holding> {
        let names = self.doc.get_value().into_map().unwrap();
        let read = |name: &String| {
            KINDS.map(|(kind, own)| (name.clone(), kind, read(&self.root(name, own))))
        };
        holdings(names.keys().flat_map(read))
    }
}

fn child(container: &Container, step: &Step) -> Option<Container> {
    let child = match (container, step) {
        (Container::Map(map), Step::Key(key)) => map.get(key),
        (Container::List(list), &Step::Index(index)) => list.get(index),
        (Container::MovableList(list), &Step::Index(index)) => list.get(index),
        _ => None,
    };
    child?.into_container().ok()
}

fn edit(container: &Container, op: &Op) -> LoroResult<()> {
    match (container, op) {
        (Container::Text(text), Op::Splice(range, new)) => {
            text.delete_utf16(range.start, range.len())?;
            text.insert_utf16(range.start, &new.to_string())?;
            marking(op).iter().try_for_each(|op| edit(container, op))
        }
        (Container::Text(text), Op::Mark(range, name, value)) => match value {
            Some(value) => text.mark_utf16(range.clone(), name, plain(value)),
            None => text.unmark_utf16(range.clone(), name),
        },
        (Container::Map(map), Op::Remove(key)) => map.delete(key),
        (Container::Map(map), Op::Set(Step::Key(key), value)) => match new_container(value) {
            Some(new) => fill(&map.insert_container(key, new)?, value),
            None => map.insert(key, plain(value)),
        },
        (Container::Map(map), Op::Add(step @ Step::Key(key), amount)) => {
            let counter = match child(container, step) {
                Some(counter @ Container::Counter(_)) => counter,
                _ => map.insert_container(key, Container::new(ContainerType::Counter))?,
            };
            edit(&counter, &Op::Is(Value::Int(*amount)))
        }
        (Container::Counter(counter), &Op::Is(Value::Int(amount))) => {
            counter.increment(amount as f64)
        }
        (Container::Tree(tree), _) => tree.create(TreeParentId::Root).map(drop),
        (Container::List(list), Op::Delete(range)) => list.delete(range.start, range.len()),
        (Container::MovableList(list), Op::Delete(range)) => list.delete(range.start, range.len()),
        (Container::List(list), &Op::Set(Step::Index(index), ref value)) => {
            list.delete(index, 1)?;
            edit(container, &Op::Insert(index, vec![value.clone()]))
        }
        (Container::MovableList(list), &Op::Set(Step::Index(index), ref value)) => {
            match new_container(value) {
                Some(new) => fill(&list.set_container(index, new)?, value),
                None => list.set(index, plain(value)),
            }
        }
        (_, Op::Insert(start, items)) => {
            (*start..).zip(items).try_for_each(|(index, item)| {
                match (container, new_container(item)) {
                    (Container::List(list), Some(new)) => {
                        fill(&list.insert_container(index, new)?, item)
                    }
                    (Container::List(list), None) => list.insert(index, plain(item)),
                    (Container::MovableList(list), Some(new)) => {
                        fill(&list.insert_container(index, new)?, item)
                    }
                    (Container::MovableList(list), None) => list.insert(index, plain(item)),
                    _ => panic!("{container:?} is no list"),
                }
            })
        }
        _ => panic!("{op:?} does not fit {container:?}"),
    }
}

fn new_container(value: &Value) -> Option<Container> {
    Some(Container::new(match value {
        Value::Text(_) => ContainerType::Text,
        Value::Map(_) => ContainerType::Map,
        Value::List(items) if items.len() == 1 => ContainerType::List,
        Value::List(_) => ContainerType::MovableList,
        Value::Foreign(_) => ContainerType::Tree,
        _ => return None,
    }))
}

fn fill(container: &Container, value: &Value) -> LoroResult<()> {
    filling(value).iter().try_for_each(|op| edit(container, op))
}

fn plain(value: &Value) -> LoroValue {
    match value.bare() {
        Value::Bool(flag) => (*flag).into(),
        Value::Int(integer) => (*integer).into(),
        Value::Float(float) => (*float).into(),
        Value::Bytes(bytes) => LoroValue::Binary(bytes.to_vec().into()),
        Value::Text(text) => text.to_string().into(),
        Value::List(items) => LoroValue::List(items.iter().map(plain).collect::<Vec<_>>().into()),
        Value::Map(entries) => {
            LoroValue::Map(entries.iter().map(|(key, it)| (key.clone(), plain(it))).collect())
        }
        _ => LoroValue::Null,
    }
}

fn read(container: &Container) -> Value {
    let slot = |child: ValueOrContainer| match child {
        ValueOrContainer::Value(value) => read_plain(&value).plain(),
        ValueOrContainer::Container(container) => read(&container),
    };
    match container {
        Container::Text(source) => {
            let mut text = Text::default();
            for piece in source.to_delta() {
                let TextDelta::Insert { insert, attributes } = piece else { unreachable!() };
                let marks = attributes.into_iter().flatten().filter(|(_, it)| !it.is_null());
                text.push(
                    &insert,
                    &marks.map(|(name, it)| (name, read_plain(&it).plain())).collect(),
                );
            }
            Value::Text(text)
        }
        Container::Map(map) => Value::Map(
            map.keys().map(|key| (key.to_string(), slot(map.get(&key).unwrap()))).collect(),
        ),
        Container::List(list) => {
            Value::List((0..list.len()).map(|index| slot(list.get(index).unwrap())).collect())
        }
        Container::MovableList(list) => {
            Value::List((0..list.len()).map(|index| slot(list.get(index).unwrap())).collect())
        }
        Container::Counter(counter) => Value::Float(counter.get()),
        _ => Value::Foreign("tree"),
    }
}

fn read_plain(value: &LoroValue) -> Value {
    match value {
        LoroValue::Null | LoroValue::Container(_) => Value::Null,
        LoroValue::Bool(flag) => Value::Bool(*flag),
        LoroValue::I64(integer) => Value::Int(*integer),
        LoroValue::Double(float) => Value::Float(*float),
        LoroValue::Binary(bytes) => Value::Bytes(bytes.to_vec().into()),
        LoroValue::String(text) => Value::Text(text.as_str().into()),
        LoroValue::List(items) => Value::List(items.iter().map(read_plain).collect()),
        LoroValue::Map(entries) => {
            Value::Map(entries.iter().map(|(key, it)| (key.clone(), read_plain(it))).collect())
        }
    }
}
