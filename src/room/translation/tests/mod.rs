//! Bridged rooms, with clients of all three CRDTs.

mod author;
mod client;
mod simulation;
mod world;

use crate::document::translatable::{Kind, Root};

const BRIDGE: &str = "[[bridge]]\nrooms = '*'\n";
const AUTOMERGE: usize = 2;

fn root(name: &str, kind: Kind) -> Root {
    Root { name: name.to_owned(), kind }
}
