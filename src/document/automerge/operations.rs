//! Reads the operations of a change, and insists on the one way to write them.
//!
//! A saved document holds no changes: loading encodes them afresh and compares their hashes. One
//! change that was written in any other way makes every later save unloadable.

use syncmux_bus::{Refusal, wire::Reader};

use super::{
    chunk::{read_actor, read_actors, read_hashes},
    columns::{Column, Layout, Spec, var_int},
};

pub(super) const OBJECT_ACTOR: Spec = Spec(0x01);
const OBJECT_COUNTER: Spec = Spec(0x02);
const KEY_ACTOR: Spec = Spec(0x11);
const KEY_COUNTER: Spec = Spec(0x13);
pub(super) const KEY_TEXT: Spec = Spec(0x15);
pub(super) const INSERT: Spec = Spec(0x34);
pub(super) const ACTION: Spec = Spec(0x42);
pub(super) const VALUE_METADATA: Spec = Spec(0x56);
pub(super) const VALUE: Spec = Spec(0x57);
pub(super) const PRED_COUNT: Spec = Spec(0x70);
const PRED_ACTOR: Spec = Spec(0x71);
const PRED_COUNTER: Spec = Spec(0x73);
const EXPAND: Spec = Spec(0x94);
const MARK_NAME: Spec = Spec(0xa5);

/// The columns of one change.
pub(super) struct Operations<'a> {
    /// The author, and then the other actors that the operations name.
    actors: Vec<&'a [u8]>,
    columns: Vec<(Spec, &'a [u8])>,
}

pub(super) struct Operation<'a> {
    /// `None` is the root map.
    pub(super) object: Option<Id>,
    pub(super) key: Key<'a>,
    pub(super) insert: bool,
    pub(super) action: Action,
    /// The operations that this one overwrites.
    pub(super) preds: &'a [Id],
}

/// An operation's id. Within a change, `actor` is an index into the change's own list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Id {
    pub(super) counter: u32,
    pub(super) actor: u32,
}

#[derive(Clone, Copy)]
pub(super) enum Key<'a> {
    Name(&'a [u8]),
    /// The place before a sequence's first element.
    Head,
    Element(Id),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    MakeMap,
    MakeList,
    MakeText,
    /// The library can create a table, but panics on any operation in it.
    MakeTable,
    Set,
    Delete,
    Increment,
    BeginMark,
    EndMark,
}

impl Action {
    pub(super) fn is_mark(self) -> bool {
        matches!(self, Self::BeginMark | Self::EndMark)
    }

    pub(super) fn puts_plain_value(self) -> bool {
        matches!(self, Self::Set | Self::MakeMap | Self::MakeList | Self::MakeText)
    }

    pub(super) fn makes_object(self) -> bool {
        matches!(self, Self::MakeMap | Self::MakeList | Self::MakeText | Self::MakeTable)
    }
}

impl<'a> Operations<'a> {
    /// Finds the columns in the body of a change chunk.
    pub(super) fn of(body: &'a [u8]) -> Result<Self, Refusal> {
        let reader = &mut Reader::new(body);
        let _dependencies = read_hashes(reader)?;
        let mut actors = vec![read_actor(reader)?];
        let (_seq, _start_op, _time) = (reader.var_uint()?, reader.var_uint()?, var_int(reader)?);
        let _message = reader.var_bytes()?;
        actors.extend(read_actors(reader)?);
        let columns = Layout::read(reader)?.columns(reader)?;

        let others = &actors[1..];
        canonical(others.is_sorted_by(|a, b| a < b) && !others.contains(&actors[0]), "actors")?;
        canonical(columns.is_sorted_by(|a, b| a.0 < b.0), "columns")?;
        canonical(columns.iter().all(|(_, data)| !data.is_empty()), "columns")?;
        Ok(Self { actors, columns })
    }

    pub(super) fn columns(&self) -> &[(Spec, &'a [u8])] {
        &self.columns
    }

    /// Calls `visitor` on each operation in order.
    pub(super) fn visit(
        &self,
        mut visitor: impl FnMut(&Operation<'_>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut rows = Rows::new(self)?;
        while !rows.action.is_done() {
            visitor(&rows.operation()?)?;
        }
        rows.finish()
    }
}

/// A cursor in each column.
struct Rows<'a> {
    actors: &'a [&'a [u8]],
    is_actor_named: Vec<bool>,
    object: [Column<'a>; 2],
    key: [Column<'a>; 2],
    key_text: Column<'a>,
    insert: Column<'a>,
    action: Column<'a>,
    value_metadata: Column<'a>,
    values: Reader<'a>,
    pred_count: Column<'a>,
    pred: [Column<'a>; 2],
    preds: Vec<Id>,
    expand: Column<'a>,
    /// Whether there is an `expand` column that has not yet shown why.
    is_expand_idle: bool,
    mark_name: Column<'a>,
}

impl<'a> Rows<'a> {
    fn new(Operations { actors, columns }: &'a Operations<'a>) -> Result<Self, Refusal> {
        let mut unread = columns.len();
        let mut data = |spec| {
            let found = columns.iter().find(|column| column.0 == spec);
            unread -= usize::from(found.is_some());
            found.map_or(&[][..], |column| column.1)
        };
        let (values, expand) = (data(VALUE), data(EXPAND));
        let mut column = |spec: Spec| Column::new(spec.kind(), data(spec));
        let rows = Self {
            actors,
            is_actor_named: vec![false; actors.len()],
            object: [column(OBJECT_ACTOR), column(OBJECT_COUNTER)],
            key: [column(KEY_ACTOR), column(KEY_COUNTER)],
            key_text: column(KEY_TEXT),
            insert: column(INSERT),
            action: column(ACTION),
            value_metadata: column(VALUE_METADATA),
            values: Reader::new(values),
            pred_count: column(PRED_COUNT),
            pred: [column(PRED_ACTOR), column(PRED_COUNTER)],
            preds: Vec::new(),
            expand: Column::new(EXPAND.kind(), expand),
            is_expand_idle: !expand.is_empty(),
            mark_name: column(MARK_NAME),
        };
        canonical(unread == 0, "columns")?;
        Ok(rows)
    }

    fn operation(&mut self) -> Result<Operation<'_>, Refusal> {
        let object = match pair(&mut self.object)? {
            (None, None) => None,
            id => Some(self.id(id)?),
        };
        let key = match (pair(&mut self.key)?, self.key_text.text()?) {
            ((None, None), Some(name)) => Key::Name(name),
            ((None, Some(0)), None) => Key::Head,
            (id, None) => Key::Element(self.id(id)?),
            (_, Some(_)) => return Err(Refusal::invalid("an operation has two keys")),
        };
        let insert = required(&mut self.insert)? == 1;
        let action = self.action()?;
        self.read_preds()?;

        let is_possible = match action {
            Action::Delete | Action::Increment => !insert && !self.preds.is_empty(),
            Action::BeginMark | Action::EndMark => insert && self.preds.is_empty(),
            _ => !insert || self.preds.is_empty(),
        };
        if !is_possible {
            let detail =
                format!("a {action:?} operation has the wrong insert flag or predecessors");
            return Err(Refusal::invalid(detail));
        }
        Ok(Operation { object, key, insert, action, preds: &self.preds })
    }

    fn action(&mut self) -> Result<Action, Refusal> {
        let name = self.mark_name.text()?;
        let action = match required(&mut self.action)? {
            0 => Action::MakeMap,
            1 => Action::Set,
            2 => Action::MakeList,
            3 => Action::Delete,
            4 => Action::MakeText,
            5 => Action::Increment,
            6 => Action::MakeTable,
            7 if name.is_some() => Action::BeginMark,
            7 => Action::EndMark,
            other => return Err(Refusal::invalid(format_args!("unknown action {other}"))),
        };
        let expands = self.expand.number()? == Some(1);
        self.is_expand_idle &= !expands;
        canonical(action.is_mark() || (name.is_none() && !expands), "marks")?;

        // Null, false and true are types 0 to 2, and have no bytes. The library checks the rest.
        let metadata = required(&mut self.value_metadata)?;
        let (value_type, length) = (metadata & 15, metadata >> 4);
        self.values.take(usize::try_from(length).unwrap_or(usize::MAX))?;
        let has_value = matches!(action, Action::Set | Action::Increment | Action::BeginMark);
        canonical((value_type > 2 || length == 0) && (has_value || metadata == 0), "values")?;
        Ok(action)
    }

    fn read_preds(&mut self) -> Result<(), Refusal> {
        self.preds.clear();
        let actors = self.actors;
        let rank = |id: Id| (id.counter, actors[id.actor as usize]);
        for _ in 0..required(&mut self.pred_count)? {
            let id = pair(&mut self.pred).and_then(|id| self.id(id))?;
            canonical(self.preds.last().is_none_or(|&last| rank(last) < rank(id)), "predecessors")?;
            self.preds.push(id);
        }
        Ok(())
    }

    fn id(&mut self, (actor, counter): (Option<u64>, Option<u64>)) -> Result<Id, Refusal> {
        let narrow = |number: Option<u64>| u32::try_from(number?).ok();
        match (narrow(actor), narrow(counter)) {
            (Some(actor), Some(counter @ 1..)) if (actor as usize) < self.actors.len() => {
                self.is_actor_named[actor as usize] = true;
                Ok(Id { counter, actor })
            }
            _ => Err(Refusal::invalid("an operation names an impossible id")),
        }
    }

    fn finish(self) -> Result<(), Refusal> {
        let singles = [
            &self.key_text,
            &self.insert,
            &self.action,
            &self.value_metadata,
            &self.pred_count,
            &self.expand,
            &self.mark_name,
        ];
        let mut columns = self.object.iter().chain(&self.key).chain(&self.pred).chain(singles);
        canonical(columns.all(Column::ended_canonically) && !self.is_expand_idle, "columns")?;
        canonical(self.values.rest().is_empty(), "values")?;
        canonical(self.is_actor_named[1..].iter().all(|&named| named), "actors")
    }
}

fn pair([actor, counter]: &mut [Column<'_>; 2]) -> Result<(Option<u64>, Option<u64>), Refusal> {
    Ok((actor.number()?, counter.number()?))
}

fn required(column: &mut Column<'_>) -> Result<u64, Refusal> {
    column.number()?.ok_or_else(|| Refusal::invalid("an operation is incomplete"))
}

fn canonical(holds: bool, part: &str) -> Result<(), Refusal> {
    let refusal = || Refusal::invalid(format_args!("a change's {part} are not in canonical form"));
    holds.then_some(()).ok_or_else(refusal)
}
