//! Random edits by real authors, delivered in any order or with bits flipped.

use std::{collections::BTreeMap, env, slice};

use proptest::{
    prelude::{Rng, RngExt},
    test_runner::{RngAlgorithm, TestRng},
};
use yrs::{
    Array, ArrayPrelim, Map, MapPrelim, Out, Text, TextPrelim, Transact, TransactionMut, WriteTxn,
    XmlElementPrelim, XmlFragment, XmlTextPrelim,
};

use super::{
    fixtures::{Author, FROM_JAVASCRIPT, bytes, content, replica},
    *,
};

fn rng(seed: u64) -> TestRng {
    TestRng::from_seed(RngAlgorithm::ChaCha, blake3::hash(&seed.to_le_bytes()).as_bytes())
}

/// `SYNCMUX_TEST_SEEDS` sets a longer run.
fn seeds() -> std::ops::Range<u64> {
    0..env::var("SYNCMUX_TEST_SEEDS").map_or(20, |count| count.parse().unwrap())
}

fn edit_text(text: impl Text, txn: &mut TransactionMut, rng: &mut impl Rng) {
    let (len, at) = (text.len(txn), rng.random_range(0..=text.len(txn)));
    match rng.random_range(0..5) {
        0 if at < len => text.remove_range(txn, at, 1),
        // A new value each time: a format that changes nothing can still cut a pair, unannounced.
        1 if at < len => text.format(txn, at, 1, [("size".into(), rng.next_u32().into())].into()),
        2 => text.insert(txn, at, "😀"),
        _ => text.insert(txn, at, "abc"),
    }
}

fn edit_map(map: impl Map, txn: &mut TransactionMut, rng: &mut impl Rng) {
    let key = ["j", "k"][rng.random_range(0..2)];
    match (rng.random_range(0..8), map.get(txn, key)) {
        (0..5, Some(Out::YMap(inner))) => edit_map(inner, txn, rng),
        (0..5, Some(Out::YText(inner))) => edit_text(inner, txn, rng),
        (0..5, Some(Out::YArray(inner))) => edit_array(inner, txn, rng),
        (0 | 1, _) => _ = map.insert(txn, key, MapPrelim::default()),
        (2 | 3, _) => _ = map.insert(txn, key, TextPrelim::new("é😀")),
        (4 | 5, _) => _ = map.insert(txn, key, ArrayPrelim::from([1, 2])),
        (6, _) => _ = map.remove(txn, key),
        _ => _ = map.insert(txn, key, "value"),
    }
}

fn edit_array(array: impl Array, txn: &mut TransactionMut, rng: &mut impl Rng) {
    let at = rng.random_range(0..=array.len(txn));
    match (rng.random_range(0..4), array.get(txn, at)) {
        (0, Some(_)) => array.remove(txn, at),
        (_, Some(Out::YMap(inner))) => edit_map(inner, txn, rng),
        (1, _) => _ = array.insert(txn, at, MapPrelim::default()),
        _ => array.insert_range(txn, at, [1, 2, 3]),
    }
}

/// The updates of three authors who catch up now and then, in the order of their making.
fn history(rng: &mut impl Rng) -> Vec<Bytes> {
    let (authors, mut updates) = ([1, 2, 3].map(Author::new), Vec::<Bytes>::new());
    for _ in 0..60 {
        let author = &authors[rng.random_range(0..3)];
        if rng.random_bool(0.3) {
            updates.iter().for_each(|update| author.apply(update));
        }
        updates.push(author.edit(|txn| match rng.random_range(0..8) {
            0..3 => edit_text(txn.get_or_insert_text("t"), txn, rng),
            3..5 => edit_map(txn.get_or_insert_map("m"), txn, rng),
            5..7 => edit_array(txn.get_or_insert_array("a"), txn, rng),
            _ => {
                let element = XmlElementPrelim::new("p", [XmlTextPrelim::new("x").into()]);
                txn.get_or_insert_xml_fragment("x").insert(txn, 0, element);
            }
        }));
        if rng.random_bool(0.2) {
            let text = author.0.get_or_insert_text("t");
            let at = rng.random_range(0..=text.len(&author.0.transact()));
            updates.extend((at..at + 4).map(|at| author.insert(at, "k")));
        }
        if rng.random_bool(0.05) {
            updates.push(author.everything());
        }
    }
    updates
}

#[test]
fn updates_in_any_order_give_the_authors_document() {
    for seed in seeds() {
        let rng = &mut rng(seed);
        let mut updates = history(rng);
        let expected = Author::new(9);
        updates.iter().for_each(|update| expected.apply(update));
        updates.extend_from_within(..10);
        // The rest stays in order, so that runs of typing are gathered.
        let shuffled = rng.random_range(0..=updates.len());
        updates[..shuffled].sort_by_cached_key(|_| rng.next_u32());

        let (mut live, mut log) = (replica(&[]), Vec::new());
        for batch in updates.chunks(rng.random_range(1..5)) {
            log.extend(live.import(batch).unwrap().into_iter().flatten());
            match rng.random_range(0..20) {
                0 => log = live.snapshot().unwrap(),
                1 => live = replica(&log),
                _ => {}
            }
        }
        assert_eq!(live.content(), content(&expected.0), "seed {seed}");
        assert_eq!(replica(&log).content(), content(&expected.0), "seed {seed}");
        assert_eq!(live.take(&expected.everything()), None, "seed {seed}");
    }
}

fn mutate(update: &[u8], rng: &mut impl Rng) -> Bytes {
    let mut bytes = update.to_vec();
    for _ in 0..rng.random_range(1..=3) {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..10) {
            0 => bytes.truncate(at + 1),
            1..4 => bytes[at] = rng.random_range(0..12),
            _ => bytes[at] ^= 1 << rng.random_range(0..8),
        }
    }
    bytes.into()
}

#[test]
fn a_damaged_update_is_refused_without_trace_or_kept_for_good() {
    let (mut outcomes, mut reordered) = (BTreeMap::<_, u32>::new(), 0);
    for seed in seeds() {
        let rng = &mut rng(seed);
        let mut updates = history(rng);
        updates.insert(0, bytes(FROM_JAVASCRIPT[seed as usize % FROM_JAVASCRIPT.len()].1));
        for turn in 0..20 {
            // The update from JavaScript is by client 1 too, so it has a document of its own.
            let history = if turn == 0 { &updates[..1] } else { &updates[1..] };
            let (earlier, later) = history.split_at(rng.random_range(0..history.len()));
            let (mut live, mut log) = (replica(earlier), earlier.to_vec());
            let (before, mutant) = (live.fingerprint(), mutate(&later[0], rng));
            let case = format!("seed {seed}, turn {turn}: {}", hex::encode(&mutant));

            let outcome = match live.import(slice::from_ref(&mutant)).map(|mut it| it.remove(0)) {
                Err(ImportError::Tainted(refusal)) => panic!("{case}: {refusal}"),
                Err(ImportError::Refused(_)) => "refused",
                Ok(None) => "known",
                Ok(Some(new)) => {
                    log.push(new);
                    "taken"
                }
            };
            *outcomes.entry(outcome).or_default() += 1;
            if outcome != "taken" {
                assert_eq!(live.fingerprint(), before, "{case}");
                continue;
            }
            // These may be refused, where the mutant has taken the ids that they build on.
            for update in later {
                log.extend(live.import(slice::from_ref(update)).into_iter().flatten().flatten());
            }
            let snapshot = live.snapshot().expect(&case);
            let reloaded = [replica(&log), replica(&snapshot)];
            assert!(reloaded.iter().all(|it| it.fingerprint() == live.fingerprint()), "{case}");
            reordered += u32::from(reloaded.iter().any(|it| it.content() != live.content()));
        }
    }
    println!("{outcomes:?}, {reordered} reordered by a reload");
    assert!(outcomes["refused"] > 0 && outcomes["taken"] > 0);
    // A block between false neighbours of one list lands by order of arrival, in Yjs too.
    assert!(reordered <= outcomes["taken"] / 2_000);
}
