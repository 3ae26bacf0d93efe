//! Document ids: any bytes in base58check, and sixteen from stock clients.

/// Keeps these ids apart from any other hash of a room's name. Clients store them, so it is fixed.
const CONTEXT: &str = "syncmux automerge document id v1";

pub(crate) fn is_valid(id: &str) -> bool {
    bs58::decode(id).with_check(None).into_vec().is_ok()
}

/// The id of the room called `name`. It has the shape of a random UUID, which some clients check.
pub(crate) fn derive(name: &str) -> String {
    let mut hash = blake3::derive_key(CONTEXT, name.as_bytes());
    hash[6] = hash[6] & 0x0f | 0x40;
    hash[8] = hash[8] & 0x3f | 0x80;
    bs58::encode(&hash[..16]).with_check().into_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_derived_id_never_changes() {
        assert_eq!(derive("docs/plan"), "3Dd7noTv1J9RQWcxwWYsWskBC5JN");
        assert!(is_valid(&derive("docs/plan")) && !is_valid("docs/plan"));
    }
}
