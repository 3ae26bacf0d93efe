use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::RngSeed};

use super::*;

const BATCH: BatchId = BatchId([1, 2, 3, 4, 5, 6, 7, 8]);

fn bytes(text: &str) -> Bytes {
    hex::decode(text.replace(' ', "")).unwrap().into()
}

#[test]
fn frames_of_the_published_client_and_server() {
    let join =
        |version| Message::JoinRequest { credentials: Bytes::new(), version: bytes(version) };
    let (permission, extra) = (Permission::Write, Bytes::new());
    for (frame, magic, message) in [
        ("254c4f52 0172 00 00 0100", Magic::LORO, join("00")),
        ("25455048 0172 00 00 00", Magic::EPHEMERAL, join("")),
        (
            "254c4f52 0172 01 057772697465 0100 00",
            Magic::LORO,
            Message::JoinResponseOk { permission, version: bytes("00"), extra },
        ),
        (
            "254c4f52 0172 02 7f 026e6f",
            Magic::LORO,
            Message::JoinError { code: JoinErrorCode::AppError(None), message: "no".into() },
        ),
        (
            "25455048 0172 03 01 0100 0102030405060708",
            Magic::EPHEMERAL,
            Message::DocUpdate { updates: vec![bytes("00")], batch: BATCH },
        ),
        (
            "254c4f52 0172 04 0102030405060708 03 fcc21e",
            Magic::LORO,
            Message::FragmentHeader { batch: BATCH, count: 3, total: 500_092 },
        ),
        ("254c4f52 0172 07", Magic::LORO, Message::Leave),
        (
            "254c4f52 0172 08 0102030405060708 00",
            Magic::LORO,
            Message::Ack { batch: BATCH, status: AckStatus::Ok },
        ),
    ] {
        let address = Address { magic, room: "r".into() };
        assert_eq!(message.encode(&address), Frame::Binary(bytes(frame)));
        assert_eq!(Message::decode(&bytes(frame)), Ok((address, message)));
    }
}

#[test]
fn every_code_keeps_its_number_and_others_are_unknown() {
    for byte in 0..=u8::MAX {
        let or = |known: &[u8], unknown| if known.contains(&byte) { byte } else { unknown };
        assert_eq!(AckStatus::from(byte) as u8, or(&[0, 3, 4, 5, 6, 7, 0x7f], 1));
        assert_eq!(RoomErrorCode::from(byte) as u8, or(&[1, 2], 0x7f));
        let join_error = JoinErrorCode::read(byte, &mut Reader::new(&[])).unwrap();
        assert_eq!(join_error.byte(), or(&[1, 2, 0x7f], 0));
    }
}

#[test]
fn malformed_frames_name_their_fault() {
    for (frame, error) in [
        ("", DecodeError::NoMagic),
        ("254c4f52 0172 09", DecodeError::UnknownType(9)),
        ("254c4f52 0172 01 0161 00 00", DecodeError::UnknownPermission),
        ("254c4f52 0172 03 ffffffff0f", WireError::Truncated.into()),
        ("254c4f52 0172 03 00 0102030405060708 00", WireError::Trailing.into()),
        ("254c4f52 0172 08 0102030405060708 00 00", WireError::Trailing.into()),
        (&format!("254c4f52 8108 {} 07", "61".repeat(1025)), DecodeError::LongRoom(1025)),
    ] {
        assert_eq!(Message::decode(&bytes(frame)), Err(error));
    }
}

fn payload() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..200).prop_map(Bytes::from)
}

fn address() -> impl Strategy<Value = Address> {
    (select(&Magic::ALL), payload()).prop_map(|(magic, room)| Address { magic, room })
}

fn message() -> impl Strategy<Value = Message> {
    let batch = || any::<[u8; 8]>().prop_map(BatchId);
    let join_error = prop_oneof![
        Just(JoinErrorCode::Unknown),
        option::of(payload()).prop_map(JoinErrorCode::VersionUnknown),
        Just(JoinErrorCode::AuthFailed),
        any::<Option<String>>().prop_map(JoinErrorCode::AppError),
    ];
    prop_oneof![
        (payload(), payload())
            .prop_map(|(credentials, version)| Message::JoinRequest { credentials, version }),
        (select(&[Permission::Read, Permission::Write]), payload(), payload()).prop_map(
            |(permission, version, extra)| Message::JoinResponseOk { permission, version, extra }
        ),
        (join_error, any::<String>())
            .prop_map(|(code, message)| Message::JoinError { code, message }),
        (vec(payload(), 0..4), batch())
            .prop_map(|(updates, batch)| Message::DocUpdate { updates, batch }),
        (batch(), any::<u64>(), any::<u64>())
            .prop_map(|(batch, count, total)| Message::FragmentHeader { batch, count, total }),
        (batch(), any::<u64>(), payload()).prop_map(|(batch, index, data)| Message::Fragment {
            batch,
            index,
            data
        }),
        (0..3u8, any::<String>())
            .prop_map(|(code, message)| Message::RoomError { code: code.into(), message }),
        Just(Message::Leave),
        (batch(), 0..8u8).prop_map(|(batch, code)| Message::Ack { batch, status: code.into() }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn messages_round_trip(address in address(), message in message()) {
        let frame = message.encode(&address);
        prop_assert_eq!(Message::decode(frame.payload()), Ok((address, message)));
    }

    #[test]
    fn a_damaged_frame_is_an_error_or_another_message(
        message in message(),
        edits in vec(any::<(prop::sample::Index, u8)>(), 1..4),
        cut in 0..3usize,
    ) {
        let address = Address { magic: Magic::LORO, room: "r".into() };
        let mut frame = message.encode(&address).payload().to_vec();
        for (place, byte) in edits {
            *place.get_mut(&mut frame) = byte;
        }
        frame.truncate(frame.len() - cut);
        if let Ok((address, message)) = Message::decode(&frame.into()) {
            let frame = message.encode(&address);
            prop_assert_eq!(Message::decode(frame.payload()), Ok((address, message)));
        }
    }

    #[test]
    fn any_body_is_read_within_bounds(kind in 0..10u8, body in payload()) {
        let frame = Bytes::from([&b"%LOR\x01r"[..], &[kind], &body].concat());
        if let Ok((address, message)) = Message::decode(&frame) {
            prop_assert!(message.encode(&address).payload().len() <= frame.len());
        }
    }
}
