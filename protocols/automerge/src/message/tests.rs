use ciborium::Value;
use proptest::{collection::vec, option, prelude::*, sample::Index, test_runner::RngSeed};
use syncmux_bus::{Cause, Refusal};

use super::{
    decode::{MAX_ID_BYTES, MAX_INTEGER, MAX_ITEMS},
    *,
};

fn decode_hex(text: &str) -> Message {
    Message::decode(&hex::decode(text.replace([' ', '\n'], "")).unwrap()).unwrap()
}

fn map<const N: usize>(entries: [(&str, Value); N]) -> Value {
    Value::Map(entries.map(|(key, value)| (key.into(), value)).into())
}

/// Decodes a message from "a" about the document "d".
fn decode<const N: usize>(kind: &str, fields: [(&str, Value); N]) -> Result<Body, Refusal> {
    let mut entries = map(fields).into_map().unwrap();
    let envelope = [("type", kind), ("senderId", "a"), ("documentId", "d")];
    entries.extend(envelope.map(|(key, value)| (key.into(), value.into())));
    let mut frame = Vec::new();
    ciborium::into_writer(&Value::Map(entries), &mut frame).unwrap();
    Message::decode(&frame).map(|message| message.body)
}

#[test]
fn the_stock_clients_join_is_read() {
    let join = decode_hex(
        "b90004 6474797065 646a6f696e 6873656e6465724964 6161
         6c706565724d65746164617461 b90002 6973746f726167654964 f7 6b6973457068656d6572616c f5
         7819737570706f7274656450726f746f636f6c56657273696f6e73 816131",
    );
    let metadata = Metadata { storage: None, is_ephemeral: true };
    let body = Body::Join { versions: vec!["1".into()], metadata };
    assert_eq!(join, Message { sender: Some("a".into()), target: None, body });
}

#[test]
fn a_minimal_peer_message_is_read() {
    let peer = decode_hex(
        "a4 6474797065 6470656572 6873656e6465724964 6167 687461726765744964 6163
         7773656c656374656450726f746f636f6c56657273696f6e 6131",
    );
    let body = Body::Peer { version: "1".into(), metadata: Metadata::default() };
    assert_eq!(peer, Message { sender: Some("g".into()), target: Some("c".into()), body });
}

#[test]
fn the_specs_spellings_are_read_too() {
    let metadata = Metadata { storage: Some("s".into()), is_ephemeral: false };
    assert_eq!(
        decode("join", [("metadata", map([("storageId", "s".into())]))]),
        Ok(Body::Join { versions: vec!["1".into()], metadata })
    );
    assert_eq!(
        decode("remote-subscription-changed", [("add", Value::Array(vec!["s".into()]))]),
        Ok(Body::Subscription { add: vec!["s".into()], remove: vec![] })
    );
}

#[test]
fn data_is_a_byte_string_with_or_without_its_tag() {
    let sync = Ok(Body::Sync { document: "d".into(), data: vec![1].into() });
    assert_eq!(decode("sync", [("data", Value::Bytes(vec![1]))]), sync);
    assert_eq!(decode("sync", [("data", Value::Tag(64, Value::Bytes(vec![1]).into()))]), sync);
    let array = decode("sync", [("data", Value::Array(vec![1.into()]))]);
    assert_eq!(array, Err(Refusal::invalid("data must be a byte string")));
    assert_eq!(decode("sync", []), Err(Refusal::invalid("data is missing")));
}

#[test]
fn heads_are_written_in_base58check_with_a_float_timestamp() {
    let head = hex::decode("9794e997e503adb22544e6ffb426300dedc8423d2778a4e3d92d4b4e99f2ad87");
    let heads = vec![head.unwrap().try_into().unwrap()];
    let news = vec![RemoteHeads { storage: "s".into(), heads, timestamp: 1_700_000_000_123 }];
    let body = Body::HeadsChanged { document: "d".into(), news };
    let frame = Message { sender: None, target: None, body }.encode();

    let heads = Value::Array(vec!["29kx9XWQDeuy5fDmX8ZCCo6hT87UcWaz2EaV38yZoaCYcFo76W".into()]);
    let entry = map([("heads", heads), ("timestamp", Value::Float(1_700_000_000_123.0))]);
    let expected = map([
        ("type", "remote-heads-changed".into()),
        ("documentId", "d".into()),
        ("newHeads", map([("s", entry)])),
    ]);
    assert_eq!(ciborium::from_reader::<Value, _>(&frame[..]).unwrap(), expected);
}

#[test]
fn a_count_is_a_number_that_javascript_holds() {
    let with = |count| {
        let data = Value::Bytes(vec![0]);
        decode("ephemeral", [("sessionId", "s".into()), ("count", count), ("data", data)])
    };
    assert!(with(MAX_INTEGER.into()).is_ok());
    for count in [(MAX_INTEGER + 1).into(), (-1).into(), f64::NAN.into(), 1e300.into()] {
        assert_eq!(with(count).unwrap_err().cause, Cause::Invalid);
    }
}

#[test]
fn ids_and_items_are_bounded() {
    let target = |length| decode("leave", [("targetId", "t".repeat(length).into())]);
    assert_eq!(target(MAX_ID_BYTES), Ok(Body::Leave));
    assert_eq!(target(MAX_ID_BYTES + 1).unwrap_err().cause, Cause::TooLarge);

    // The envelope, the key and the array are nine items.
    let items = |count: usize| decode("leave", [("x", Value::Array(vec![0.into(); count - 9]))]);
    assert_eq!(items(MAX_ITEMS), Ok(Body::Leave));
    assert_eq!(items(MAX_ITEMS + 1).unwrap_err().cause, Cause::TooLarge);
}

fn any_message() -> impl Strategy<Value = Message> {
    let id = || ".{0,12}";
    let data = || any::<Vec<u8>>().prop_map(Bytes::from);
    let number = || (0..=MAX_INTEGER, 0..53).prop_map(|(number, shift)| number >> shift);
    let metadata = || {
        (option::of(id()), any::<bool>())
            .prop_map(|(storage, is_ephemeral)| Metadata { storage, is_ephemeral })
    };
    let heads = (id(), vec(any::<Head>(), 0..3), number())
        .prop_map(|(storage, heads, timestamp)| RemoteHeads { storage, heads, timestamp });
    let body = prop_oneof![
        (vec(id(), 0..3), metadata())
            .prop_map(|(versions, metadata)| Body::Join { versions, metadata }),
        (id(), metadata()).prop_map(|(version, metadata)| Body::Peer { version, metadata }),
        Just(Body::Leave),
        (id(), data()).prop_map(|(document, data)| Body::Request { document, data }),
        (id(), data()).prop_map(|(document, data)| Body::Sync { document, data }),
        id().prop_map(|document| Body::Unavailable { document }),
        (id(), id(), number(), data()).prop_map(|(document, session, count, data)| {
            Body::Ephemeral { document, session, count, data }
        }),
        (id(), any::<bool>()).prop_map(|(message, is_passing)| Body::Error { message, is_passing }),
        (vec(id(), 0..3), vec(id(), 0..3))
            .prop_map(|(add, remove)| Body::Subscription { add, remove }),
        (id(), vec(heads, 0..3)).prop_map(|(document, news)| Body::HeadsChanged { document, news }),
        "x-.{0,8}".prop_map(|kind| Body::Unknown { kind }),
    ];
    (id(), option::of(id()), body).prop_map(|(sender, target, body)| Message {
        sender: Some(sender),
        target,
        body,
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn messages_round_trip(message in any_message()) {
        prop_assert_eq!(Message::decode(&message.clone().encode()), Ok(message));
    }

    #[test]
    fn a_message_cut_short_is_refused(message in any_message(), cut: Index) {
        let frame = message.encode();
        prop_assert!(Message::decode(&frame[..cut.index(frame.len())]).is_err());
    }

    #[test]
    fn damaged_frames_are_refused_or_read_as_a_message(
        message in any_message(),
        damage in vec(any::<(Index, u8)>(), 1..4),
        noise: Vec<u8>,
    ) {
        let mut frame = message.encode().to_vec();
        for (place, byte) in damage {
            *place.get_mut(&mut frame) = byte;
        }
        for message in [frame, noise].iter().filter_map(|frame| Message::decode(frame).ok()) {
            prop_assert_eq!(Message::decode(&message.clone().encode()), Ok(message));
        }
    }
}
