//! Makes the gateway's own edits in yrs, which panics on any that does not fit.

use std::ops::Range;

use yrs::{
    Any, Array, ArrayPrelim, ArrayRef, Map, MapPrelim, MapRef, Out, TextPrelim, TransactionMut,
    block::Prelim,
};

use super::{census::Census, plain, read, roots::Roots, write_text::TextWriter};
use crate::{
    content::{Misfit, Op, Step, Value},
    document::{translatable::Edit, yjs::outline::Outline},
};

pub(super) struct Writer<'a, 'doc> {
    txn: &'a mut TransactionMut<'doc>,
    roots: &'a mut Roots,
    texts: TextWriter<'a>,
}

/// Where a new value goes.
#[derive(Clone, Copy)]
enum Slot<'a> {
    Key(&'a MapRef, &'a str),
    Index(&'a ArrayRef, u32),
}

impl<'a, 'doc> Writer<'a, 'doc> {
    pub(super) fn new(
        txn: &'a mut TransactionMut<'doc>,
        roots: &'a mut Roots,
        census: &'a Census,
        outline: &'a Outline,
    ) -> Self {
        Self { txn, roots, texts: TextWriter::new(census, outline) }
    }

    /// Stops at the first edit that does not fit.
    pub(super) fn write(&mut self, edits: &[Edit]) -> Result<(), Misfit> {
        for edits in edits.chunk_by(|a, b| a.root == b.root && a.path == b.path) {
            let root = self.roots.open(self.txn, &edits[0].root).ok_or(Misfit)?;
            let mut ops = edits.iter().map(|edit| &edit.op);
            match read::descend(self.txn, root, &edits[0].path) {
                Some(Out::YText(text)) => self.texts.edit(self.txn, &text, ops)?,
                Some(Out::YMap(map)) => ops.try_for_each(|op| self.edit_map(&map, op))?,
                Some(Out::YArray(list)) => self.edit_list(&list, ops)?,
                _ => return Err(Misfit),
            }
        }
        Ok(())
    }

    fn edit_map(&mut self, map: &MapRef, op: &Op) -> Result<(), Misfit> {
        match op {
            Op::Set(Step::Key(key), value) => self.put(Slot::Key(map, key), value),
            Op::Remove(key) => _ = map.remove(self.txn, key),
            _ => return Err(Misfit),
        }
        Ok(())
    }

    /// Insertions that carry on from each other are made as one, for the reason that `runs` gives.
    fn edit_list<'e>(
        &mut self,
        list: &ArrayRef,
        ops: impl Iterator<Item = &'e Op>,
    ) -> Result<(), Misfit> {
        let mut ops = ops.peekable();
        while let Some(op) = ops.next() {
            let (range, mut items) = match op {
                Op::Insert(index, items) => (*index..*index, Vec::from_iter(items)),
                Op::Delete(range) => (range.clone(), Vec::new()),
                Op::Set(Step::Index(index), item) => (*index..index.saturating_add(1), vec![item]),
                _ => return Err(Misfit),
            };
            let Range { start, end } = within(&range, list.len(self.txn))?;
            while let Some(Op::Insert(index, more)) = ops.peek()
                && *index == range.start + items.len()
            {
                items.extend(more);
                ops.next();
            }
            if start < end {
                list.remove_range(self.txn, start, end - start);
            }
            self.insert(list, start, &items);
        }
        Ok(())
    }

    /// The last goes in first, so that yrs need not walk past the others each time.
    fn insert(&mut self, list: &ArrayRef, index: u32, items: &[&Value]) {
        for items in items.chunk_by(|a, b| !a.is_container() && !b.is_container()).rev() {
            match items {
                [item] => self.put(Slot::Index(list, index), item),
                _ => list.insert_range::<_, Any>(
                    self.txn,
                    index,
                    items.iter().copied().map(plain::write),
                ),
            }
        }
    }

    fn put(&mut self, slot: Slot, value: &Value) {
        match value {
            Value::Text(content) => {
                let text = slot.fill(self.txn, TextPrelim::default());
                self.texts.fill(self.txn, &text, content);
            }
            Value::List(items) => {
                let list = slot.fill(self.txn, ArrayPrelim::default());
                self.insert(&list, 0, &Vec::from_iter(items));
            }
            Value::Map(entries) => {
                let map = slot.fill(self.txn, MapPrelim::default());
                entries.iter().for_each(|(key, value)| self.put(Slot::Key(&map, key), value));
            }
            _ => _ = slot.fill(self.txn, plain::write(value)),
        }
    }
}

impl Slot<'_> {
    fn fill<V: Prelim>(self, txn: &mut TransactionMut, value: V) -> V::Return {
        match self {
            Self::Key(map, key) => map.insert(txn, key, value),
            Self::Index(list, index) => list.insert(txn, index, value),
        }
    }
}

/// `range`, if it lies in a sequence of this length.
pub(super) fn within(range: &Range<usize>, len: u32) -> Result<Range<u32>, Misfit> {
    let fits = range.start <= range.end && range.end <= len as usize;
    fits.then_some(range.start as u32..range.end as u32).ok_or(Misfit)
}
