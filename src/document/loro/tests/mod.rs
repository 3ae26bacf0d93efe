mod hostile;
mod mutations;
mod sync;
mod typing;

use loro::{LoroMap, LoroText, PeerID, TreeParentId, loro_value};

use super::*;

pub(super) fn empty() -> Loro {
    with(Limits::default())
}

pub(super) fn with(limits: Limits) -> Loro {
    Loro::load(&[], limits).unwrap()
}

pub(super) fn client(peer: PeerID) -> Doc {
    let doc = Doc::new();
    doc.set_peer_id(peer).unwrap();
    doc
}

/// The update that `change` makes.
pub(super) fn edit(doc: &LoroDoc, change: impl FnOnce(&LoroDoc)) -> Bytes {
    let before = doc.oplog_vv();
    change(doc);
    doc.commit();
    export(doc, ExportMode::updates(&before)).unwrap()
}

pub(super) fn append(doc: &LoroDoc, text: &str) -> Bytes {
    edit(doc, |doc| doc.get_text("text").push_str(text).unwrap())
}

pub(super) fn text(doc: &LoroDoc) -> String {
    doc.get_text("text").to_string()
}

pub(super) fn import(replica: &mut Loro, update: &Bytes) -> Option<Bytes> {
    replica.import(std::slice::from_ref(update)).unwrap().remove(0)
}

/// Checks that the update is refused and has changed nothing, and returns why.
pub(super) fn refusal(replica: &mut Loro, update: &Bytes) -> Refusal {
    let before = replica.version.clone();
    let result = replica.import(std::slice::from_ref(update));
    replica.catch_up();
    assert_eq!((replica.doc.oplog_vv(), &replica.version), (before.clone(), &before));
    match result {
        Err(ImportError::Refused(refusal)) => refusal,
        other => panic!("not refused cleanly: {:?}", other.map(drop)),
    }
}

/// A client that has joined with nothing.
pub(super) fn joiner(replica: &mut Loro) -> Doc {
    let doc = client(99);
    for update in replica.since(&[]).unwrap() {
        doc.import(&update).unwrap();
    }
    doc
}

pub(super) fn reloaded(replica: &mut Loro) -> Loro {
    Loro::load(&replica.snapshot().unwrap(), replica.limits).unwrap()
}

pub(super) fn shallow_snapshot(doc: &LoroDoc) -> Bytes {
    export(doc, ExportMode::shallow_snapshot(&doc.oplog_frontiers())).unwrap()
}

/// Uses every kind of container, operation and value.
pub(super) fn use_everything(doc: &LoroDoc) {
    let text = doc.get_text("text");
    text.insert(0, "a😀bcdef").unwrap();
    text.mark(1..3, "bold", true).unwrap();
    text.delete(4, 2).unwrap();

    let map = doc.get_map("map");
    map.insert("value", loro_value!({"list": [-300, 1.5, null, true, "s"], "map": {}})).unwrap();
    map.insert("bytes", vec![1u8, 2]).unwrap();
    map.insert("gone", 1).unwrap();
    map.delete("gone").unwrap();
    map.insert_container("child", LoroMap::new()).unwrap().insert("k", 1).unwrap();
    map.ensure_mergeable_map("merged").unwrap().insert("k", 2).unwrap();

    let list = doc.get_list("list");
    list.push(1).unwrap();
    list.push_container(LoroText::new()).unwrap().insert(0, "inner").unwrap();
    list.delete(0, 1).unwrap();

    let movable = doc.get_movable_list("movable");
    (0..3).for_each(|item| movable.push(item).unwrap());
    movable.mov(0, 2).unwrap();
    movable.set_container(1, LoroMap::new()).unwrap();

    let tree = doc.get_tree("tree");
    let [a, b, c] = [(); 3].map(|()| tree.create(TreeParentId::Root).unwrap());
    tree.mov(b, a).unwrap();
    tree.delete(c).unwrap();
    tree.get_meta(b).unwrap().insert("name", "b").unwrap();

    doc.get_counter("counter").increment(2.5).unwrap();
    doc.get_counter("counter").increment(-2.0).unwrap();
}
