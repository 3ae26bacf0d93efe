use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    test_runner::RngSeed,
};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::*;
use crate::{
    fixtures::{name, site},
    names::Scheme,
};

fn listing(resources: &[(&str, &[(u64, i32)])]) -> Listing {
    let mut listing = Listing::default();
    listing.resources = resources.iter().map(|&(subject, it)| (name(subject), it.into())).collect();
    listing
}

fn example(scheme: Scheme) -> Drive {
    let listing = listing(&[("did:ad:a", &[(9, 2), (10, 5)]), ("did:ad:b", &[(9, 1)])]);
    Drive::new(name("did:ad:b"), listing, site().spelling(scheme, ""))
}

fn sha256(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

fn compare(drive: &Drive, inventory: Value) -> (Value, Vec<(RoomName, Counters)>) {
    let inventory: Inventory = serde_json::from_value(inventory).unwrap();
    let (diff, wanted) = drive.compare(Holdings::new(inventory, &site()).unwrap());
    (serde_json::to_value(diff).unwrap(), wanted)
}

#[test]
fn both_hashes_match_their_vectors() {
    let first = "232944ba89fabcabf235853c1724696284f8c4d17907a375493e51c6d5866504";
    let second = "4a83c15aa7ca7f2ce8a290f67830933a6c0a934804f234e020c2f38b69665bff";
    let drive = example(Scheme::Did);
    assert!(drive.has_hash(first, None) && drive.has_hash(second, Some(2)));
    assert!(
        !drive.has_hash(second, None)
            && !drive.has_hash(first, Some(3))
            && !drive.has_hash("", None)
    );
    assert!(example(Scheme::Atomic).has_hash(&sha256("atomic:a:10=5,9=2|atomic:b:9=1"), Some(2)));
    assert!(
        !Drive::new(name("absent"), Listing::default(), Spelling::default())
            .has_hash(&sha256(""), None)
    );
}

#[test]
fn a_range_takes_its_start_and_leaves_its_end() {
    let (a, b) = (Sha256::digest("did:ad:a=10:5,9:2"), Sha256::digest("did:ad:b=9:1"));
    let both: Vec<_> = a.iter().zip(b).map(|(a, b)| a ^ b).collect();
    let range = |low: &str, high: Option<&str>| (low.to_owned(), high.map(str::to_owned));
    let ranges = [
        range("", None),
        range("", Some("did:ad:b")),
        range("did:ad:b", None),
        range("z", Some("a")),
    ];
    let drive = example(Scheme::Did);
    assert_eq!(drive.fingerprints(&ranges), [&both[..], &a, &b, &[0; 32]].map(hex::encode));
    assert_eq!(drive.fingerprints(&ranges[2..3]), [hex::encode(b)]);
    assert_eq!(json!(drive.items(&ranges[1])), json!([["did:ad:a", [["10", 5], ["9", 2]]]]));
}

#[test]
fn each_side_gets_what_it_lacks_with_the_drive_first() {
    let dense = json!({ "peers": ["10", "9"], "resources": { "did:ad:a": [6, 1], "did:ad:new": [1, 0], "did:ad:blank": [0, 0] } });
    let sparse =
        json!({ "hv": 2, "vvs": { "did:ad:a": { "10": 6, "9": 1 }, "did:ad:new": { "10": 1 } } });
    for inventory in [dense, sparse] {
        let (diff, wanted) = compare(&example(Scheme::Did), inventory);
        let expected = json!({
            "pull": ["did:ad:a", "did:ad:new"],
            "push": ["did:ad:b", "did:ad:a"],
            "pullFrom": { "did:ad:a": { "9": 2, "10": 5 } },
            "remove": [],
        });
        assert_eq!(diff, expected);
        assert_eq!(
            wanted,
            listing(&[("did:ad:b", &[]), ("did:ad:a", &[(9, 1), (10, 6)])]).resources
        );
    }
    let absent = Drive::new(name("z"), Listing::default(), Spelling::default());
    let (diff, _) =
        compare(&absent, json!({ "peers": ["1"], "resources": { "a": [1], "z": [1] } }));
    assert_eq!(diff["pull"], json!(["z", "a"]));
}

#[test]
fn nothing_is_pulled_that_would_be_refused() {
    let theirs =
        json!({ "peers": ["1"], "resources": { "d": [2], "child": [1], "internal:/d": [1] } });
    for (is_ordinary, pulled) in [(false, json!(["d", "child"])), (true, json!(["d"]))] {
        let mut listing = listing(&[("d", &[(1, 1)])]);
        listing.is_ordinary = is_ordinary;
        let (diff, _) =
            compare(&Drive::new(name("d"), listing, Spelling::default()), theirs.clone());
        assert_eq!(diff["pull"], pulled);
    }
}

#[test]
fn only_the_chosen_subjects_are_compared() {
    let inventory =
        json!({ "peers": ["1"], "resources": { "new": [1] }, "subjects": ["atomic:a"] });
    let (diff, _) = compare(&example(Scheme::Atomic), inventory);
    assert_eq!((&diff["pull"], &diff["push"]), (&json!([]), &json!(["atomic:a"])));
}

#[test]
fn what_has_been_destroyed_is_removed_and_never_pulled() {
    let mut listing = listing(&[("d", &[(1, 1)])]);
    listing.destroyed = [("child", ""), ("folder", "{}"), ("unseen", "")]
        .map(|(it, by)| (name(it), by.into()))
        .into();
    let stale = json!({ "peers": ["1"], "resources": { "d": [1], "child": [9], "folder": [9] } });
    let (diff, _) = compare(&Drive::new(name("d"), listing, Spelling::default()), stale.clone());
    assert_eq!((&diff["pull"], &diff["remove"]), (&json!([]), &json!(["child", "folder"])));
    assert_eq!(diff["removeCommits"], json!({ "folder": "{}" }));

    let (diff, _) = compare(&Drive::gone(name("d"), Spelling::default()), stale);
    assert_eq!((&diff["pull"], &diff["remove"]), (&json!([]), &json!(["child", "d", "folder"])));
}

/// The first hash, as plainly as it can be written.
fn assert_first_hash_is_of_the_whole_table(versions: &[Vector]) {
    let mut peers: Vec<_> = versions.iter().flat_map(|it| it.keys().copied()).collect();
    peers.sort_by_key(u64::to_string);
    peers.dedup();
    let (mut listing, mut rows) = (Listing::default(), Vec::new());
    for (index, version) in versions.iter().enumerate() {
        let row: Vec<_> =
            peers.iter().map(|it| version.get(it).unwrap_or(&0).to_string()).collect();
        rows.push(format!("r{index}:{}", row.join(",")));
        listing.resources.push((name(&format!("r{index}")), counters(version)));
    }
    assert!(
        Drive::new(name("r0"), listing, Spelling::default())
            .has_hash(&sha256(&rows.join("|")), None)
    );
}

#[test]
fn long_runs_of_zeros_are_hashed_in_full() {
    assert_first_hash_is_of_the_whole_table(&[
        (0..2500).map(|peer| (peer, 1)).collect(),
        [(5, 7)].into(),
    ]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_first_hash_has_a_zero_for_each_absent_peer(
        versions in vec(btree_map(0..30u64, 1..200, 0..5), 1..9),
    ) {
        assert_first_hash_is_of_the_whole_table(&versions);
    }
}
