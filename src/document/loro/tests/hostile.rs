//! Small inputs that would overflow the stack, exhaust memory, or break the room's clients.

use std::thread;

use bytes::BufMut;
use loro::{LoroValue, kv_store::mem_store::MemKvConfig};
use syncmux_bus::wire::Writer;

use super::*;
use crate::{
    content::{Op, Value},
    document::translatable::{Edit, Kind},
};

/// One change of peer 7, written by hand. By default it sets `k` to null in the root map `k`.
struct Block {
    start: u64,
    length: u64,
    changes: u64,
    /// The flags, counts, peers and counters of the dependencies.
    dependencies: Vec<u8>,
    keys: Vec<u8>,
    container: Vec<u8>,
    positions: Vec<u8>,
    /// Each column is one run, of this many of its value.
    operations: u64,
    place: u64,
    kind: u8,
    operation_length: u64,
    deletions: Vec<u8>,
    values: Vec<u8>,
}

impl Default for Block {
    fn default() -> Self {
        Self {
            start: 0,
            length: 1,
            changes: 1,
            dependencies: vec![1, 1, 0, 0, 0],
            keys: b"\x01k".to_vec(),
            container: vec![1, 0, 0, 0],
            positions: Vec::new(),
            operations: 1,
            place: 0,
            kind: 11,
            operation_length: 1,
            deletions: Vec::new(),
            values: vec![0],
        }
    }
}

impl Block {
    /// Inserts "x" at `place` in the root text `text`.
    fn insertion(place: u64) -> Self {
        let (keys, values) = (b"\x04text".to_vec(), b"\x01x".to_vec());
        Self { keys, container: vec![1, 2, 0, 0], place, kind: 5, values, ..Self::default() }
    }

    /// Depends on the operation of peer 1 that has this counter.
    fn after(self, counter: u8) -> Self {
        Self { dependencies: vec![1, 1, 1, 1, 1, 1, counter * 2, 0], ..self }
    }

    fn update(self) -> Bytes {
        let peers = [7u64.to_le_bytes(), 1u64.to_le_bytes()].concat();
        let header = [&[2], &peers[..], &self.dependencies, &[0, 0]].concat();
        let columns = [0, self.place * 2, self.kind.into(), self.operation_length];
        let operations = table(&columns.map(|value| numbers(&[self.operations * 2, value])));
        let containers = [&[1, 4], &self.container[..]].concat();
        let mut block = numbers(&[self.start, self.length, 0, self.length, self.changes]);
        let notes = vec![1, 0, 0, 1, 0];
        let Self { keys, positions, deletions, values, .. } = self;
        for section in [header, notes, containers, keys, positions, operations, deletions, values] {
            block.put_var_bytes(&section);
        }
        envelope::update(&[block])
    }
}

const BILLION: u64 = 1_000_000_000;

fn numbers(numbers: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::new();
    numbers.iter().for_each(|&number| bytes.put_var_uint(number));
    bytes
}

fn table(columns: &[Vec<u8>]) -> Vec<u8> {
    let mut table = vec![1, columns.len() as u8];
    columns.iter().for_each(|column| table.put_var_bytes(column));
    table
}

fn assert_refused(update: &Bytes, fault: &str) {
    let detail = refusal(&mut empty(), update).detail;
    assert!(detail.contains(fault), "refused because {detail}");
}

fn nested_value(depth: usize) -> LoroValue {
    (0..depth).fold(LoroValue::Null, |inner, _| vec![inner].into())
}

/// One update for each level of maps.
fn nested_maps(doc: &LoroDoc, depth: usize) -> Vec<Bytes> {
    let mut map = doc.get_map("root");
    let mut deepen = |_: &LoroDoc| map = map.insert_container("k", LoroMap::new()).unwrap();
    (0..depth).map(|_| edit(doc, &mut deepen)).collect()
}

#[test]
fn the_blocks_that_these_tests_bend_are_sound() {
    let mut replica = empty();
    import(&mut replica, &Block::default().update());
    assert_eq!(replica.doc.get_deep_value(), loro_value!({"k": {"k": null}}));
    let mut replica = empty();
    import(&mut replica, &append(&client(1), "a"));
    import(&mut replica, &Block::insertion(1).after(0).update());
    assert_eq!(text(&replica.doc), "ax");
}

#[test]
fn values_nest_up_to_the_limit() {
    let puts: [fn(&LoroDoc, LoroValue); 3] = [
        |doc, value| doc.get_map("map").insert("k", value).unwrap(),
        |doc, value| doc.get_list("list").push(value).unwrap(),
        |doc, value| {
            doc.get_text("text").insert(0, "a").unwrap();
            doc.get_text("text").mark(0..1, "bold", value).unwrap();
        },
    ];
    for put in puts {
        for (depth, is_allowed) in [(8, true), (9, false)] {
            let author = client(1);
            let update = edit(&author, |doc| put(doc, nested_value(depth)));
            let snapshot = export(&author, ExportMode::Snapshot).unwrap();
            append(&author, "so that the value is in the state alone");
            for upload in [update, snapshot, shallow_snapshot(&author)] {
                let mut replica = with(Limits { nesting: 8, ..Limits::default() });
                assert_eq!(replica.import(&[upload]).is_ok(), is_allowed);
            }
        }
    }
    let values = [[7, 1].repeat(100_000), vec![0]].concat();
    assert_refused(
        &Block { values, ..Block::default() }.update(),
        "values are deeper than nesting",
    );
}

#[test]
fn containers_nest_up_to_the_limit_in_any_order_and_across_a_snapshot() {
    let (author, limit) = (client(1), Limits::default().nesting);
    let levels = nested_maps(&author, limit + 1);
    for last in [0, limit / 2, limit] {
        let (mut replica, mut levels) = (empty(), levels.clone());
        let last = levels.remove(last);
        replica.import(&levels).unwrap();
        let detail = refusal(&mut reloaded(&mut replica), &last).detail;
        assert_eq!(detail, "containers are deeper than nesting (128 levels)");
    }
    append(&author, "so that the maps are in the state alone");
    assert_refused(&shallow_snapshot(&author), "containers are deeper");
}

#[test]
fn a_refused_update_leaves_no_trace_in_the_nesting() {
    let mut replica = with(Limits { nesting: 2, ..Limits::default() });
    assert!(replica.import(&nested_maps(&client(1), 3)).is_err());
    let elsewhere =
        |doc: &LoroDoc| drop(doc.get_map("other").insert_container("k", LoroMap::new()));
    assert!(import(&mut replica, &edit(&client(1), elsewhere)).is_some());
}

#[test]
fn a_container_cannot_lie_inside_itself() {
    let block = Block { container: vec![0, 0, 0, 0], values: vec![9, 0], ..Block::default() };
    assert_refused(&block.update(), "a container lies inside itself");
}

#[test]
fn a_container_must_be_of_a_known_type_and_have_been_made() {
    assert_refused(
        &Block { values: vec![9, 32], ..Block::default() }.update(),
        "type 32 is unknown",
    );
    let in_a_phantom = || Block { container: vec![0, 0, 1, 0], ..Block::default() };
    assert_refused(&in_a_phantom().update(), "never made");
    let node_under_a_phantom = Block {
        container: vec![1, 3, 0, 0],
        positions: table(&[vec![1, 0], vec![1, 1, 0x80]]),
        kind: 16,
        values: vec![0, 0, 0, 0, 1, 0],
        ..Block::default()
    };
    assert_refused(&node_under_a_phantom.update(), "never made");

    // While it waits nobody can tell, but it never reaches the document.
    let mut replica = empty();
    import(&mut replica, &in_a_phantom().after(0).update());
    import(&mut replica, &append(&client(1), "no map"));
    assert_eq!((replica.version.get(&7), replica.waiting.updates().len()), (None, 0));
}

#[test]
fn a_batch_is_refused_whole() {
    let sound = append(&client(1), "a");
    let mut replica = empty();
    let refused = replica.import(&[sound.clone(), Block::insertion(5).after(0).update()]);
    assert!(matches!(refused, Err(ImportError::Refused(_))));
    assert_eq!(text(&joiner(&mut replica)), "");

    let same_id_but_longer = append(&client(1), "bc");
    assert!(replica.import(&[sound, same_id_but_longer]).is_err());
}

#[test]
fn a_name_cannot_spell_out_deep_containers() {
    let mut keys = Vec::new();
    keys.put_var_bytes(format!("🤝:$root{}", ">k".repeat(50_000)).as_bytes());
    assert_refused(&Block { keys, ..Block::default() }.update(), "containers are deeper");
}

#[test]
fn a_very_deep_tree_is_served_and_saved() {
    let on_a_small_stack = thread::Builder::new().stack_size(1 << 20).spawn(|| {
        let update = edit(&client(1), |doc| {
            let tree = doc.get_tree("tree");
            (0..20_000).fold(None, |parent, _| Some(tree.create(parent).unwrap()));
        });
        let mut replica = empty();
        import(&mut replica, &update);
        joiner(&mut reloaded(&mut replica)).get_tree("tree").nodes().len()
    });
    assert_eq!(on_a_small_stack.unwrap().join().unwrap(), 20_000);
}

#[test]
fn claimed_counts_are_refused_before_anything_is_reserved_for_them() {
    let sound = Block::default;
    let run = || numbers(&[2 * BILLION, 0]);
    let dependencies = [&[1, 1], &numbers(&[1 << 40])[..], &run(), &[1, 0, 0]].concat();
    for (block, fault) in [
        (Block { changes: u32::MAX.into(), ..sound() }, "ends too soon"),
        (Block { values: numbers(&[7, 1 << 28]), ..sound() }, "ends too soon"),
        (Block { values: numbers(&[8, 1 << 28]), ..sound() }, "ends too soon"),
        (Block { dependencies, ..sound() }, "too many dependencies"),
        (Block { operations: BILLION, length: BILLION, kind: 8, ..sound() }, "too many operations"),
        (Block { deletions: table(&[run(), run(), run()]), ..sound() }, "too many deletions"),
        (Block { positions: table(&[run(), vec![0]]), ..sound() }, "update_size"),
        (Block { length: BILLION, operation_length: BILLION, ..sound() }, "wrong length"),
        (Block { length: 2, ..sound() }, "ends too soon"),
        (Block { start: i32::MAX as u64, ..sound() }, "out of range"),
    ] {
        assert_refused(&block.update(), fault);
    }
}

#[test]
fn what_is_written_once_and_copied_for_each_use_counts_each_time() {
    let (long, uses) = (vec![b'k'; 100_000], 1_000);
    let mut keys = b"\x01k".to_vec();
    keys.put_var_bytes(&long);
    let values = [numbers(&[7, uses]), [8, 1, 1, 0].repeat(uses as usize)].concat();
    assert_refused(&Block { keys, values, ..Block::default() }.update(), "update_size");

    let prefixes = numbers(&[1, 0, 2 * uses, long.len() as u64]);
    let mut suffixes = numbers(&[uses + 1]);
    suffixes.put_var_bytes(&long);
    suffixes.put_bytes(0, uses as usize);
    let positions = table(&[prefixes, suffixes]);
    assert_refused(&Block { positions, ..Block::default() }.update(), "update_size");
}

#[test]
fn a_snapshot_counts_as_what_it_unpacks_to() {
    let (author, limits) = (client(1), Limits { update_size: 1 << 20, ..Limits::default() });
    edit(&author, |doc| doc.get_map("map").insert("zeros", vec![0u8; 4 << 20]).unwrap());
    append(&author, "so that the zeros are in the state alone");
    for bomb in [export(&author, ExportMode::Snapshot).unwrap(), shallow_snapshot(&author)] {
        assert!(bomb.len() < 64 << 10);
        assert_eq!(refusal(&mut with(limits), &bomb).cause, Cause::TooLarge);
    }
}

#[test]
fn the_state_of_a_shallow_snapshot_cannot_claim_rows_or_hold_itself() {
    let author = client(1);
    append(&author, "a");
    let sound = shallow_snapshot(&author);
    let Ok(envelope::Envelope::Snapshot { history, base }) = envelope::Envelope::open(&sound)
    else {
        panic!("not a snapshot")
    };
    let run = || numbers(&[2 * BILLION, 0]);
    let list_of_claims = [vec![1, 1, 0, 0, 0], table(&[run(), run(), run()])].concat();
    let list_in_itself =
        [b"\x01\x01\0\x01\x07\0\x01l\x02\0".to_vec(), table(&[vec![], vec![], vec![]])];
    for (state, fault) in
        [(list_of_claims, "update_size"), (list_in_itself.concat(), "inside itself")]
    {
        let mut states = MemKvConfig::new().build();
        states.import_all(Bytes::copy_from_slice(base)).unwrap();
        states.set(b"\x81\x01l", state.into());
        assert_refused(&envelope::snapshot(history, &states.export_all()), fault);
    }
}

#[test]
fn an_edit_past_the_end_of_a_text_is_refused() {
    let mut replica = empty();
    import(&mut replica, &append(&client(1), "a"));
    let deletion = || {
        let deletions = table(&[0, 0, 2 * BILLION].map(|value| numbers(&[1, value])));
        Block {
            kind: 9,
            length: BILLION,
            operation_length: BILLION,
            deletions,
            ..Block::insertion(0)
        }
    };
    for block in
        [Block::insertion(5), Block::insertion(5).after(0), deletion(), deletion().after(0)]
    {
        assert_eq!(refusal(&mut replica, &block.update()).cause, Cause::Invalid);
    }
    assert_eq!(text(&joiner(&mut replica)), "a");
}

#[test]
fn an_unsound_update_that_waits_does_not_keep_out_its_dependency() {
    let author = client(1);
    let (first, second) = (append(&author, "a"), append(&author, "b"));
    let log = [Block::insertion(5).after(1).update(), second, first];
    let mut replica = empty();
    for update in &log {
        assert!(import(&mut replica, update).is_some());
    }
    for mut replica in [Loro::load(&log, replica.limits).unwrap(), replica] {
        assert_eq!(text(&joiner(&mut replica)), "ab");
        assert_eq!(replica.waiting.updates().len(), 0);
    }
}

#[test]
fn a_refused_update_leaves_no_edits_to_translate() {
    let (author, mut replica) = (client(1), empty());
    import(&mut replica, &append(&author, "a"));
    replica.start(1000);
    let (sound, unsound) = (append(&author, "b"), Block::insertion(5).after(0).update());
    let result = replica.import(&[sound.clone(), unsound]);
    assert!(matches!(result, Err(ImportError::Refused(_))));
    assert_eq!(replica.take_edits(&|_| None), Some(Vec::new()));
    import(&mut replica, &sound);
    assert_eq!(replica.take_edits(&|_| None).unwrap()[0].op, Op::Splice(1..1, "b".into()));
}

#[test]
fn translation_goes_on_in_the_fork_that_drops_an_unsound_update() {
    let (author, mut replica) = (client(1), empty());
    replica.start(1000);
    let root = replica.root_for("own", Kind::Text).unwrap();
    let write = |replica: &mut Loro, op| {
        let edit = Edit { root: root.clone(), path: Vec::new(), op };
        assert!(!replica.apply(&[edit]).unwrap().is_astray);
    };
    write(&mut replica, Op::Splice(0..0, "x".into()));
    import(&mut replica, &Block::insertion(5).after(0).update());
    import(&mut replica, &append(&author, "a"));
    assert_eq!(replica.take_edits(&|_| None), None);
    assert_eq!(replica.roots(&|_| None).len(), 2);

    import(&mut replica, &append(&author, "b"));
    assert_eq!(replica.take_edits(&|_| None).unwrap()[0].op, Op::Splice(1..1, "b".into()));
    write(&mut replica, Op::Mark(0..1, "unheard-of".into(), Some(Value::Bool(true))));
    assert_eq!(replica.version, VersionVector::from_iter([(1, 2), (1000, 3)]));
}

#[test]
fn bytes_that_are_no_update_are_refused() {
    let mut flipped = Block::default().update().to_vec();
    *flipped.last_mut().unwrap() ^= 1;
    assert_refused(&flipped.into(), "the checksum is wrong");
    assert_refused(&Bytes::new(), "not in Loro's format");
    assert_refused(&envelope::seal(1, |_| {}), "encoding 1 is not supported");
}
