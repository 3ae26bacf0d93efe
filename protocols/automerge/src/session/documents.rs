use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use syncmux_bus::{
    Action, Cause, Command, Context, DocumentKind, EventKind, Join, PresenceKind, Refusal,
    RoomName, Seat,
};

/// A stock client subscribes to one storage for each device that it shows as synced.
pub(super) const MAX_SUBSCRIPTIONS: usize = 1024;

/// The documents that a peer has named, each with its seat, and the storages it watches in them.
#[derive(Default)]
pub(super) struct Documents {
    seats: HashMap<Arc<str>, Seat>,
    by_seat: BTreeMap<Seat, Document>,
    seats_taken: u64,
    /// Sorted, and shared with every room.
    subscriptions: Arc<[Arc<str>]>,
}

struct Document {
    id: Arc<str>,
    /// The peer's own heads as they were last gossiped.
    heads: Vec<u8>,
    is_barred: bool,
}

impl Documents {
    /// The seat for a document, which is taken when `peer` first names it.
    pub(super) fn seat(
        &mut self,
        id: &str,
        peer: &Arc<str>,
        cx: &mut Context,
    ) -> Result<Seat, Refusal> {
        if let Some(&seat) = self.seats.get(id) {
            return Ok(seat);
        }
        if !crate::id::is_valid(id) {
            return Err(Refusal::invalid(format_args!("documentId {id:?} is not base58check")));
        }
        let mut join = Join::new(RoomName::new(id)?);
        join.identity = Some(peer.clone());
        join.document = Some(DocumentKind::Automerge);
        join.presence = Some(PresenceKind::Heads);
        join.events = Some(EventKind::Cbor);

        let (seat, id) = (Seat(self.seats_taken), Arc::<str>::from(id));
        self.seats_taken += 1;
        self.seats.insert(id.clone(), seat);
        self.by_seat.insert(seat, Document { id, heads: Vec::new(), is_barred: false });
        cx.command(Command::Join(seat, join));
        if !self.subscriptions.is_empty() {
            cx.act(seat, Action::Watch(self.subscriptions.clone()));
        }
        Ok(seat)
    }

    pub(super) fn id(&self, seat: Seat) -> Option<&str> {
        self.by_seat.get(&seat).map(|document| &*document.id)
    }

    /// Drops a seat that was refused. Naming the document again asks for a new one.
    pub(super) fn forget(&mut self, seat: Seat) {
        if let Some(document) = self.by_seat.remove(&seat) {
            self.seats.remove(&document.id);
        }
    }

    /// Keeps a seat that was taken away, so that this connection asks for no other.
    pub(super) fn bar(&mut self, seat: Seat) {
        self.by_seat.entry(seat).and_modify(|document| document.is_barred = true);
    }

    pub(super) fn is_barred(&self, id: &str) -> bool {
        self.seats.get(id).is_some_and(|seat| self.by_seat[seat].is_barred)
    }

    /// Notes the peer's heads, and says whether they are news.
    pub(super) fn note_heads(&mut self, seat: Seat, heads: &[u8]) -> bool {
        let changed = self.by_seat.get_mut(&seat).filter(|document| document.heads != heads);
        changed.map(|document| heads.clone_into(&mut document.heads)).is_some()
    }

    pub(super) fn subscribe(
        &mut self,
        add: Vec<String>,
        mut remove: Vec<String>,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        remove.sort_unstable();
        let mut storages = self.subscriptions.to_vec();
        storages.extend(add.into_iter().map(Arc::from));
        storages.retain(|id| remove.binary_search_by(|other| other.as_str().cmp(id)).is_err());
        storages.sort_unstable();
        storages.dedup();
        if storages.len() > MAX_SUBSCRIPTIONS {
            let detail = format!("a peer may subscribe to {MAX_SUBSCRIPTIONS} storage ids");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        if *storages != *self.subscriptions {
            self.subscriptions = storages.into();
            for &seat in self.by_seat.keys() {
                cx.act(seat, Action::Watch(self.subscriptions.clone()));
            }
        }
        Ok(())
    }
}
