use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use syncmux_bus::wire::Writer;

use super::*;

/// The spec's record: peer 01020304, span [1, 3), key id "k1".
const NORMATIVE: &str = "0004010203040103026b310c86bcad09d5e7e3d70503a57e\
                         146930a8fbe96cc5f30b67f4bc7f53262e01b62852";

fn sealed(mut header: Vec<u8>, key_id: &str, iv: &[u8], ciphertext: &[u8]) -> Vec<u8> {
    [key_id.as_bytes(), iv, ciphertext].iter().for_each(|field| header.put_var_bytes(field));
    header
}

fn span_header(peer: &str, start: u64, end: u64) -> Vec<u8> {
    let mut header = vec![0];
    header.put_var_bytes(peer.as_bytes());
    header.put_var_uint(start);
    header.put_var_uint(end);
    header
}

fn span(peer: &str, start: u64, end: u64) -> Vec<u8> {
    sealed(span_header(peer, start, end), "k", &[0; 12], &[0; 16])
}

fn snapshot(version: &[(&str, u64)], ciphertext: &[u8]) -> Vec<u8> {
    let mut header = vec![1, version.len() as u8];
    for (peer, counter) in version {
        header.put_var_bytes(peer.as_bytes());
        header.put_var_uint(*counter);
    }
    sealed(header, "k", &[0; 12], ciphertext)
}

fn container(records: &[Vec<u8>]) -> Bytes {
    pack(&records.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

fn empty() -> Encrypted {
    Encrypted::load(&[], Limits::default().waiting_size).unwrap()
}

fn import(replica: &mut Encrypted, records: &[Vec<u8>]) -> Option<Bytes> {
    replica.import(&[container(records)]).unwrap().remove(0)
}

fn version(entries: &[(PeerID, Counter)]) -> Vec<u8> {
    entries.iter().copied().collect::<VersionVector>().encode()
}

#[test]
fn the_normative_record_is_read_by_its_header_and_kept_unchanged() {
    let container = Bytes::from(hex::decode(format!("012d{NORMATIVE}")).unwrap());
    let record = Record::unpack(&container).unwrap().remove(0);
    assert_eq!(record.content, Content::Span { peer: &[1, 2, 3, 4], start: 1, end: 3 });
    assert_eq!(record.key_id, "k1");

    let mut replica = empty();
    let imported = replica.import(&[container.clone(), container.clone()]).unwrap();
    assert_eq!(imported, [Some(container.clone()), None]);
    assert_eq!(replica.version(), version(&[]));
    assert_eq!(replica.since(&version(&[(0x0102_0304, 9)])).unwrap(), [container]);
}

#[test]
fn the_version_stops_at_a_gap_until_it_is_filled() {
    let mut replica = empty();
    for (start, end) in [(0, 2), (2, 4), (0, 4), (1, 3), (8, 9)] {
        import(&mut replica, &[span("12", start, end)]);
    }
    assert_eq!(replica.version(), version(&[(12, 4)]));
    assert_eq!(replica.since(&[]).unwrap(), [container(&[span("12", 0, 4), span("12", 8, 9)])]);
    import(&mut replica, &[span("12", 3, 8), span("012", 0, 99)]);
    assert_eq!(replica.version(), version(&[(12, 9)]));
}

#[test]
fn a_joiner_gets_the_spans_that_it_lacks_in_their_order_of_arrival() {
    let mut replica = empty();
    let all = [span("1", 0, 2), span("2", 0, 5), span("1", 2, 4), span("2", 5, 6)];
    import(&mut replica, &all);
    assert_eq!(replica.since(&version(&[(1, 2), (2, 4)])).unwrap(), [container(&all[1..])]);
    assert!(replica.since(&version(&[(1, 4), (2, 6)])).unwrap().is_empty());
    assert_eq!(replica.since(&[0xff]).unwrap(), [container(&all)]);
}

#[test]
fn only_new_records_spread_and_a_new_key_replaces_the_old() {
    let mut replica = empty();
    import(&mut replica, &[span("1", 0, 4)]);
    let again = sealed(span_header("1", 0, 4), "k", &[1; 12], &[1; 16]);
    let new = [span("1", 4, 5)];
    assert_eq!(import(&mut replica, &[again, new[0].clone()]), Some(container(&new)));
    assert_eq!(import(&mut replica, &[]), None);

    let rotated = [sealed(span_header("1", 4, 5), "next", &[2; 12], &[2; 16])];
    assert_eq!(import(&mut replica, &rotated), Some(container(&rotated)));
    assert_eq!(replica.since(&version(&[(1, 4)])).unwrap(), [container(&rotated)]);
}

#[test]
fn a_snapshot_is_kept_until_spans_cover_it_and_for_good_if_it_has_no_version() {
    let mut replica = empty();
    let snapshots = [snapshot(&[], &[1; 16]), snapshot(&[("1", 3)], &[2; 16])];
    assert!(import(&mut replica, &snapshots).is_some());
    assert_eq!(import(&mut replica, &snapshots), None);
    let mut replica = Encrypted::load(&replica.snapshot().unwrap(), 0).unwrap();
    assert_eq!(replica.since(&[]).unwrap(), [container(&snapshots)]);
    assert_eq!(replica.since(&version(&[(1, 3)])).unwrap(), [container(&snapshots[..1])]);

    import(&mut replica, &[span("1", 0, 3)]);
    assert_eq!(import(&mut replica, &[snapshot(&[("1", 2)], &[3; 16])]), None);
    assert_eq!(replica.since(&[]).unwrap(), [container(&[snapshots[0].clone(), span("1", 0, 3)])]);
}

#[test]
fn snapshots_past_the_quota_are_refused_until_spans_make_room() {
    let (first, second) = (snapshot(&[("1", 1)], &[1; 16]), snapshot(&[("1", 2)], &[2; 16]));
    let mut replica = Encrypted::load(&[], first.len()).unwrap();
    import(&mut replica, &[first]);
    let refused = replica.import(&[container(&[span("2", 0, 1), second.clone()])]);
    assert!(matches!(refused, Err(ImportError::Refused(Refusal { cause: Cause::TooLarge, .. }))));
    assert_eq!(replica.version(), version(&[]));
    import(&mut replica, &[span("1", 0, 1)]);
    assert!(import(&mut replica, &[second]).is_some());
}

#[test]
fn one_faulty_record_refuses_the_whole_batch() {
    let (long, header) = ("x".repeat(65), || span_header("1", 0, 1));
    for (record, fault) in [
        (span("1", 2, 2), "a span must end after it starts"),
        (span(&long, 0, 1), "a peer id has over 64 bytes"),
        (snapshot(&[(&long, 1)], &[0; 16]), "a peer id has over 64 bytes"),
        (sealed(header(), &long, &[0; 12], &[0; 16]), "a key id has over 64 bytes"),
        (sealed(header(), "k", &[0; 11], &[0; 16]), "an IV must have 12 bytes"),
        (sealed(header(), "k", &[0; 12], &[0; 15]), "a ciphertext is shorter than its tag"),
        (vec![2], "record kind 2 is unknown"),
        ([span("1", 0, 1), vec![0]].concat(), "there are bytes after the end"),
        (vec![1, 0xff, 0xff, 0xff, 0x7f], "the data ends too soon"),
    ] {
        let mut replica = empty();
        let refused = replica.import(&[container(&[span("2", 0, 1)]), container(&[record])]);
        assert_eq!(refused, Err(Refusal::invalid(fault).into()));
        assert!(replica.since(&[]).unwrap().is_empty());
    }
}

#[test]
fn a_large_backfill_comes_in_several_containers() {
    let large = |n| sealed(span_header("1", n, n + 1), "k", &[0; 12], &vec![0; 200 << 10]);
    let records: Vec<_> = (0..5).map(large).collect();
    let mut replica = empty();
    import(&mut replica, &records);
    assert!(replica.since(&[]).unwrap() == records.chunks(2).map(container).collect::<Vec<_>>());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_operation_is_lost_or_claimed_falsely(
        spans in vec((0..30u64, 1..6u64), 0..20),
        from in 0..30,
    ) {
        let (mut replica, mut sent, mut backfilled) = (empty(), 0u64, 0u64);
        let bits = |start: u64, end: u64| (1 << end) - (1 << start);
        for (start, length) in spans {
            import(&mut replica, &[span("1", start, start + length)]);
            sent |= bits(start, start + length);
        }
        let mut replica = Encrypted::load(&replica.snapshot().unwrap(), 0).unwrap();
        let claimed = VersionVector::decode(&replica.version()).unwrap().get(&1).copied();
        prop_assert_eq!(claimed.unwrap_or(0), sent.trailing_ones() as i32);
        for container in replica.since(&version(&[(1, from)])).unwrap() {
            for record in Record::unpack(&container).unwrap() {
                let Content::Span { start, end, .. } = record.content else { unreachable!() };
                prop_assert!(end > from as u64);
                backfilled |= bits(start, end);
            }
        }
        prop_assert_eq!(backfilled >> from, sent >> from);
    }

    #[test]
    fn a_damaged_container_is_refused_or_kept(place: prop::sample::Index, byte: u8) {
        let mut damaged = container(&[span("1", 0, 1), snapshot(&[("2", 1)], &[0; 16])]).to_vec();
        *place.get_mut(&mut damaged) = byte;
        let mut replica = empty();
        let kept = replica.import(&[damaged.into()]).map_or(None, |mut new| new.remove(0));
        prop_assert_eq!(replica.snapshot().unwrap(), Vec::from_iter(kept));
    }
}
