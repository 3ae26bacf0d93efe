//! Who may do what.

mod access;
mod origin;

pub(crate) use access::Access;
pub(crate) use origin::{admits_origin, own_authorities, socket_scheme};

/// What a caller wants of a room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Read,
    Write,
}
