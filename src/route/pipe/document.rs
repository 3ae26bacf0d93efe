//! Carries one document: each end gets what it lacks, and then every update.

use bytes::Bytes;
use syncmux_bus::{Action, Cause, DocumentKind, Notice, ReceiptId, Refusal};

use super::{Ports, Side, dialogue::Dialogue, strand::Ends};
use crate::room::Routed;

pub(super) struct Document {
    /// An upstream with a sync dialogue talks to the near replica itself.
    dialogue: Option<Dialogue>,
    /// The near document's, as last heard.
    version: Option<Bytes>,
    has_far_seat: bool,
    /// The far end has sent all that it had when it was joined.
    has_backfill: bool,
    step: Step,
    steps_taken: u64,
}

/// A round: what the near room has is sent on, the far end confirms it, and the near room stores
/// what came back.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    None,
    AwaitingBackfill,
    Draining,
    Confirming,
    Storing,
    Done,
}

impl Document {
    pub(super) fn new(kind: DocumentKind, is_remote: bool) -> Self {
        Self {
            dialogue: (is_remote && kind == DocumentKind::Automerge).then(Dialogue::default),
            version: None,
            has_far_seat: false,
            has_backfill: false,
            step: Step::None,
            steps_taken: 0,
        }
    }

    pub(super) fn knows_version(&self) -> bool {
        self.version.is_some()
    }

    pub(super) fn is_confirming(&self) -> bool {
        !matches!(self.step, Step::None | Step::Done)
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.step == Step::Done
    }

    pub(super) fn connect(&mut self, ends: &Ends, ports: &mut Ports) {
        // Some protocols cannot join without asking, even if the answer is of no use.
        let must_ask = ends.takes(Side::Near) || ends.protocol.is_some();
        self.has_backfill = !must_ask || self.dialogue.is_some();
        if let Some(far) = ends.seat(Side::Far).filter(|_| must_ask) {
            ports.act(far, Action::Sync(self.version.clone().unwrap_or_default()));
        }
    }

    pub(super) fn close(&mut self) {
        (self.version, self.has_far_seat, self.step) = (None, false, Step::None);
        self.dialogue.iter_mut().for_each(|dialogue| *dialogue = Dialogue::default());
    }

    pub(super) fn start_round(&mut self, ends: &Ends, ports: &mut Ports) {
        self.take_step(
            if self.has_backfill { Step::Draining } else { Step::AwaitingBackfill },
            ends,
            ports,
        );
    }

    pub(super) fn hear(
        &mut self,
        side: Side,
        notice: Notice,
        ends: &Ends,
        ports: &mut Ports,
    ) -> Result<(), Refusal> {
        let is_near = side == Side::Near;
        match notice {
            Notice::Joined(joined) if is_near => self.version = Some(joined.version),
            Notice::Joined(joined) => {
                self.has_far_seat = true;
                match (ends.seat(Side::Near), &self.dialogue) {
                    (Some(near), Some(_)) => ports.post(near, Routed::Converse),
                    (Some(near), None) => ports.act(near, Action::Sync(joined.version)),
                    (None, _) => {}
                }
            }
            // The sync that follows the far seat covers it.
            Notice::Update(_) if is_near && (!self.has_far_seat || self.dialogue.is_some()) => {}
            Notice::Update(update) => {
                ends.send(side.other(), Action::Update(vec![(*update).clone()], None), ports)
            }
            Notice::Synced(synced) => {
                if !synced.updates.is_empty() {
                    ends.send(side.other(), Action::Update(synced.updates, None), ports);
                }
                if is_near {
                    self.version = Some(synced.version);
                } else {
                    self.has_backfill = true;
                }
            }
            Notice::Rejected(_, Refusal { cause: Cause::UnknownVersion(_), .. }) => {
                ends.seat(side).inspect(|&seat| ports.act(seat, Action::Sync(Bytes::new())));
            }
            Notice::Rejected(_, why) => return Err(why),
            Notice::Receipt(ReceiptId(step)) if step == self.steps_taken => match self.step {
                Step::Draining => self.take_step(Step::Confirming, ends, ports),
                Step::Confirming => self.take_step(Step::Storing, ends, ports),
                Step::Storing => self.step = Step::Done,
                _ => {}
            },
            Notice::Reconcile(message) => {
                let Some(dialogue) = &mut self.dialogue else { return Ok(()) };
                ends.seat(side.other())
                    .inspect(|&seat| ports.act(seat, Action::Reconcile(message.clone())));
                dialogue.overhear(side, &message);
            }
            Notice::Missing if !is_near => {
                self.dialogue.iter_mut().try_for_each(Dialogue::note_missing)?
            }
            _ => {}
        }
        self.move_on(ends, ports)
    }

    fn move_on(&mut self, ends: &Ends, ports: &mut Ports) -> Result<(), Refusal> {
        if self.step == Step::AwaitingBackfill && self.has_backfill {
            self.take_step(Step::Draining, ends, ports);
        } else if let (Step::Confirming, Some(dialogue)) = (self.step, &mut self.dialogue)
            && dialogue.is_confirmed(ends.takes(Side::Near))?
        {
            self.take_step(Step::Storing, ends, ports);
        }
        Ok(())
    }

    fn take_step(&mut self, step: Step, ends: &Ends, ports: &mut Ports) {
        (self.step, self.steps_taken) = (step, self.steps_taken + 1);
        let version = self.version.clone().unwrap_or_default();
        let side = match (step, &mut self.dialogue) {
            (Step::Confirming, Some(dialogue)) => return dialogue.expect(version),
            (Step::Confirming, None) => Side::Far,
            (Step::Draining | Step::Storing, _) => Side::Near,
            _ => return,
        };
        ends.seat(side).inspect(|&seat| ports.confirm(seat, ReceiptId(self.steps_taken), &version));
    }
}
