//! Turns the server's `Ack`s into one answer for each action, in the order of the actions.

use std::collections::VecDeque;

use syncmux_bus::{ClientContext, Notice, ReceiptId, Refusal, Seat};

use crate::codec::BatchId;

/// A server that acknowledges nothing must not cost memory without end. This is many seconds of
/// the busiest room.
pub(super) const MAX_UPLOADS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Uploads(VecDeque<Upload>);

struct Upload {
    /// Its batches that have had no `Ack`.
    batches: Vec<BatchId>,
    bytes: usize,
    receipt: Option<ReceiptId>,
    refusal: Option<Refusal>,
}

impl Uploads {
    pub(super) fn is_full(&self) -> bool {
        self.0.len() >= MAX_UPLOADS
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.iter().map(|upload| upload.bytes).sum()
    }

    pub(super) fn push(&mut self, batches: Vec<BatchId>, bytes: usize, receipt: Option<ReceiptId>) {
        self.0.push_back(Upload { batches, bytes, receipt, refusal: None });
    }

    /// Notes the outcome of a batch, and says whether it was awaited.
    pub(super) fn settle(&mut self, batch: BatchId, refusal: Option<&Refusal>) -> bool {
        let Some(upload) = self.0.iter_mut().find(|upload| upload.batches.contains(&batch)) else {
            return false;
        };
        upload.batches.retain(|&other| other != batch && refusal.is_none());
        upload.refusal = refusal.cloned();
        true
    }

    /// Stops waiting, and rejects what has a receipt to answer.
    pub(super) fn abandon(&mut self, why: &Refusal) {
        for upload in self.0.iter_mut().filter(|upload| !upload.batches.is_empty()) {
            upload.batches.clear();
            upload.refusal = upload.receipt.map(|_| why.clone());
        }
    }

    /// Answers the actions that are settled and have none before them that is not.
    pub(super) fn report(&mut self, seat: Seat, cx: &mut ClientContext) {
        let settled = self.0.iter().take_while(|upload| upload.batches.is_empty()).count();
        for Upload { receipt, refusal, .. } in self.0.drain(..settled) {
            match (receipt, refusal) {
                (_, Some(why)) => cx.notify(seat, Notice::Rejected(receipt, why)),
                (Some(receipt), None) => cx.notify(seat, Notice::Receipt(receipt)),
                (None, None) => {}
            }
        }
    }
}
