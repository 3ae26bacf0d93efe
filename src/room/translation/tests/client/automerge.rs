use automerge::{
    ActorId, AutoCommit, AutomergeError, ChangeHash, ObjId, ObjType, Prop, ROOT, ReadDoc,
    ScalarValue, TextEncoding,
    marks::{ExpandMark, Mark},
    sync::{Message, State, SyncDoc},
    transaction::Transactable,
};
use bytes::Bytes;

use super::{Client, Dialogue, Holding, KEYS, filling, holdings, marking};
use crate::{
    content::{Marks, Op, PLACEHOLDER, Step, Text, Value},
    document::translatable::{Kind, Root},
};

pub(super) struct AutomergeClient {
    doc: AutoCommit,
    /// The heads before the edits that have not been sent.
    base: Option<Vec<ChangeHash>>,
    dialogue: Option<State>,
}

impl AutomergeClient {
    pub(super) fn new(id: u64, uses_dialogue: bool) -> Self {
        // Some ids sort before the gateway's and some after, so that either may win a conflict.
        let actor = ActorId::from([(id as u8).wrapping_mul(33); 16]);
        let doc = AutoCommit::new_with_encoding(TextEncoding::Utf16CodeUnit).with_actor(actor);
        Self { doc, base: None, dialogue: uses_dialogue.then(State::new) }
    }

    fn apply(&mut self, object: &ObjId, op: &Op) -> Result<(), AutomergeError> {
        let doc = &mut self.doc;
        match op {
            Op::Splice(range, new) if new.to_string() == PLACEHOLDER => {
                doc.split_block(object, range.start).map(drop)
            }
            Op::Splice(range, new) => {
                doc.splice_text(object, range.start, range.len() as isize, &new.to_string())?;
                marking(op).iter().try_for_each(|op| self.apply(object, op))
            }
            Op::Mark(range, name, value) => {
                let value = value.as_ref().map_or(ScalarValue::Null, scalar);
                let mark = Mark::new(name.clone(), value, range.start, range.end);
                doc.mark(object, mark, ExpandMark::After)
            }
            Op::Remove(key) => doc.delete(object, key.as_str()),
            Op::Delete(range) => range.clone().try_for_each(|_| doc.delete(object, range.start)),
            Op::Set(step, value) => match object_type(value) {
                Some(kind) => {
                    let new = doc.put_object(object, prop(step), kind)?;
                    self.fill(&new, value)
                }
                None => doc.put(object, prop(step), scalar(value)),
            },
            Op::Insert(start, items) => {
                (*start..).zip(items).try_for_each(|(index, item)| match object_type(item) {
                    Some(kind) => {
                        let new = self.doc.insert_object(object, index, kind)?;
                        self.fill(&new, item)
                    }
                    None => self.doc.insert(object, index, scalar(item)),
                })
            }
            Op::Add(step, amount) => match doc.get(object, prop(step))? {
                Some((value, _)) if value.is_counter() => {
                    doc.increment(object, prop(step), *amount)
                }
                _ => doc.put(object, prop(step), ScalarValue::counter(*amount)),
            },
            Op::Is(_) => panic!("{op:?} is no edit"),
        }
    }

    fn fill(&mut self, object: &ObjId, value: &Value) -> Result<(), AutomergeError> {
        filling(value.bare()).iter().try_for_each(|op| self.apply(object, op))
    }

    fn read(&self, value: &automerge::Value, id: &ObjId) -> Value {
        let child = |prop: Prop| {
            let (value, child) = self.doc.get(id, prop).unwrap().unwrap();
            self.read(&value, &child)
        };
        match value {
            automerge::Value::Scalar(scalar) => read_scalar(scalar),
            automerge::Value::Object(ObjType::Text) => Value::Text(self.read_text(id)),
            automerge::Value::Object(ObjType::List) => {
                Value::List((0..self.doc.length(id)).map(|index| child(index.into())).collect())
            }
            automerge::Value::Object(_) => {
                Value::Map(self.doc.keys(id).map(|key| (key.clone(), child(key.into()))).collect())
            }
        }
    }

    fn read_text(&self, id: &ObjId) -> Text {
        let (mut text, marks) = (Text::default(), self.doc.marks(id).unwrap());
        for character in self.doc.text(id).unwrap().chars() {
            let own = marks.iter().filter(|mark| (mark.start..mark.end).contains(&text.len()));
            let own: Marks = own.map(|it| (it.name.to_string(), read_scalar(&it.value))).collect();
            text.push(&character.to_string(), &own);
        }
        text
    }
}

impl Client for AutomergeClient {
    /// A named root is the key of that name, which must be there.
    fn edit(&mut self, root: &Root, path: &[Step], op: &Op) {
        self.base.get_or_insert_with(|| self.doc.get_heads());
        let top = (root.name != KEYS).then(|| Step::Key(root.name.clone()));
        let descend = |object, step| self.doc.get(object, prop(step)).unwrap().unwrap().1;
        let object = top.iter().chain(path).fold(ROOT, descend);
        self.apply(&object, op).unwrap();
    }

    fn commit(&mut self) -> Bytes {
        self.base.take().map(|base| self.doc.save_after(&base)).unwrap_or_default().into()
    }

    fn import(&mut self, update: &[u8]) {
        self.doc.load_incremental(update).unwrap();
    }

    fn version(&mut self) -> Bytes {
        self.doc.get_heads().iter().flat_map(|head| head.0).collect()
    }

    fn since(&mut self, version: &[u8]) -> Bytes {
        let mut heads: Vec<_> = version.as_chunks().0.iter().copied().map(ChangeHash).collect();
        heads.retain(|head| self.doc.get_change_by_hash(head).is_some());
        self.doc.save_after(&heads).into()
    }

    fn holdings(&self) -> Vec<Holding> {
        holdings([(KEYS.to_owned(), Kind::Map, self.read(&ObjType::Map.into(), &ROOT))])
    }

    fn dialogue(&mut self) -> Option<&mut dyn Dialogue> {
        if self.dialogue.is_some() { Some(self) } else { None }
    }
}

impl Dialogue for AutomergeClient {
    fn restart(&mut self) {
        self.dialogue = Some(State::new());
    }

    fn say(&mut self) -> Option<Bytes> {
        Some(self.doc.sync().generate_sync_message(self.dialogue.as_mut()?)?.encode().into())
    }

    fn hear(&mut self, message: &[u8]) {
        let (state, message) = (self.dialogue.as_mut().unwrap(), Message::decode(message).unwrap());
        self.doc.sync().receive_sync_message(state, message).unwrap();
    }
}

fn prop(step: &Step) -> Prop {
    match step {
        Step::Key(key) => key.as_str().into(),
        Step::Index(index) => (*index).into(),
    }
}

/// A plain string is a scalar string. Other plain values have to be containers.
fn object_type(value: &Value) -> Option<ObjType> {
    match (value, value.bare()) {
        (Value::Text(_), _) => Some(ObjType::Text),
        (_, Value::List(_)) => Some(ObjType::List),
        (_, Value::Map(_)) => Some(ObjType::Map),
        _ => None,
    }
}

fn scalar(value: &Value) -> ScalarValue {
    match value.bare() {
        Value::Bool(flag) => (*flag).into(),
        Value::Int(integer) => (*integer).into(),
        Value::Float(float) => (*float).into(),
        Value::Bytes(bytes) => bytes.to_vec().into(),
        Value::Text(text) => text.to_string().into(),
        Value::List(_) | Value::Map(_) => value.to_json().to_string().into(),
        _ => ScalarValue::Null,
    }
}

fn read_scalar(scalar: &ScalarValue) -> Value {
    match scalar {
        ScalarValue::Null => Value::Null,
        ScalarValue::Boolean(flag) => Value::Bool(*flag),
        ScalarValue::F64(float) => Value::Float(*float),
        ScalarValue::Bytes(bytes) => Value::Bytes(bytes.clone().into()),
        ScalarValue::Str(text) => Value::Text(text.as_str().into()).plain(),
        number => Value::Int(number.as_i64().unwrap()),
    }
}
