//! One input for each way to hang the library, abort it, or spoil a document with it.

use std::io::Write;

use automerge::{
    AutoCommit, ExpandedChange, ObjType, ROOT,
    legacy::{ElementId, Key, MarkData, ObjectId, Op, OpId, OpType},
    transaction::Transactable,
};
use flate2::{Compression, write::DeflateEncoder};
use syncmux_bus::wire::Writer;

use super::{
    budget::FREE_ROWS,
    chunk::*,
    columns::Spec,
    fixtures::*,
    ledger::MAX_HEADS,
    operations::{ACTION, INSERT, KEY_TEXT, OBJECT_ACTOR, PRED_COUNT, VALUE, VALUE_METADATA},
    *,
};

const TEXT: u64 = 1;
const LIST: u64 = 2;

fn seeded() -> Box<dyn Replica> {
    open(&[seed().save().into()], Limits::default()).unwrap()
}

#[track_caller]
fn assert_refused(update: impl Into<Bytes>, cause: &str) {
    let refusal = refusal(&mut *seeded(), update);
    assert!(refusal.detail.contains(cause), "{refusal:?} does not mention {cause:?}");
}

fn deflate(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// `start`, and then a block of columns.
fn with_columns(start: &[u8], columns: &[(Spec, &[u8])]) -> Vec<u8> {
    let mut body = start.to_vec();
    body.put_var_uint(columns.len() as u64);
    for (spec, data) in columns {
        body.put_var_uint(spec.0);
        body.put_var_uint(data.len() as u64);
    }
    body.extend(columns.iter().flat_map(|column| column.1));
    body
}

/// The same columns of operations in each type of chunk.
fn in_every_chunk(columns: &[(Spec, &[u8])]) -> [Vec<u8>; 3] {
    let document = [&[1, 1, 2, 1][..], &[7; 32], &[0]].concat();
    [
        seal(CHANGE, &with_columns(&[0, 1, 2, 1, 1, 0, 0, 0], columns)),
        seal(DOCUMENT, &with_columns(&document, columns)),
        seal(BUNDLE, &with_columns(&[0, 1, 1, 2, 0], columns)),
    ]
}

/// The id of an operation of [`seed`], or from 7 up of the change that [`forge`] makes.
fn id(counter: u64) -> OpId {
    OpId(counter, [1].into())
}

fn op(action: OpType, object: u64, key: Key, insert: bool, preds: &[u64]) -> Op {
    let obj = if object == 0 { ObjectId::Root } else { ObjectId::Id(id(object)) };
    Op { action, obj, key, insert, pred: preds.iter().map(|&pred| id(pred)).collect() }
}

fn element(counter: u64) -> Key {
    Key::Seq(ElementId::Id(id(counter)))
}

fn name(name: &str) -> Key {
    Key::Map(name.into())
}

fn put() -> OpType {
    OpType::Put("x".into())
}

/// The change after [`seed`], with these operations and then altered.
fn forge(operations: Vec<Op>, alter: impl FnOnce(&mut ExpandedChange)) -> Bytes {
    let mut change = Change::from_bytes(type_in(&mut seed(), "d").into()).unwrap().decode();
    change.operations = operations;
    alter(&mut change);
    raw(&change.into())
}

#[test]
fn broken_framing_is_refused_though_the_library_reports_success() {
    let good = type_in(&mut seed(), "d").to_vec();
    let mut flipped = good.clone();
    *flipped.last_mut().unwrap() ^= 1;
    let huge = [&good[..9], &[0xff, 0xff, 0xff, 0xff, 0x7f]].concat();
    for (update, cause) in [
        (flipped, "checksum"),
        (good[..good.len() - 1].to_vec(), "ends too soon"),
        (huge, "ends too soon"),
        ([&good[..], b"junk"].concat(), "not made of Automerge chunks"),
        (seal(9, &[]), "chunk type"),
    ] {
        assert!(seed().load_incremental(&update).is_ok());
        assert_refused(update, cause);
    }
}

#[test]
fn claimed_counts_and_lengths_are_refused_in_every_type_of_chunk() {
    let trillion = [0x80, 0x80, 0x80, 0x80, 0x80, 0x20];
    let long_key_many_times = [&[0x80, 0x80, 0x04, 0x80, 0x20][..], &[b'k'; 4096]].concat();
    for (spec, data, cause) in [
        (ACTION, [&trillion[..], &[1]].concat(), "operations"),
        (OBJECT_ACTOR, [&[0][..], &trillion].concat(), "operations"),
        (INSERT, trillion.to_vec(), "operations"),
        (PRED_COUNT, [&[0x7f][..], &trillion].concat(), "operations"),
        (VALUE_METADATA, [&[0x7f][..], &trillion].concat(), "update_size"),
        (KEY_TEXT, [&[0x7f][..], &trillion].concat(), "ends too soon"),
        (KEY_TEXT, long_key_many_times, "update_size"),
    ] {
        for chunk in in_every_chunk(&[(spec, &data)]) {
            assert_refused(chunk, cause);
        }
    }
}

#[test]
fn the_updates_of_a_batch_share_one_budget() {
    let mut rows = Vec::new();
    rows.put_var_uint(FREE_ROWS - 1);
    let run = |cell: &[u8]| [&rows[..], cell].concat();
    let (key, action, zero) = (run(&[1, b'k']), run(&[1]), run(&[0]));
    let columns = [
        (KEY_TEXT, &key[..]),
        (INSERT, &rows),
        (ACTION, &action),
        (VALUE_METADATA, &zero),
        (PRED_COUNT, &zero),
    ];
    let by = |actor| seal(CHANGE, &with_columns(&[0, 1, actor, 1, 1, 0, 0, 0], &columns));
    let outcome = blank().import(&[by(1).into(), by(2).into()]);
    assert!(matches!(outcome, Err(ImportError::Refused(it)) if it.detail.contains("claims")));
}

#[test]
fn decompression_stops_at_update_size() {
    let bomb = deflate(&vec![0; 2 << 20]);
    let [_, document, bundle] = in_every_chunk(&[(Spec(VALUE.0 | 8), &bomb)]);
    let mut replica = open(&[], Limits { update_size: 1 << 20, ..Limits::default() }).unwrap();
    for chunk in [seal(COMPRESSED_CHANGE, &bomb), document, bundle] {
        assert!(refusal(&mut *replica, chunk).detail.contains("update_size"));
    }
}

#[test]
fn a_document_that_panics_the_loader_costs_no_rebuild() {
    // One change, which depends on change number 5.
    let changes: [(_, &[u8]); 6] = [
        (0x01, &[0x7f, 0]),
        (0x03, &[0x7f, 1]),
        (0x13, &[0x7f, 0]),
        (0x40, &[0x7f, 1]),
        (0x43, &[0x7f, 5]),
        (0x56, &[0x7f, 7]),
    ];
    let mut body = [&[1, 1, 2, 1][..], &[7; 32], &[6]].concat();
    body.extend(changes.iter().flat_map(|(spec, _)| [*spec, 2]));
    body.push(0);
    body.extend(changes.iter().flat_map(|column| column.1));
    assert_refused(seal(DOCUMENT, &body), "contradict");
}

#[test]
fn hostile_bloom_filters_are_refused() {
    let mut replica = seeded();
    let reconciler = replica.reconciler().unwrap();
    let no_bits = "420000010003010007 00";
    let huge_probes = "42000001000801 08ffffffff0f00 00";
    let huge_entries = "420000010007ffffffff0f0a07 00";
    let many = format!("42000009{}00", "0000".repeat(9));
    for text in [no_bits, huge_probes, huge_entries, &many] {
        let message = hex::decode(text.replace(' ', "")).unwrap().into();
        assert!(reconciler.updates_in(&message).unwrap_err().detail.contains("Bloom filter"));
    }
}

#[test]
fn nesting_is_bounded_across_changes() {
    let (mut doc, mut replica, mut object) = (writer(1), blank(), ROOT);
    let mut deepen = || {
        object = doc.put_object(&object, "in", ObjType::Map).unwrap();
        doc.put(&object, "value", 1).unwrap();
        raw(&doc.get_last_local_change().unwrap())
    };
    for _ in 0..Limits::default().nesting {
        replica.import(&[deepen()]).unwrap();
    }
    assert_eq!(refusal(&mut *replica, deepen()).cause, Cause::TooLarge);
}

#[test]
fn operations_that_do_not_fit_the_document_are_refused() {
    let mark = MarkData { name: "bold".into(), value: true.into(), expand: false };
    let begin = |after| op(OpType::MarkBegin(mark.clone()), TEXT, element(after), true, &[]);
    let end = |after| op(OpType::MarkEnd(false), TEXT, element(after), true, &[]);
    let table = op(OpType::Make(ObjType::Table), 0, name("table"), false, &[]);
    assert!(seeded().import(&[forge(vec![begin(4), end(6)], |_| {})]).is_ok());
    for (operations, cause) in [
        (vec![op(put(), 99, name("k"), false, &[])], "unknown operation"),
        (vec![op(put(), TEXT, element(99), true, &[])], "unknown operation"),
        (vec![op(put(), 0, name("k"), false, &[99])], "unknown operation"),
        (vec![op(put(), 0, name("k"), false, &[1 << 31])], "unknown operation"),
        (vec![op(put(), 4, name("k"), false, &[])], "type of its object"),
        (vec![op(put(), TEXT, name("k"), false, &[])], "type of its object"),
        (vec![op(put(), 0, Key::head(), true, &[])], "type of its object"),
        (vec![table, op(put(), 7, name("k"), false, &[])], "type of its object"),
        (vec![op(put(), LIST, element(4), true, &[])], "not in its sequence"),
        (vec![op(put(), 0, name("k"), false, &[TEXT])], "somewhere else"),
        (vec![op(OpType::Delete, TEXT, element(4), false, &[5])], "somewhere else"),
        (vec![op(OpType::Delete, TEXT, element(4), false, &[])], "predecessors"),
        (vec![op(put(), TEXT, element(4), true, &[4])], "predecessors"),
        (vec![op(put(), TEXT, element(4), false, &[4, 4])], "predecessors"),
        (vec![end(4)], "mark"),
        (vec![op(OpType::MarkBegin(mark.clone()), LIST, Key::head(), true, &[])], "mark"),
        (vec![begin(6), end(4)], "mark"),
        (vec![begin(5), end(5)], "mark"),
    ] {
        assert_refused(forge(operations, |_| {}), cause);
    }
}

#[test]
fn changes_that_do_not_fit_the_history_are_refused() {
    let alterations: [(fn(&mut ExpandedChange), _); 10] = [
        (|change| change.seq = 1, "sequence number"),
        (|change| change.seq = 3, "sequence number"),
        (|change| change.deps.clear(), "last change of its actor"),
        (|change| change.deps.push(change.deps[0]), "twice"),
        (|change| change.start_op = 6.try_into().unwrap(), "counter"),
        (|change| change.start_op = u64::from(u32::MAX).try_into().unwrap(), "counter"),
        (|change| change.time = i64::MIN, "time"),
        (|change| change.extra_bytes = vec![1, 1, 9], "author"),
        (|change| change.actor_id = vec![1; 129].into(), "actor id"),
        (|change| change.operations[0].obj = ObjectId::Id(OpId(1, [8].into())), "unknown actor"),
    ];
    for (alter, cause) in alterations {
        assert_refused(forge(vec![op(put(), 0, name("k"), false, &[])], alter), cause);
    }
    assert_refused(forge(vec![], |change| change.start_op = 9.try_into().unwrap()), "counter");
}

#[test]
fn a_change_written_in_another_way_is_refused() {
    // A lone action as a run of one, where an encoder writes a list of one.
    let with_action = |action: &[u8]| {
        let columns: [(_, &[u8]); 5] = [
            (KEY_TEXT, &[0x7f, 1, b'k']),
            (INSERT, &[1]),
            (ACTION, action),
            (VALUE_METADATA, &[0x7f, 0]),
            (PRED_COUNT, &[0x7f, 0]),
        ];
        seal(CHANGE, &with_columns(&[0, 1, 2, 1, 1, 0, 0, 0], &columns))
    };
    assert!(seeded().import(&[with_action(&[0x7f, 1]).into()]).is_ok());
    let mut unscreened = seed();
    unscreened.load_incremental(&with_action(&[1, 1])).unwrap();
    assert!(AutoCommit::load(&unscreened.save()).is_err());
    assert_refused(with_action(&[1, 1]), "canonical");
}

#[test]
fn a_waiting_change_that_does_not_fit_is_dropped_without_harm() {
    let unsound = forge(vec![op(put(), 99, name("k"), false, &[])], |_| {});
    let (mut doc, mut replica) = (seed(), blank());
    let mut log = replica.import(&[unsound]).unwrap();
    log.extend(replica.import(&[doc.save().into()]).unwrap());
    let log: Vec<_> = log.into_iter().flatten().collect();
    for mut replica in [replica, open(&log, Limits::default()).unwrap()] {
        assert_eq!(replica.snapshot(), Ok(vec![doc.save().into()]));
    }
}

#[test]
fn a_change_must_descend_from_the_last_of_its_actor() {
    // Its counters are in order, but replicas may apply it before the change that it skips.
    let skipped = forge(vec![], |_| {});
    let skipping = forge(vec![op(put(), 0, name("k"), false, &[])], |change| change.seq = 3);
    assert_refused([skipped, skipping].concat(), "last change of its actor");
}

#[test]
fn heads_are_bounded() {
    let empty = |actor: usize| {
        seal(CHANGE, &[&[0, 2], &(actor as u16).to_be_bytes()[..], &[1, 1, 0, 0, 0, 0]].concat())
    };
    let mut replica = blank();
    replica.import(&[(1..=MAX_HEADS).flat_map(empty).collect()]).unwrap();
    assert_eq!(replica.version().len(), MAX_HEADS * size_of::<ChangeHash>());
    assert_eq!(refusal(&mut *replica, empty(MAX_HEADS + 1)).cause, Cause::TooLarge);
}
