//! The messages of y-protocols, one to a binary frame. Both sides use the same ones.

use bytes::{BufMut, Bytes};
use syncmux_bus::{
    Frame,
    wire::{Reader, WireError, Writer},
};

pub(crate) const EMPTY_VERSION: &[u8] = &[0];
pub(crate) const EMPTY_UPDATE: &[u8] = &[0, 0];
pub(crate) const EMPTY_AWARENESS: &[u8] = &[0];

const SYNC: u8 = 0;
const AWARENESS: u8 = 1;
const AUTH: u8 = 2;
const QUERY_AWARENESS: u8 = 3;

const STEP_1: u8 = 0;
const STEP_2: u8 = 1;
const UPDATE: u8 = 2;

const DENIED: u8 = 0;

/// Two bytes of type and the longest length.
const MAX_HEADER_BYTES: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    /// The sender's state vector, which asks for a `Step2`.
    Step1(Bytes),
    /// The update that the receiver lacked. A client counts as synced once it has one.
    Step2(Bytes),
    Update(Bytes),
    Awareness(Bytes),
    /// A refusal and its reason. A client only prints it.
    Denied(String),
    QueryAwareness,
}

/// Why a frame is not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("y-websocket has no text frames")]
    Text,
    #[error("unknown message type {0}")]
    UnknownType(u8),
    #[error("unknown subtype {1} of message type {0}")]
    UnknownSubtype(u8, u8),
    #[error("malformed message: {0}")]
    Malformed(#[from] WireError),
}

impl Message {
    /// Reads a frame. A payload shares the frame's memory.
    pub(crate) fn decode(frame: &Frame) -> Result<Self, DecodeError> {
        let Frame::Binary(bytes) = frame else {
            return Err(DecodeError::Text);
        };
        let payload = |reader: &mut Reader| reader.var_bytes().map(|part| bytes.slice_ref(part));
        let mut reader = Reader::new(bytes);
        let message = match reader.byte()? {
            SYNC => match reader.byte()? {
                STEP_1 => Self::Step1(payload(&mut reader)?),
                STEP_2 => Self::Step2(payload(&mut reader)?),
                UPDATE => Self::Update(payload(&mut reader)?),
                other => return Err(DecodeError::UnknownSubtype(SYNC, other)),
            },
            AWARENESS => Self::Awareness(payload(&mut reader)?),
            AUTH => match reader.byte()? {
                DENIED => Self::Denied(reader.var_str()?.into()),
                other => return Err(DecodeError::UnknownSubtype(AUTH, other)),
            },
            QUERY_AWARENESS => Self::QueryAwareness,
            other => return Err(DecodeError::UnknownType(other)),
        };
        reader.finish()?;
        Ok(message)
    }

    /// The message's frame: never text and never empty, since either throws in a client.
    pub(crate) fn encode(&self) -> Frame {
        let (tag, payload): (&[u8], &[u8]) = match self {
            Self::Step1(version) => (&[SYNC, STEP_1], version),
            Self::Step2(update) => (&[SYNC, STEP_2], update),
            Self::Update(update) => (&[SYNC, UPDATE], update),
            Self::Awareness(update) => (&[AWARENESS], update),
            Self::Denied(reason) => (&[AUTH, DENIED], reason.as_bytes()),
            Self::QueryAwareness => return Frame::Binary(Bytes::from_static(&[QUERY_AWARENESS])),
        };
        let mut bytes = Vec::with_capacity(MAX_HEADER_BYTES + payload.len());
        bytes.put_slice(tag);
        bytes.put_var_bytes(payload);
        Frame::Binary(bytes.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn bytes(text: &str) -> Bytes {
        hex::decode(text.replace(' ', "")).unwrap().into()
    }

    fn messages() -> impl Strategy<Value = Message> {
        let payload = || vec(any::<u8>(), 0..300).prop_map(Bytes::from);
        prop_oneof![
            payload().prop_map(Message::Step1),
            payload().prop_map(Message::Step2),
            payload().prop_map(Message::Update),
            payload().prop_map(Message::Awareness),
            any::<String>().prop_map(Message::Denied),
            Just(Message::QueryAwareness),
        ]
    }

    #[test]
    fn frames_of_the_reference_implementation_are_read_and_written() {
        for (frame, message) in [
            ("00 00 01 00", Message::Step1(bytes("00"))),
            ("00 00 03 010102", Message::Step1(bytes("010102"))),
            ("00 01 02 0000", Message::Step2(bytes("0000"))),
            (
                "00 02 0c 010101000401017402686900",
                Message::Update(bytes("010101000401017402686900")),
            ),
            ("00 02 06 000101010001", Message::Update(bytes("000101010001"))),
            ("01 06 010100027b7d", Message::Awareness(bytes("010100027b7d"))),
            ("01 0b 010101077b226e223a317d", Message::Awareness(bytes("010101077b226e223a317d"))),
            ("01 08 010101046e756c6c", Message::Awareness(bytes("010101046e756c6c"))),
            ("02 00 02 6e6f", Message::Denied("no".into())),
            ("03", Message::QueryAwareness),
        ] {
            let frame = Frame::Binary(bytes(frame));
            assert_eq!(message.encode(), frame);
            assert_eq!(Message::decode(&frame), Ok(message));
        }
    }

    #[test]
    fn each_fault_is_named() {
        for (frame, error) in [
            ("", WireError::Truncated.into()),
            ("00 02 ffffffff0f 00", WireError::Truncated.into()),
            ("03 00", WireError::Trailing.into()),
            ("02 00 01 ff", WireError::NotUtf8.into()),
            ("04", DecodeError::UnknownType(4)),
            ("00 03 00", DecodeError::UnknownSubtype(0, 3)),
            ("02 01 00", DecodeError::UnknownSubtype(2, 1)),
        ] {
            assert_eq!(Message::decode(&Frame::Binary(bytes(frame))), Err(error), "{frame}");
        }
        assert_eq!(Message::decode(&Frame::Text(bytes("03"))), Err(DecodeError::Text));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn messages_round_trip(message in messages()) {
            prop_assert_eq!(Message::decode(&message.encode()), Ok(message));
        }

        #[test]
        fn a_message_cut_short_is_refused(message in messages(), cut: prop::sample::Index) {
            let whole = message.encode().payload().clone();
            let frame = Frame::Binary(whole.slice(..cut.index(whole.len())));
            prop_assert_eq!(Message::decode(&frame), Err(WireError::Truncated.into()));
        }

        #[test]
        fn any_bytes_are_refused_or_read(
            bytes in vec(prop_oneof![4 => 0..4u8, 1 => any::<u8>()], 0..8),
        ) {
            if let Ok(message) = Message::decode(&Frame::Binary(bytes.into())) {
                prop_assert_eq!(Message::decode(&message.encode()), Ok(message));
            }
        }
    }
}
