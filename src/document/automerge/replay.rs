//! Makes a peer's change again as a local one. The library finds the place of a local edit by its
//! indexes, and that of a peer's by walking the object. An equal hash proves the changes equal.

use automerge::{
    Automerge, Change, ChangeHash, ObjId, ObjType, Prop, ROOT, ReadDoc, Value,
    legacy::{ElementId, Key, ObjectId, Op, OpId, OpType},
    transaction::{CommitOptions, Transactable, Transaction},
};

use super::{ledger::Ledger, translate::index_of};

/// Replaying an operation costs as much as walking this many rows of the ledger.
pub(super) const ROWS_PER_REPLAY: u64 = 1000;

/// A word or two. Replaying so many operations is quick in a document of any length.
pub(super) const QUICK_REPLAYS: u64 = 16;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Replayed {
    Exactly,
    /// The document is as it was.
    Not,
    /// The document now holds this change, which nobody wrote.
    Differently(ChangeHash),
}

/// `change` is plain, and in the ledger.
pub(super) fn replay(document: &mut Automerge, ledger: &Ledger, change: &Change) -> Replayed {
    if !change.extra_bytes().is_empty() || !ledger.is_made_at(change, &document.get_heads()) {
        return Replayed::Not;
    }
    let own = document.get_actor().clone();
    let mut transaction = document.set_actor(change.actor_id().clone()).transaction();
    let operations = change.decode().operations;
    let is_made = operations.into_iter().all(|it| make(&mut transaction, it).is_some());
    // The library leaves out an operation that changes nothing.
    let hash = if is_made && transaction.pending_ops() == change.len() {
        let (message, time) = (change.message().map(str::to_owned), Some(change.timestamp()));
        transaction.commit_with(CommitOptions { message, time }).0
    } else {
        transaction.rollback();
        None
    };
    document.set_actor(own);
    match hash {
        None => Replayed::Not,
        Some(hash) if hash == change.hash() => Replayed::Exactly,
        Some(hash) => Replayed::Differently(hash),
    }
}

/// `None` if no local edit would be this operation.
fn make(transaction: &mut Transaction<'_>, operation: Op) -> Option<()> {
    let Op { action, obj, key, pred, insert } = operation;
    let object = match &obj {
        ObjectId::Root => ROOT,
        ObjectId::Id(id) => library_id(id),
    };
    let prop = match key {
        Key::Map(name) => Prop::Map(name.into()),
        Key::Seq(ElementId::Head) => Prop::Seq(0),
        Key::Seq(ElementId::Id(element)) => {
            let (start, width) = find(transaction, &object, &library_id(&element))?;
            Prop::Seq(if insert { start + width } else { start })
        }
    };
    if !insert {
        let overwritten = transaction.get_all(&object, prop.clone()).ok()?;
        overwritten.into_iter().map(|(_, id)| id).eq(pred.iter().map(library_id)).then_some(())?;
    }
    let made = match (action, prop) {
        (OpType::Put(value), Prop::Seq(index)) if insert => {
            transaction.insert(object, index, value)
        }
        (OpType::Make(kind), Prop::Seq(index)) if insert => {
            transaction.insert_object(object, index, kind).map(drop)
        }
        (OpType::Put(value), prop) => transaction.put(object, prop, value),
        (OpType::Make(kind), prop) => transaction.put_object(object, prop, kind).map(drop),
        (OpType::Delete, prop) => transaction.delete(object, prop),
        _ => return None,
    };
    made.ok()
}

/// The index and the width of an element that shows with its first value.
fn find(document: &impl ReadDoc, sequence: &ObjId, element: &ObjId) -> Option<(usize, usize)> {
    let index = index_of(document, sequence, element)?;
    let (held, _) = document.get(sequence, index).ok()?.filter(|(_, id)| id == element)?;
    let is_text = document.object_type(sequence).ok()? == ObjType::Text;
    let characters = Some(&held).filter(|_| is_text).and_then(Value::as_str);
    Some((index, characters.map_or(1, |it| it.encode_utf16().count())))
}

fn library_id(OpId(counter, actor): &OpId) -> ObjId {
    ObjId::Id(*counter, actor.clone(), 0)
}
