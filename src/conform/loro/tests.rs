use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use serde_json::{Value, json};

use super::{
    describe,
    inbox::Inbox,
    payload::{Entry, Record, Version},
    wire::{ELO, EPH, LOR, Message, Room},
};

const BATCH: &str = "0102030405060708";

/// The specification's test vector.
const CONTAINER: &str = "01 2d 00 0401020304 01 03 026b31 0c86bcad09d5e7e3d70503a57e \
                         14 6930a8fbe96cc5f30b67f4bc7f53262e01b62852";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn fields(text: &str) -> Value {
    describe::frame(&bytes(text)).unwrap()
}

#[test]
fn every_message_is_named_and_encodes_as_it_came() {
    for (name, body) in [
        ("JoinRequest", "00 00 0100"),
        ("JoinResponseOk", "01 057772697465 0100 00"),
        ("JoinError", "02 01 026e6f 0100"),
        ("DocUpdate", &format!("03 01 0100 {BATCH}")),
        ("DocUpdateFragmentHeader", &format!("04 {BATCH} 03 fcc21e")),
        ("DocUpdateFragment", &format!("05 {BATCH} 02 01ff")),
        ("RoomError", "06 02 00"),
        ("Leave", "07"),
        ("Ack", &format!("08 {BATCH} 00")),
    ] {
        let frame = format!("254c4f52 0172 {body}");
        assert_eq!(fields(&frame)["type"], name);
        let (room, message) = Message::decode(&bytes(&frame)).unwrap();
        assert_eq!(message.encode(&room), bytes(&frame));
        assert!(describe::frame(&bytes(&format!("{frame} 00"))).is_err(), "{name}");
    }
}

#[test]
fn a_join_shows_its_version_and_hides_its_token() {
    assert_eq!(
        fields("254c4f52 0172 00 03616263 05 01ac02c801"),
        json!({
            "type": "JoinRequest", "magic": "%LOR", "room": "r",
            "payload_bytes": 3, "version": { "300": 100 },
        })
    );
    assert_eq!(Version([(300, 100)].into()).encode(), bytes("01 ac02 c801"));
}

#[test]
fn records_and_entries_are_opened_up() {
    let record = &fields(&format!("25454c4f 0172 03 01 2f {CONTAINER} {BATCH}"))["updates"][0][0];
    assert_eq!(json!([record["start"], record["end"], record["key_id"]]), json!([1, 3, "k1"]));
    let records = Record::decode_container(&bytes(CONTAINER)).unwrap();
    assert_eq!(records[0].encode(), bytes(CONTAINER)[2..]);

    let entry =
        &fields(&format!("25455048 0172 03 01 07 01 0161 01 0302 04 {BATCH}"))["updates"][0];
    assert_eq!(*entry, json!([{ "key": "a", "value": 1, "millis": 2 }]));
    assert_eq!(Entry::update("a", None, 2), bytes("01 0161 00 04"));
}

#[test]
fn a_deep_value_is_unreadable() {
    let update = bytes(&format!("01 0161 01 {} 00 00", "0501".repeat(100_000)));
    assert!(Entry::decode_update(&update).is_err());
}

#[test]
fn fragments_must_follow_a_header_and_add_up() {
    let (room, batch) = (Room::new(LOR, "r"), [0; 8]);
    let receive = |messages: &[Message]| {
        let mut inbox = Inbox::default();
        let is_sound = messages.iter().all(|it| inbox.add(&it.encode(&room)).is_ok());
        is_sound.then(|| inbox.updates(&room).to_vec())
    };
    let mut messages = Message::fragments(batch, b"abcde", 2);
    messages[1..].reverse();
    assert_eq!(receive(&messages), Some(vec![b"abcde".to_vec()]));
    assert_eq!(receive(&messages[1..]), None);
    for (count, total) in [(3, 6), (2, 5), (0, 5)] {
        messages[0] = Message::FragmentHeader { batch, count, total };
        assert_eq!(receive(&messages), None);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// Small bytes are counts and tags, and get furthest.
    #[test]
    fn any_payload_is_described(payload in vec(prop_oneof![9 => 0..9u8, 1 => any::<u8>()], 0..40)) {
        let update = Message::DocUpdate { updates: vec![payload.clone()], batch: [0; 8] };
        let join = Message::JoinRequest { payload: Vec::new(), version: payload };
        for (magic, message) in [(ELO, &update), (EPH, &update), (LOR, &join)] {
            prop_assert!(describe::frame(&message.encode(&Room::new(magic, "r"))).is_ok());
        }
    }
}
