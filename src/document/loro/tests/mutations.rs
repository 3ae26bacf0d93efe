//! Real updates with a few bits flipped and the checksums put right.

use std::{ops::Bound, panic::catch_unwind};

use loro::kv_store::mem_store::MemKvConfig;
use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

use super::{envelope::Envelope, *};

fn flipped(bytes: &[u8], flips: &[(Index, u8)]) -> Bytes {
    let mut bytes = bytes.to_vec();
    flips.iter().for_each(|(place, bit)| *place.get_mut(&mut bytes) ^= 1 << bit);
    bytes.into()
}

fn with_flipped_entry(table: &[u8], entry: Index, flips: &[(Index, u8)]) -> Bytes {
    let mut store = MemKvConfig::new().build();
    store.import_all(Bytes::copy_from_slice(table)).unwrap();
    let entries: Vec<_> = store.scan(Bound::Unbounded, Bound::Unbounded).collect();
    let (key, value) = entry.get(&entries);
    store.set(key, flipped(value, flips));
    store.export_all()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_update_leaves_the_room_fit_for_the_others(
        flips in vec((any::<Index>(), 0..8u8), 1..3),
        turn in 0..3usize,
        is_translated: bool,
    ) {
        let (author, other) = (client(1), client(2));
        let mut updates = [(); 3].map(|()| edit(&author, use_everything)).to_vec();
        other.import(&updates[0]).unwrap();
        let concurrent = edit(&other, use_everything);
        let Ok(Envelope::Update(blocks)) = Envelope::open(&concurrent) else { panic!() };
        // By its turn it waits, follows on, or is concurrent.
        updates.insert(turn, envelope::update(&[flipped(blocks[0], &flips)]));

        let mut replica = empty();
        if is_translated {
            // The library applies an update by other code when it must report it.
            replica.start(1000);
        }
        for (index, update) in updates.into_iter().enumerate() {
            match replica.import(&[update]) {
                Ok(_) => {}
                Err(ImportError::Refused(_)) if index == turn => {}
                Err(error) => panic!("update {index}: {error:?}"),
            }
        }
        let doc = joiner(&mut reloaded(&mut replica));
        prop_assert!(doc.oplog_vv().includes_vv(&author.oplog_vv()));
    }

    /// The library panics on many of these, and the room must be able to catch that.
    #[test]
    fn a_damaged_shallow_snapshot_fails_at_once_or_can_be_served(
        flips in vec((any::<Index>(), 0..8u8), 1..3),
        entry: Index,
        in_history: bool,
    ) {
        let author = client(1);
        edit(&author, use_everything);
        let start = author.oplog_frontiers();
        edit(&author, use_everything);
        let sound = export(&author, ExportMode::shallow_snapshot(&start)).unwrap();
        let Ok(Envelope::Snapshot { history, base }) = Envelope::open(&sound) else { panic!() };
        let damaged = if in_history {
            envelope::snapshot(&with_flipped_entry(history, entry, &flips), base)
        } else {
            envelope::snapshot(history, &with_flipped_entry(base, entry, &flips))
        };
        let imported = catch_unwind(|| {
            let mut replica = empty();
            replica.import(&[damaged]).is_ok().then_some(replica)
        });
        if let Ok(Some(mut replica)) = imported {
            prop_assert_eq!(joiner(&mut reloaded(&mut replica)).oplog_vv(), replica.version);
        }
    }
}
