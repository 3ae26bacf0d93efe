use proptest::{
    collection::{btree_map, vec},
    option,
    prelude::*,
    test_runner::RngSeed,
};
use sha2::{Digest, Sha256};

use super::*;

fn binary(hex: &str) -> Frame {
    Frame::Binary(hex::decode(hex.replace(' ', "")).unwrap().into())
}

fn decode(frame: &Frame) -> Result<Message, DecodeError> {
    Message::decode(frame, Revision::Later)
}

fn decode_text(text: &str) -> Result<Message, DecodeError> {
    decode(&Frame::Text(text.to_owned().into()))
}

#[test]
fn the_real_clients_frames_are_read_and_written() {
    let (subject, payload) = ("did:ad:x".to_owned(), Bytes::from_static(&[1, 2]));
    let hash = hex::encode(Sha256::digest(""));
    let probe = format!(
        "30 0008 6469643a61643a78 0040 {} {}",
        hex::encode(&hash),
        "7b227065657273223a5b5d2c227265736f7572636573223a7b7d2c2270726f6265223a747275657d"
    );
    let inventory = Inventory { probe: true, ..Inventory::default() };
    for (bytes, message) in [
        (
            "37 0012 40746f6d69632f6c69622062726f77736572 5b22636f6d6d69742d6f6b2d736c696d225d",
            Message::Hello {
                name: "@tomic/lib browser".into(),
                capabilities: vec!["commit-ok-slim".into()],
            },
        ),
        ("10 0001 6469643a61643a6e6f7065", Message::Get { id: 1, subject: "did:ad:nope".into() }),
        ("20 6469643a61643a78", Message::Sub(subject.clone())),
        (
            "40 02 0008 6469643a61643a78 0000 0102",
            Message::Ephemeral {
                channel: Channel::Drafts,
                subject: subject.clone(),
                agent: String::new(),
                payload,
            },
        ),
        (&probe, Message::Sync { drive: subject, hash, inventory }),
    ] {
        assert_eq!(message.encode(), binary(bytes));
        assert_eq!(decode(&binary(bytes)), Ok(message));
    }
}

#[test]
fn only_the_later_revision_has_error_codes_and_capabilities() {
    let error = |code| Message::Error { id: 258, code, message: "no".into() }.encode();
    assert_eq!(error(None), binary("03 0102 6e6f"));
    assert_eq!(error(Some(Code::NO_READ_RIGHT)), binary("03 0102 0007 6e6f"));
    assert_eq!(Message::AuthOk(Vec::new()).encode(), binary("02"));
}

#[test]
fn the_signed_commits_after_a_push_are_skipped() {
    let push = decode(&binary("33 0001 64 03 0001 0001 61 00000001 ff 0001 0001 61 00000002 7b7d"));
    let entries = vec![("a".into(), Bytes::from_static(&[0xff]))];
    assert_eq!(push, Ok(Message::SyncPush { drive: "d".into(), is_last: true, entries }));
}

#[test]
fn text_is_read_as_clients_write_it() {
    let query = Query { property: None, value: None, drive: "d".into() };
    let update = Bytes::from_static(&[0xfb, 0xff]);
    let live = Text::Live { channel: Channel::Drafts, subject: "s".into(), update };
    let ranges = vec![(String::new(), None)];
    for (text, expected) in [
        (r#"SUBSCRIBE_QUERY {"drive":"d","sort_by":"name"}"#, Text::SubscribeQuery(query)),
        (r#"LORO_SYNC_UPDATE {"subject":"s","update":"+/8="}"#, live.clone()),
        (r#"LORO_SYNC_UPDATE {"subject":"s","update":"-_8"}"#, live),
        (
            r#"RBSR_FP {"drive":"d","ranges":[["",null]]}"#,
            Text::AskFingerprints { drive: "d".into(), ranges },
        ),
        (
            r#"RBSR_ITEMS {"drive":"d","lo":"a","hi":null}"#,
            Text::AskItems { drive: "d".into(), range: ("a".into(), None) },
        ),
    ] {
        assert_eq!(decode_text(text), Ok(Message::Text(expected)), "{text}");
    }
}

#[test]
fn each_fault_is_named() {
    assert_eq!(decode(&binary("")), Err(WireError::Truncated.into()));
    assert_eq!(decode(&binary("7f")), Err(DecodeError::UnknownTag(0x7f)));
    assert_eq!(decode(&binary("20 ff")), Err(WireError::NotUtf8.into()));
    assert_eq!(decode(&binary("31 0001 64 00")), Err(WireError::Trailing.into()));
    assert_eq!(decode(&binary("40 03 0000 0000")), Err(DecodeError::UnknownChannel(3)));
    assert_eq!(decode_text("hello"), Err(DecodeError::UnknownKeyword));
    assert_eq!(decode_text("AUTHENTICATE {}"), Err(DecodeError::Legacy));
    let crowded = format!(r#"SYNC_VV {{"drive":"d","peers":[{}""]}}"#, r#""","#.repeat(1 << 20));
    assert_eq!(
        decode_text(&crowded),
        Err(DecodeError::Json("it has more than 1048576 strings".into()))
    );
}

fn word() -> impl Strategy<Value = String> {
    ".{0,8}"
}

fn words() -> impl Strategy<Value = Vec<String>> {
    vec(word(), 0..3)
}

fn bytes() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..16).prop_map(Bytes::from)
}

fn vectors() -> impl Strategy<Value = std::collections::BTreeMap<String, Vector>> {
    btree_map(word(), btree_map(any::<u64>(), any::<i32>(), 0..3), 0..3)
}

fn channel() -> impl Strategy<Value = Channel> {
    prop_oneof![Just(Channel::Cursors), Just(Channel::Presence), Just(Channel::Drafts)]
}

prop_compose! {
    fn inventory()(
        peers in words(), resources in btree_map(word(), vec(any::<i32>(), 0..3), 0..3), probe: bool,
        subjects in option::of(words()), hash_version: Option<u8>, vectors in vectors(),
    ) -> Inventory {
        Inventory { peers, resources, probe, subjects, hash_version, vectors }
    }
}

prop_compose! {
    /// One of each text message.
    fn texts()(
        (a, b) in (word(), word()), maybe in option::of(word()), list in words(), data in bytes(),
        is_on: bool, channel in channel(), inventory in inventory(), counter: i32,
    ) -> Vec<Text> {
        let (a, b, range) = (|| a.clone(), || b.clone(), (b.clone(), maybe.clone()));
        vec![
            Text::Subscribe(a()),
            Text::Unsubscribe(a()),
            Text::SubscribeQuery(Query { property: maybe, value: Some(b()), drive: a() }),
            Text::Editing { subject: a(), is_on },
            Text::Attending { subject: a(), is_on },
            Text::IndexStatus { drive: a(), is_on },
            Text::Live { channel, subject: a(), update: data.clone() },
            Text::Sync { drive: a(), hash: b(), inventory },
            Text::SyncResend(a()),
            Text::SyncDeltas { drive: a(), deltas: [(b(), data)].into() },
            Text::AskFingerprints { drive: a(), ranges: vec![range.clone()] },
            Text::Fingerprints { drive: a(), fingerprints: list },
            Text::AskItems { drive: a(), range },
            Text::Items { drive: a(), items: vec![(b(), vec![(a(), counter)])] },
            Text::Error(a()),
        ]
    }
}

prop_compose! {
    /// One of each message.
    fn messages()(
        (a, b) in (word(), word()), commit in option::of(word()), list in words(), data in bytes(),
        (id, code) in any::<(u16, u16)>(), (is_snapshot, is_push) in any::<(bool, bool)>(),
        blob: [u8; 32], channel in channel(), inventory in inventory(), pull_from in vectors(),
        texts in texts(),
    ) -> Vec<Message> {
        let (a, b, list, data) = (|| a.clone(), || b.clone(), || list.clone(), || data.clone());
        let remove_commits = [(a(), b())].into();
        let diff = Diff { pull: list(), push: vec![a()], pull_from, remove: vec![b()], remove_commits };
        let binary = [
            Message::Auth(data()),
            Message::AuthOk(list()),
            Message::Error { id, code: Some(Code(code)), message: a() },
            Message::Error { id, code: None, message: a() },
            Message::Get { id, subject: a() },
            Message::Update(Update { id, subject: a(), commit, is_snapshot, is_push, data: data() }),
            Message::Destroy { id, subject: a() },
            Message::Commit { id, json: data() },
            Message::CommitOk { id, commit: a() },
            Message::GetMany { id, subjects: list() },
            Message::GetManyResult { id, frames: vec![data(), data()] },
            Message::Sub(a()),
            Message::Unsub(a()),
            Message::Sync { drive: a(), hash: b(), inventory },
            Message::SyncOk(a()),
            Message::SyncDiff { drive: a(), diff },
            Message::SyncPush { drive: a(), is_last: is_push, entries: vec![(b(), data()), (a(), data())] },
            Message::BlobRequest(BlobId(blob)),
            Message::BlobResponse(BlobId(blob), data()),
            Message::QueryUpdate { property: a(), value: b(), added: list(), removed: vec![a()] },
            Message::Hello { name: a(), capabilities: list() },
            Message::SyncResend(a()),
            Message::Ephemeral { channel, subject: a(), agent: b(), payload: data() },
            Message::Keepalive,
            Message::Challenge(hex::encode(blob)),
        ];
        binary.into_iter().chain(texts.into_iter().map(Message::Text)).collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn every_message_round_trips_on_sockets_and_on_streams(messages in messages()) {
        for message in messages {
            let is_baseline = matches!(message, Message::Error { code: None, .. });
            let revision = if is_baseline { Revision::Baseline } else { Revision::Later };
            let frame = message.encode();
            for frame in [Frame::Binary(frame.payload().clone()), frame] {
                prop_assert_eq!(Message::decode(&frame, revision), Ok(message.clone()));
            }
        }
    }

    #[test]
    fn a_damaged_frame_is_refused_or_means_something(
        messages in messages(), place: prop::sample::Index, byte: u8, noise in bytes(),
    ) {
        for message in messages {
            let whole = message.encode().payload().to_vec();
            let at = place.index(whole.len());
            let changed = [&whole[..at], &[byte], &whole[at + 1..]].concat();
            for damaged in [whole[..at].to_vec(), changed, [&whole[..at], &noise].concat()] {
                if let Ok(read) = decode(&Frame::Binary(damaged.into())) {
                    prop_assert_eq!(decode(&read.encode()), Ok(read));
                }
            }
        }
    }
}
