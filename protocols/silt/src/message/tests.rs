use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::RngSeed};

use super::*;

fn text(json: &'static str) -> Frame {
    Frame::Text(json.into())
}

fn binary(bytes: &'static [u8]) -> Frame {
    Frame::Binary(bytes.into())
}

#[test]
fn the_server_writes_what_the_specification_shows() {
    let peers = vec![("b".into(), Some("[1]".into())), ("c".into(), None)];
    for (message, json) in [
        (
            ToClient::Snapshot { own_id: "a".into(), peers },
            r#"{"t":"snapshot","self":"a","peers":[{"id":"b","state":[1]},{"id":"c","state":null}]}"#,
        ),
        (
            ToClient::Snapshot { own_id: "a".into(), peers: Vec::new() },
            r#"{"t":"snapshot","self":"a","peers":[]}"#,
        ),
        (ToClient::Join("\"\n".into()), r#"{"t":"join","id":"\"\n"}"#),
        (ToClient::Leave("a".into(), Departure::Left), r#"{"t":"leave","id":"a","reason":"left"}"#),
        (
            ToClient::Leave("a".into(), Departure::Lost),
            r#"{"t":"leave","id":"a","reason":"timeout"}"#,
        ),
        (ToClient::Event("a".into(), "{}".into()), r#"{"t":"event","from":"a","event":{}}"#),
    ] {
        assert_eq!(message.encode(), text(json));
    }
    assert_eq!(ToClient::datagram("a", b"7").payload(), "\x01{\"id\":\"a\",\"state\":7}");
}

#[test]
fn a_client_may_write_its_json_in_any_way() {
    let presence = |state: &'static str| Some(ToServer::Presence(state.into()));
    for (frame, message) in [
        (
            binary(b"\n {\"id\":\"\\u0061\", \"\\u0074\":\"hello\"} "),
            Some(ToServer::Hello("a".into())),
        ),
        (text(r#"{"t":"event","event":null,"from":1}"#), Some(ToServer::Event("null".into()))),
        (text(r#"{"t":"presence","id":5,"state": [ 1.0 ] }"#), presence("[ 1.0 ]")),
        (binary(b"\x01{\"t\":\"bye\",\"state\":1}"), presence("1")),
        (text(r#"{"t":"ping","id":[],"state":2}"#), None),
        (Frame::Datagram(b"\xff\xff"[..].into()), None),
        (binary(b"\x02anything"), None),
    ] {
        assert_eq!(ToServer::decode(&frame).unwrap(), message, "{frame:?}");
    }
}

#[test]
fn each_fault_is_named() {
    for (frame, cause) in [
        (Frame::Datagram(Bytes::new()), "the datagram is empty"),
        (binary(b"\x01{}"), "the message has no `state`"),
        (binary(b"{\"t\":\"event\",\"event\":\"\xff\"}"), "the message is not valid UTF-8"),
        (text(""), "the message is not a JSON object"),
        (text(r#"["bye"]"#), "the message is not a JSON object"),
        (text(r#"{"t":"bye"}{}"#), "the message is not valid JSON: trailing characters"),
        (text(r#"{"t":"event","event":[1,]}"#), "the message is not valid JSON"),
        (text("{}"), "the message has no `t`"),
        (text(r#"{"t":1}"#), "`t` is not a string"),
        (text(r#"{"t":"hello"}"#), "the message has no `id`"),
        (text(r#"{"t":"hello","id":"\ud800"}"#), "`id` is not a string"),
        (text(r#"{"t":"event"}"#), "the message has no `event`"),
    ] {
        let error = ToServer::decode(&frame).unwrap_err().to_string();
        assert!(error.starts_with(cause), "{frame:?}: {error}");
    }
}

#[test]
fn deep_json_does_not_use_the_stack() {
    let event = Bytes::from(["[".repeat(500_000), "]".repeat(500_000)].concat());
    let message = ToServer::Event(event);
    assert!(ToServer::decode(&message.encode()).unwrap() == Some(message));
}

/// JSON with the spellings that parsing and printing it again would change.
fn json() -> impl Strategy<Value = Bytes> {
    let odd = ["null", "-0", "1.50", "1E400", "12345678901234567890123", r#""\ud800\/""#];
    let quoted = any::<String>().prop_map(|text| serde_json::to_string(&text).unwrap());
    let leaf = prop_oneof![select(odd.to_vec()).prop_map(String::from), quoted];
    let tree = leaf.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(|items| format!("[ {}]", items.join(" ,\n"))),
            (inner.clone(), inner).prop_map(|(a, b)| format!(r#"{{"t":{a}, "t":{b}}}"#)),
        ]
    });
    tree.prop_map(Bytes::from)
}

fn id() -> impl Strategy<Value = Arc<str>> {
    vec(any::<char>(), 0..8).prop_map(|id| String::from_iter(id).into())
}

fn to_server() -> impl Strategy<Value = ToServer> {
    prop_oneof![
        id().prop_map(ToServer::Hello),
        json().prop_map(ToServer::Presence),
        json().prop_map(ToServer::Event),
        Just(ToServer::Bye),
    ]
}

fn to_client() -> impl Strategy<Value = ToClient> {
    let state = json().prop_map(|state| Some(state).filter(|state| state != "null"));
    let departure = select(vec![Departure::Left, Departure::Lost]);
    prop_oneof![
        (id(), vec((id(), state), 0..4))
            .prop_map(|(own_id, peers)| ToClient::Snapshot { own_id, peers }),
        id().prop_map(ToClient::Join),
        (id(), departure).prop_map(|(id, how)| ToClient::Leave(id, how)),
        (id(), json()).prop_map(|(id, state)| ToClient::Presence(id, state)),
        (id(), json()).prop_map(|(from, event)| ToClient::Event(from, event)),
        (any::<String>(), option::of(any::<u16>()))
            .prop_map(|(message, code)| ToClient::Error { message, code }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn frames_round_trip(up in to_server(), down in to_client()) {
        let unmarked = Frame::Binary(up.encode().payload().clone());
        prop_assert_eq!(ToServer::decode(&unmarked).unwrap(), Some(up.clone()));
        prop_assert_eq!(ToServer::decode(&up.encode()).unwrap(), Some(up));
        prop_assert_eq!(ToClient::decode(&down.encode()).unwrap(), Some(down));
    }

    #[test]
    fn datagrams_round_trip(id in id(), state in json()) {
        let up = ToServer::decode(&ToServer::datagram(&state)).unwrap();
        prop_assert_eq!(up, Some(ToServer::Presence(state.clone())));
        let down = ToClient::decode(&ToClient::datagram(&id, &state)).unwrap();
        prop_assert_eq!(down, Some(ToClient::Presence(id, state)));
    }

    #[test]
    fn damaged_frames_never_panic_and_what_passes_can_be_relayed(
        frame in prop_oneof![
            to_server().prop_map(|message| message.encode()),
            to_client().prop_map(|message| message.encode()),
            json().prop_map(|state| ToServer::datagram(&state)),
            any::<Vec<u8>>().prop_map(|bytes| Frame::Binary(bytes.into())),
        ],
        damage in vec((any::<usize>(), any::<u8>()), 0..3),
    ) {
        let mut bytes = frame.payload().to_vec();
        for (place, byte) in damage {
            bytes.insert(place % (bytes.len() + 1), byte);
        }
        for frame in [Frame::Binary(bytes.clone().into()), Frame::Datagram(bytes.into())] {
            let _either_way = ToClient::decode(&frame);
            if let Ok(Some(ToServer::Presence(json) | ToServer::Event(json))) = ToServer::decode(&frame) {
                let relayed = ToClient::Event("a".into(), json);
                prop_assert_eq!(ToClient::decode(&relayed.encode()).unwrap(), Some(relayed));
            }
        }
    }
}
