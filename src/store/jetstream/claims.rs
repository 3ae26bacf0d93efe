//! Which node hosts a room. A claim only says whose turn it is; the fence in the log enforces it.

use std::collections::HashMap;

use parking_lot::Mutex;
use syncmux_bus::RoomName;
use tokio::{sync::mpsc, time::Instant};

use super::{
    JetStream,
    api::PATIENCE,
    failing,
    message::{Body, Kind, Record},
    random,
};
use crate::store::StoreError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub(crate) node: u64,
    pub(crate) sequence: u64,
}

/// Those of this process.
pub(super) struct Claims {
    held: Mutex<HashMap<RoomName, (Claim, Standing)>>,
    /// At most one for each claim.
    report: mpsc::UnboundedSender<(RoomName, Claim)>,
    reported: tokio::sync::Mutex<mpsc::UnboundedReceiver<(RoomName, Claim)>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Good,
    Fenced,
    /// A write may have landed, or may yet. Only a takeover settles that.
    InDoubt,
}

impl Claims {
    pub(super) fn new() -> Self {
        let (report, reported) = mpsc::unbounded_channel();
        Self { held: Mutex::default(), report, reported: reported.into() }
    }

    pub(super) fn of(&self, room: &RoomName) -> Option<Claim> {
        self.held.lock().get(room).map(|held| held.0)
    }

    pub(super) fn lose(&self, room: &RoomName, claim: Option<Claim>, standing: Standing) {
        let mut all = self.held.lock();
        let Some(held) = all.get_mut(room).filter(|held| Some(held.0) == claim) else { return };
        if held.1 == Standing::Good {
            self.report.send((room.clone(), held.0)).expect("the receiver is beside it");
        }
        held.1 = held.1.max(standing);
    }

    fn standing(&self, room: &RoomName, claim: Claim) -> Option<Standing> {
        self.held.lock().get(room).filter(|held| held.0 == claim).map(|held| held.1)
    }
}

impl JetStream {
    pub(crate) async fn owner(&self, room: &RoomName) -> Result<Option<Claim>, StoreError> {
        let Some(found) = self.api.last(&self.layout.claim(room)).await? else { return Ok(None) };
        let node = found
            .payload
            .first_chunk::<8>()
            .ok_or(StoreError::Damaged("its claim is cut short"))?;
        Ok(Some(Claim { node: u64::from_be_bytes(*node), sequence: found.sequence }))
    }

    /// `None` if the room's claim is no longer `replacing`. After an error the claim may stand.
    pub(crate) async fn claim(
        &self,
        room: &RoomName,
        node: u64,
        replacing: Option<Claim>,
    ) -> Result<Option<Claim>, StoreError> {
        let payload = [node.to_be_bytes(), random().to_be_bytes()].concat();
        let expected = replacing.map_or(0, |claim| claim.sequence);
        let swapped = self.api.swap(&self.layout.claim(room), expected, payload.into()).await?;
        let Some(sequence) = swapped else { return Ok(None) };
        let claim = Claim { node, sequence };
        if replacing.is_some() && !Box::pin(self.take_over(room, claim)).await? {
            return Ok(None);
        }
        self.claims.held.lock().insert(room.clone(), (claim, Standing::Good));
        Ok(Some(claim))
    }

    /// Fails, and leaves the claim for the next host to take over, if a write is in doubt.
    pub(crate) async fn release(&self, room: &RoomName, claim: Claim) -> Result<(), StoreError> {
        let standing = self.claims.standing(room, claim);
        if standing.is_some() {
            self.claims.held.lock().remove(room);
        }
        if standing == Some(Standing::InDoubt) {
            return Err(failing("a write to the room is in doubt"));
        }
        self.health.check()?;
        self.api.remove(&self.layout.claim(room), claim.sequence).await
    }

    /// The next room that this process has claimed and can write to no more.
    pub(crate) async fn next_fenced(&self) -> RoomName {
        let mut reported = self.claims.reported.lock().await;
        loop {
            let (room, claim) = reported.recv().await.expect("the sender is beside it");
            if self.claims.of(&room) == Some(claim) {
                return room;
            }
        }
    }

    /// If this succeeds, any later host's fence comes after all that has been read of the log.
    pub(super) async fn confirm(
        &self,
        room: &RoomName,
        claim: Option<Claim>,
    ) -> Result<(), StoreError> {
        let Some(held) = claim else { return Ok(()) };
        let is_good = self.claims.standing(room, held) == Some(Standing::Good);
        if is_good && self.owner(room).await? == claim {
            return Ok(());
        }
        Err(self.fenced(room, claim))
    }

    pub(super) fn fenced(&self, room: &RoomName, claim: Option<Claim>) -> StoreError {
        self.claims.lose(room, claim, Standing::Fenced);
        failing("this node no longer hosts the room")
    }

    /// Shuts the old host out and finishes its last append. False if `claim` has been replaced.
    async fn take_over(&self, room: &RoomName, claim: Claim) -> Result<bool, StoreError> {
        let (log, deadline) = (self.layout.log(room), Instant::now() + PATIENCE);
        while Instant::now() < deadline {
            let previous = self.api.last_sequence(&log).await?;
            if self.owner(room).await? != Some(claim) {
                return Ok(false);
            }
            let fence = Record { kind: Kind::Fence, previous, body: Body::EMPTY };
            if self.api.swap(&log, previous, fence.encode()).await?.is_some() {
                return match self.repair(room, previous).await {
                    // Loading tells of that, and the room must still be open to deletion.
                    Ok(()) | Err(StoreError::Damaged(_)) => Ok(true),
                    Err(error) => Err(error),
                };
            }
        }
        Err(failing("the room's old host goes on writing"))
    }
}
