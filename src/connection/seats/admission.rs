//! Gives and takes seats as the answers about their rights come in.

use std::task;

use syncmux_bus::{Cause, Close, Notice, Refusal, Seat};
use tokio::time::sleep;

use super::{Answer, Decision, Held, Seats, Waiting};
use crate::room::{Letter, Request};

impl Seats {
    /// Acts on the answers that have come. It must follow any call that runs commands.
    pub(in crate::connection) fn poll(&mut self, task: &mut task::Context<'_>) {
        while let Some(answer) = self.inquiries.poll(task) {
            match answer {
                Answer::Decided(seat, decision) => {
                    if let Some(waiting) = self.waiting.remove(&seat) {
                        self.settle(seat, waiting, decision);
                    }
                }
                Answer::Lapsed(seat, why) => self.evict(seat, why),
                Answer::ProofIsDue if self.held.is_empty() => self.ask_for_proof(),
                // On a code of refusal, a Loro client whose app is slow to join would never return.
                Answer::Proved(false) if self.held.is_empty() => self
                    .outbox
                    .close(Close::new(Close::GOING_AWAY, "no valid token within limits.auth_time")),
                Answer::ProofIsDue | Answer::Proved(_) => self.start_probation(),
            }
        }
    }

    pub(super) fn settle(&mut self, seat: Seat, waiting: Waiting, mut decision: Decision) {
        let Waiting { room, join, pass, actions, .. } = waiting;
        if self.gateway.router.aliases.resolve(self.protocol, &join.room) != room {
            decision = Err(Refusal::new(Cause::Unavailable, "the name has become an alias"));
        }
        match decision {
            Ok(grant) => {
                let from = self.address(seat).with_grant(grant.clone());
                let lapse = grant.map(|grant| {
                    tracing::debug!(?room, subject = ?from.subject(), "admitted a token");
                    self.proof = pass.clone();
                    let room = room.clone();
                    self.inquiries.ask(async move {
                        Answer::Lapsed(seat, pass.lapse(&room, Some(grant)).await)
                    })
                });
                let credit = self.account.charge_bytes(0);
                let letter = Letter { from: from.clone(), request: Request::Join(join), credit };
                let mailbox = self.gateway.router.deliver(room, letter);
                self.held.insert(seat, Held { from, mailbox, _lapse: lapse });
            }
            Err(why) => {
                tracing::debug!(?room, cause = ?why.detail, "refused a join");
                self.address(seat).reply(Notice::Refused(why));
            }
        }
        for (action, credit) in actions {
            self.post(seat, action, credit);
        }
    }

    pub(super) fn start_probation(&mut self) {
        let time = sleep(self.gateway.config.limits.auth_time);
        self.probation = Some(self.inquiries.ask(async {
            time.await;
            Answer::ProofIsDue
        }));
    }

    fn ask_for_proof(&mut self) {
        let (pass, proof) = (self.pass.clone(), self.proof.clone());
        let proved = async move { Answer::Proved(proof.is_proof().await || pass.is_proof().await) };
        self.probation = Some(self.inquiries.ask(proved));
    }

    /// The cause is always a passing one. Every client then joins once more, with a newer token if
    /// its app has one, and otherwise gets a refusal in the form that its app is told of.
    fn evict(&mut self, seat: Seat, why: Refusal) {
        let Some(held) = self.held.remove(&seat) else { return };
        tracing::debug!(subject = ?held.from.subject(), cause = ?why.detail, "a right has lapsed");
        held.from.reply(Notice::Evicted(Refusal::new(Cause::Unavailable, why)));
        self.lose(held);
    }
}
