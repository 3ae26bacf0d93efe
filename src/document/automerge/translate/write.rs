//! Makes a batch of edits as one change.

use automerge::{
    AutomergeError, ChangeHash, ObjId, ObjType, Prop, ROOT, ReadDoc, ScalarValue, Value as Held,
    hydrate,
    transaction::{Transactable, Transaction},
};
use syncmux_bus::Refusal;

use super::write_text::Inserted;
use crate::{
    content::{Op, Step, Value},
    document::{
        automerge::TEXT_ENCODING,
        translatable::{Applied, Edit, Root},
    },
};

pub(super) struct Writer<'a, 'e> {
    pub(super) transaction: Transaction<'a>,
    pub(super) inserted: Inserted<'e>,
    pub(super) repairs: u64,
}

/// Why an edit was not made.
pub(super) enum Fault {
    /// It does not fit, and none of it has been written.
    Misfit,
    Library(AutomergeError),
}

impl From<AutomergeError> for Fault {
    fn from(fault: AutomergeError) -> Self {
        Self::Library(fault)
    }
}

impl<'a, 'e> Writer<'a, 'e> {
    /// Commits the edits up to the first that does not fit. There is no hash if they do nothing.
    pub(super) fn write(
        transaction: Transaction<'a>,
        edits: &'e [Edit],
    ) -> Result<(Option<ChangeHash>, Applied), Refusal> {
        let mut writer = Self { transaction, inserted: Inserted::default(), repairs: 0 };
        let is_astray = match edits.iter().try_for_each(|edit| writer.edit(edit)) {
            Ok(()) => false,
            Err(Fault::Misfit) => true,
            Err(Fault::Library(fault)) => return Err(Refusal::invalid(fault)),
        };
        writer.settle_marks().map_err(Refusal::invalid)?;
        let (hash, _) = writer.transaction.commit();
        Ok((hash, Applied { updates: Vec::new(), is_astray, repairs: writer.repairs }))
    }

    /// Whether a sequence is at least so long. The library would count a list by walking it.
    pub(super) fn reaches(&self, sequence: &ObjId, length: usize) -> bool {
        length == 0 || matches!(self.transaction.get(sequence, length - 1), Ok(Some(_)))
    }

    fn edit(&mut self, edit: &'e Edit) -> Result<(), Fault> {
        let (id, kind) = self.container(edit).ok_or(Fault::Misfit)?;
        let reaches = |length| self.reaches(&id, length);
        match (kind, &edit.op) {
            (ObjType::Map, Op::Set(Step::Key(key), value)) => self.set(&id, key.into(), value)?,
            (ObjType::Map, Op::Remove(key)) => self.transaction.delete(&id, key)?,
            (ObjType::List, Op::Set(Step::Index(index), value))
                if reaches(index.saturating_add(1)) =>
            {
                self.set(&id, (*index).into(), value)?;
            }
            (ObjType::List, Op::Insert(index, items)) if reaches(*index) => {
                self.insert(&id, *index, items)?;
            }
            (ObjType::List, Op::Delete(range))
                if range.start <= range.end && reaches(range.end) =>
            {
                let nothing: [hydrate::Value; 0] = [];
                self.transaction.splice(&id, range.start, range.len() as isize, nothing)?;
            }
            (ObjType::Text, Op::Splice(range, insert)) => self.splice(&id, range, insert)?,
            (ObjType::Text, Op::Mark(range, name, value)) => {
                self.mark(&id, range, name, value.as_ref())?;
            }
            _ => return Err(Fault::Misfit),
        }
        Ok(())
    }

    fn container(&self, edit: &Edit) -> Option<(ObjId, ObjType)> {
        let root = (edit.root == Root::whole()).then_some((ROOT, ObjType::Map))?;
        edit.path.iter().try_fold(root, |(id, kind), step| {
            let prop = match (kind, step) {
                (ObjType::Map, Step::Key(key)) => Prop::from(key),
                (ObjType::List, Step::Index(index)) => Prop::from(*index),
                _ => return None,
            };
            let (held, id) = self.transaction.get(&id, prop).ok()??;
            Some((id, held.to_objtype()?))
        })
    }

    fn set(&mut self, id: &ObjId, prop: Prop, value: &Value) -> Result<(), AutomergeError> {
        // A counter stays one, or its clients could no longer increment it.
        if let Value::Int(wanted) = value
            && let [(Held::Scalar(held), _)] = &self.transaction.get_all(id, prop.clone())?[..]
            && let ScalarValue::Counter(counter) = &**held
            && let Some(difference) = wanted.checked_sub(counter.into())
        {
            return self.transaction.increment(id, prop, difference);
        }
        // So does an `ImmutableString`.
        if let (Value::Plain(_), Value::Text(text)) = (value, value.bare())
            && let Some((Held::Scalar(held), _)) = self.transaction.get(id, prop.clone())?
            && matches!(*held, ScalarValue::Str(_))
        {
            return self.transaction.put(id, prop, text.to_string());
        }
        let Some(kind) = kind_of(value) else {
            return self.transaction.put(id, prop, scalar(value));
        };
        let made = self.transaction.put_object(id, prop, kind)?;
        self.fill(&made, value)
    }

    /// All go in at once, since each insertion walks the deleted items that follow it.
    fn insert(&mut self, list: &ObjId, at: usize, items: &[Value]) -> Result<(), AutomergeError> {
        let shells = items.iter().map(|item| match kind_of(item) {
            Some(kind) => hydrate::Value::new(Held::Object(kind), TEXT_ENCODING),
            None => scalar(item).into(),
        });
        self.transaction.splice(list, at, 0, shells)?;
        for (index, item) in (at..).zip(items) {
            if kind_of(item).is_some() && !item.bare().is_empty() {
                let found = self.transaction.get(list, index)?;
                let (_, made) = found.ok_or(AutomergeError::InvalidIndex(index))?;
                self.fill(&made, item)?;
            }
        }
        Ok(())
    }

    /// Gives an empty object its content.
    fn fill(&mut self, id: &ObjId, value: &Value) -> Result<(), AutomergeError> {
        match value.bare() {
            Value::Map(entries) => {
                entries.iter().try_for_each(|(key, value)| self.set(id, key.into(), value))
            }
            Value::List(items) => self.insert(id, 0, items),
            Value::Text(text) => self.fill_text(id, text),
            _ => Ok(()),
        }
    }
}

/// Anything else is null.
pub(super) fn scalar(value: &Value) -> ScalarValue {
    match value.bare() {
        Value::Bool(flag) => ScalarValue::Boolean(*flag),
        Value::Int(number) => ScalarValue::Int(*number),
        Value::Float(number) => ScalarValue::F64(*number),
        Value::Bytes(bytes) => ScalarValue::Bytes(bytes.to_vec()),
        _ => ScalarValue::Null,
    }
}

/// A plain value becomes objects too: JavaScript reads only a text as a string.
fn kind_of(value: &Value) -> Option<ObjType> {
    match value.bare() {
        Value::Text(_) => Some(ObjType::Text),
        Value::List(_) => Some(ObjType::List),
        Value::Map(_) => Some(ObjType::Map),
        _ => None,
    }
}
