//! The genesis certificate. A resource's name is its creator's signature of it.

use syncmux_bus::{
    Agent, Refusal, RoomName,
    wire::{Reader, WireError},
};

use super::unproven;
use crate::{auth::has_signed, names, site::Site};

const VERSIONS: [u8; 2] = [1, 2];
const HAS_STATE_HASH: u8 = 0x01;

/// The time of creation and a nonce, which only make the name unique.
const SALT_BYTES: usize = 8 + 16;
const STATE_HASH_BYTES: usize = 32;

pub(super) struct Certificate {
    pub(super) creator: Agent,
    pub(super) parent: Option<RoomName>,
    pub(super) drive: Option<RoomName>,
}

impl Certificate {
    pub(super) fn verify(text: &str, name: &[u8; 64], site: &Site) -> Result<Self, Refusal> {
        let unreadable = || unproven("the genesis certificate is unreadable");
        let bytes = names::base64(text).ok_or_else(unreadable)?;
        let certificate = Self::decode(&bytes, site).ok().flatten().ok_or_else(unreadable)?;
        has_signed(certificate.creator, &bytes, name)
            .then_some(certificate)
            .ok_or_else(|| unproven("the subject is not the signature of its genesis certificate"))
    }

    /// `None` if it is of an unknown version.
    fn decode(bytes: &[u8], site: &Site) -> Result<Option<Self>, WireError> {
        let mut reader = Reader::new(bytes);
        let [version, flags] = reader.array()?;
        let creator = Agent(reader.array()?);
        reader.take(SALT_BYTES + if flags & HAS_STATE_HASH == 0 { 0 } else { STATE_HASH_BYTES })?;
        let (parent, drive) = (place(&mut reader, site)?, place(&mut reader, site)?);
        reader.finish()?;
        Ok(VERSIONS.contains(&version).then_some(Self { creator, parent, drive }))
    }
}

/// Unlike those of frames, its length is little-endian. A drive's is empty.
fn place(reader: &mut Reader<'_>, site: &Site) -> Result<Option<RoomName>, WireError> {
    let length = u16::from_le_bytes(reader.array()?);
    let subject = str::from_utf8(reader.take(length.into())?).map_err(|_| WireError::NotUtf8)?;
    Ok(site.room(subject).ok())
}
