//! Gathering keystrokes must change nothing but when the library sees them.

use std::env;

use loro::{CommitOptions, ID, JsonChange};

use super::{envelope::Envelope, *};
use crate::{
    content::random::Dice,
    document::{loro::typing::GATHERED_BYTES, translatable::Translatable},
};

/// A replica in the middle of a run, and its author.
fn typed() -> (Loro, Doc) {
    let (mut replica, author) = (empty(), client(1));
    for key in ["a", "b", "é", "😀"] {
        import(&mut replica, &append(&author, key)).unwrap();
    }
    assert_eq!(text(&replica.doc), "ab");
    (replica, author)
}

/// Each operation by itself, since the library merges some and not others.
fn history(doc: &LoroDoc) -> Vec<serde_json::Value> {
    let mut ends = Vec::from_iter(doc.oplog_vv().iter().map(|(&peer, &end)| (peer, end)));
    ends.sort_unstable();
    let spans = ends.into_iter().flat_map(|(peer, end)| (0..end).map(move |at| ID::new(peer, at)));
    let changes = spans.flat_map(|id| doc.export_json_in_id_span(id.into()));
    let describe = |mut change: JsonChange| {
        change.deps.sort();
        serde_json::to_value(change).unwrap()
    };
    changes.map(describe).collect()
}

#[test]
fn whatever_reads_the_document_finds_what_was_gathered() {
    let readers: [fn(&mut Loro) -> String; 4] = [
        |replica| text(&joiner(replica)),
        |replica| text(&reloaded(replica).doc),
        |replica| {
            let snapshot = replica.resource().unwrap().export(&Default::default()).unwrap();
            text(&LoroDoc::from_snapshot(&snapshot).unwrap())
        },
        |replica| {
            replica.start(1000);
            text(&replica.doc)
        },
    ];
    for read in readers {
        let (mut replica, author) = typed();
        assert_eq!(replica.version, author.oplog_vv());
        assert_eq!(read(&mut replica), "abé😀");
        import(&mut replica, &append(&author, "!")).unwrap();
        assert_eq!(text(&joiner(&mut replica)), "abé😀!");
    }
}

#[test]
fn the_keystrokes_of_loro_crdt_are_gathered() {
    let (mut replica, author) = (empty(), client(1));
    import(&mut replica, &append(&author, "a"));
    let setting =
        "11010100000000000000000101000000000005010000010006010401020000050474657874000e0104020100";
    for (numbers, operation) in [
        ("0101020101", "02010202010502010100020162"),
        ("0202030201", "020104020105020102000706c3a9f09f9880"),
    ] {
        let block = hex::decode([numbers, setting, operation].concat()).unwrap();
        import(&mut replica, &envelope::update(&[block])).unwrap();
    }
    assert_eq!((text(&replica.doc), text(&joiner(&mut replica))), ("ab".into(), "abé😀".into()));
}

#[test]
fn only_so_much_is_gathered() {
    let (mut replica, author) = typed();
    for _ in 0..GATHERED_BYTES / 20 {
        import(&mut replica, &append(&author, &"x".repeat(100))).unwrap();
        assert!(text(&author).len() - text(&replica.doc).len() < GATHERED_BYTES);
    }
}

#[test]
fn a_batch_that_is_refused_leaves_none_of_its_keystrokes() {
    let (mut replica, author) = typed();
    let (before, key) = (author.oplog_vv(), append(&author, "c"));
    let refused = replica.import(&[key.clone(), Bytes::from_static(b"no update")]);
    assert!(matches!(refused, Err(ImportError::Refused(_))));
    assert_eq!((replica.version.clone(), text(&joiner(&mut replica))), (before, "abé😀".into()));
    assert_eq!(import(&mut replica, &key), Some(key));
}

#[test]
fn a_keystroke_lets_in_what_waits_for_it() {
    let (mut replica, author) = typed();
    let [first, second, third] = ["c", "d", "e"].map(|key| append(&author, key));
    for update in [third, first, second] {
        import(&mut replica, &update).unwrap();
    }
    assert_eq!((replica.waiting.updates().len(), &replica.version), (0, &author.oplog_vv()));
}

#[test]
fn a_second_keystroke_under_a_known_id_starts_no_run() {
    let (mut replica, author) = typed();
    let forger = author.fork();
    forger.set_peer_id(1).unwrap();
    import(&mut replica, &append(&author, "c")).unwrap();
    let overlapping = append(&forger, "cd");
    import(&mut replica, &overlapping).unwrap();
    assert!(replica.typing.is_none());
}

#[test]
fn typing_into_a_text_that_a_shallow_history_has_lost_is_refused() {
    let [(author, _), (forger, lost)] = [true, false].map(|deletes| {
        let doc = client(1);
        let map = doc.get_map("map");
        let text = map.insert_container("text", LoroText::new()).unwrap();
        if deletes { map.delete("text") } else { map.insert("other", 0) }.unwrap();
        edit(&doc, |_| map.insert("key", 1).unwrap());
        (doc, text)
    });
    let mut replica = empty();
    import(&mut replica, &shallow_snapshot(&author));
    let [first, second] = ["a", "b"].map(|key| edit(&forger, |_| lost.push_str(key).unwrap()));
    import(&mut replica, &first);
    assert!(replica.import(&[second]).is_err());
}

#[test]
fn a_keystroke_that_came_with_others_starts_no_run() {
    let (mut replica, author) = (empty(), client(1));
    replica.import(&["a", "b"].map(|key| append(&author, key))).unwrap();
    assert!(replica.typing.is_none());
}

#[test]
fn each_flipped_bit_of_a_keystroke_gets_the_verdict_of_the_library() {
    let (_, author) = typed();
    let [key, next] = ["cd", "e"].map(|key| append(&author, key));
    let Ok(Envelope::Update(blocks)) = Envelope::open(&key) else { panic!() };
    let mut gathered = 0;
    for bit in 0..8 * blocks[0].len() {
        let mut block = blocks[0].to_vec();
        block[bit / 8] ^= 1 << (bit % 8);
        let (mut quick, mut slow) = (typed().0, typed().0);
        for update in [envelope::update(&[block]), next.clone()] {
            slow.end_typing();
            let updates = std::slice::from_ref(&update);
            assert_eq!(quick.import(updates), slow.import(updates), "bit {bit}");
            assert_eq!(quick.version, slow.version, "bit {bit}");
        }
        gathered += usize::from(text(&quick.doc) == "ab");
        quick.catch_up();
        assert_eq!(history(&quick.doc), history(&slow.doc), "bit {bit}");
    }
    // Those in the text's two letters, but for the bit that is not ASCII.
    assert_eq!(gathered, 14);
}

/// `SYNCMUX_TEST_SEEDS` sets a longer run.
#[test]
fn random_typing_ends_with_the_history_that_the_library_would_have() {
    let mut times_behind = 0;
    for seed in 0..env::var("SYNCMUX_TEST_SEEDS").map_or(20, |count| count.parse().unwrap()) {
        let (mut dice, mut replica, library) = (Dice(seed), empty(), Doc::new());
        let authors = [client(1), client(2)];
        let first = edit(&authors[0], |doc| {
            doc.get_map("map").insert_container("inner", LoroText::new()).unwrap();
        });
        authors[1].import(&first).unwrap();
        let (mut queue, mut typist) = (vec![first], Typist::default());
        for _ in 0..200 {
            queue.push(typist.step(&mut dice, &authors));
            if dice.below(30) == 0 {
                queue.push(export(&authors[typist.author], ExportMode::all_updates()).unwrap());
            }
            if dice.below(20) == 0 {
                queue.push(dice.pick(&queue));
                queue.reverse();
            }
            if dice.below(3) == 0 {
                replica.import(&queue).unwrap();
                queue.drain(..).for_each(|update| drop(library.import(&update).unwrap()));
                assert_eq!(replica.version, library.oplog_vv(), "seed {seed}");
                times_behind += usize::from(replica.doc.oplog_vv() != replica.version);
            }
        }
        let joined = joiner(&mut reloaded(&mut replica));
        assert_eq!(joined.get_deep_value(), library.get_deep_value(), "seed {seed}");
        assert!(same_content(&replica.doc, &library), "seed {seed}");
        assert_eq!(history(&replica.doc), history(&library), "seed {seed}");
    }
    assert!(times_behind > 0);
}

#[derive(Default)]
struct Typist {
    author: usize,
    is_inside: bool,
    cursor: usize,
}

impl Typist {
    /// Mostly types on, and otherwise does one of the things that end a run.
    fn step(&mut self, dice: &mut Dice, authors: &[Doc; 2]) -> Bytes {
        let whim = dice.below(40);
        self.author ^= usize::from(whim < 2);
        self.is_inside ^= whim == 2;
        let doc = &authors[self.author];
        if whim == 0 {
            doc.import(&export(&authors[1 - self.author], ExportMode::all_updates()).unwrap())
                .unwrap();
        }
        let path = if self.is_inside { "map/inner" } else { "text" };
        let found = doc.get_by_str_path(path).and_then(|it| it.into_container().ok());
        let text = found.map_or_else(|| doc.get_text("text"), |it| it.into_text().unwrap());
        let length = text.len_unicode();
        self.cursor = if whim == 3 { dice.below(length + 1) } else { self.cursor.min(length) };
        edit(doc, |doc| {
            match whim {
                4 if self.cursor > 0 => {
                    self.cursor -= 1;
                    return text.delete(self.cursor, 1).unwrap();
                }
                5 if self.cursor > 0 => {
                    text.mark(0..self.cursor, "bold", dice.below(9) as i64).unwrap()
                }
                6 => doc.set_next_commit_options(CommitOptions::new().commit_msg("message")),
                7 => doc.set_next_commit_timestamp(doc.len_ops() as i64),
                _ => {}
            }
            let key = dice.pick(&["a", "é", "😀", "several words "]);
            text.insert(self.cursor, key).unwrap();
            self.cursor += key.chars().count();
        })
    }
}
