//! Chooses the lane on which a peer's state reaches one client.
//!
//! A state that fits goes as a datagram, and any other on the reliable lane. A datagram can overtake
//! that lane, which would leave the client with the older state for good. So once a peer has used
//! the reliable lane, all its later states go there too: a client that reads them there can ignore
//! that peer's datagrams, and one that does not still gets every state that fits.

use std::{collections::HashSet, sync::Arc};

use syncmux_bus::{Context, Presence, Shared};

use super::relay;
use crate::message::ToClient;

pub(super) struct PresenceLane {
    datagram_size: Option<usize>,
    /// The peers in the room that have had a state too large for a datagram.
    oversized: HashSet<Arc<str>>,
}

impl PresenceLane {
    pub(super) fn new(datagram_size: Option<usize>) -> Self {
        Self { datagram_size, oversized: HashSet::new() }
    }

    pub(super) fn send(&mut self, presence: &Shared<Presence>, cx: &mut Context) {
        let Some(id) = &presence.key else { return };
        if let Some(size) = self.datagram_size {
            let encode = |it: &Presence| vec![ToClient::datagram(id, &it.data)];
            match presence.frames("silt datagram", encode) {
                [datagram] if datagram.payload().len() <= size => cx.send(datagram.clone()),
                _ => _ = self.oversized.insert(Arc::clone(id)),
            }
            if !self.oversized.contains(id) {
                return;
            }
        }
        relay(presence, |it| ToClient::Presence(Arc::clone(id), it.data.clone()), cx);
    }

    /// The peer has left the room.
    pub(super) fn forget(&mut self, id: &str) {
        self.oversized.remove(id);
    }
}
