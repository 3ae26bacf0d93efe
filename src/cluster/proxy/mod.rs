//! This node's seats in a room that another hosts. It keeps each letter until the host is done
//! with it, so that the seats can carry on with the next host. It does no I/O.

mod seat;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};

use syncmux_bus::{Action, Cause, Notice, ReceiptId, Refusal};

use super::item::{Answer, Item, SeatId, VisitId};
use crate::{
    connection::Delivery,
    room::{Letter, RECEIPT, Request},
};
use seat::Seated;

#[derive(Default)]
pub(super) struct Proxy {
    /// The oldest first, so that of two with one id the newer wins at the next host too.
    seats: BTreeMap<SeatId, Seated>,
    /// By their numbers. Each holds its sender's credit, which bounds them.
    pending: BTreeMap<u64, Pending>,
    /// The letters that are owed more than `Done`: a receipt, or for an errand any answer.
    owed: HashMap<(SeatId, Option<ReceiptId>), Vec<u64>>,
    numbered: u64,
    /// The letters up to here have gone to the present host.
    sent: u64,
}

struct Pending {
    letter: Letter,
    is_done: bool,
    is_owed: bool,
}

impl Proxy {
    pub(super) fn is_empty(&self) -> bool {
        self.seats.is_empty() && self.pending.is_empty()
    }

    pub(super) fn seat_count(&self) -> usize {
        self.seats.values().filter(|seat| seat.is_client()).count()
    }

    pub(super) fn admit(&mut self, letters: Vec<Letter>) {
        letters.into_iter().for_each(|letter| self.enter(letter));
    }

    /// The letters that the present host has yet to get.
    pub(super) fn unsent(&mut self, visit: VisitId) -> impl Iterator<Item = Item> {
        let first = std::mem::replace(&mut self.sent, self.numbered) + 1;
        let seats = &self.seats;
        self.pending.range(first..).map(move |(&number, Pending { letter, .. })| {
            let Letter { from, request, credit } = letter;
            let is_first = request.takes_seat() || !seats.contains_key(&from.id());
            let who = is_first.then(|| Box::new(from.introduction()));
            Item::Letter {
                visit,
                seat: from.id(),
                number,
                from: who,
                request: request.clone(),
                bytes: credit.bytes(),
            }
        })
    }

    pub(super) fn hear(&mut self, answer: Answer) {
        match answer {
            Answer::Done(number) => self.settle(number, |pending| pending.is_done = true),
            Answer::Notice(seats, notice, delivery) => {
                seats.into_iter().for_each(|seat| self.pass_on(seat, notice.clone(), delivery));
            }
            Answer::Hang(seat, close) => {
                let waiting = self
                    .pending
                    .values()
                    .map(|it| &it.letter.from)
                    .filter(|from| from.id() == seat);
                self.seats
                    .get(&seat)
                    .map(Seated::address)
                    .into_iter()
                    .chain(waiting)
                    .for_each(|to| to.hang_up(close.clone()));
                self.forget_debts(seat);
            }
            Answer::Opened | Answer::Moved(_) | Answer::Cut => {}
        }
    }

    /// Gets ready for another host. If the last `has_failed`, what it was sent may have been done.
    pub(super) fn lose_host(&mut self, has_failed: bool) {
        let why = Refusal::new(Cause::Unavailable, "the room has moved to another node");
        let (seats, mut pending) =
            (std::mem::take(&mut self.seats), std::mem::take(&mut self.pending));
        pending.retain(|_, it| it.is_owed || seats.contains_key(&it.letter.from.id()));
        let sent = std::mem::replace(&mut self.sent, self.numbered);
        self.owed.clear();
        let mut again = Vec::new();
        let asking: HashSet<_> = (pending.values())
            .filter(|it| matches!(it.letter.request, Request::Act(Action::Sync(_))))
            .map(|it| it.letter.from.id())
            .collect();
        for (id, seat) in seats {
            let question = seat.ask_again().filter(|_| !asking.contains(&id));
            again.extend(seat.carry_on(&why).into_iter().chain(question));
        }
        for (number, Pending { letter, is_done, is_owed }) in pending {
            match letter.request {
                // It has had its answer.
                _ if !is_owed && (is_done || letter.request.receipt().is_some()) => {}
                // The seat itself has seen to these.
                Request::Join(_) | Request::Resume(_) => {}
                Request::Errand(..) if letter.request.takes_seat() => {}
                Request::Errand(..) | Request::Routed(_) if has_failed && number <= sent => {
                    letter.from.reject(Some(RECEIPT), why.clone());
                }
                _ => again.push(letter),
            }
        }
        self.admit(again);
    }

    /// For a room on this node, whose members the seats become.
    pub(super) fn hand_over(&mut self) -> Vec<Letter> {
        std::mem::take(self).pending.into_values().map(|pending| pending.letter).collect()
    }

    pub(super) fn give_up(&mut self, why: &Refusal) {
        let Self { seats, pending, .. } = std::mem::take(self);
        seats.into_values().for_each(|seat| seat.turn_out(why));
        for Letter { from, request, .. } in pending.into_values().map(|pending| pending.letter) {
            match request {
                Request::Errand(..) | Request::Routed(_) => from.reject(Some(RECEIPT), why.clone()),
                request => {
                    request.receipt().into_iter().for_each(|id| from.reject(Some(id), why.clone()))
                }
            }
        }
    }

    fn enter(&mut self, letter: Letter) {
        let (id, request) = (letter.from.id(), &letter.request);
        if request.takes_seat() {
            self.seats.insert(id, Seated::new(&letter));
        }
        let is_seatless = !self.seats.contains_key(&id);
        match self.seats.get_mut(&id) {
            Some(seat) if !seat.is_leaving() => seat.note(request),
            None if request.needs_no_seat() => {}
            _ => return letter.from.turn_away(request.receipt()),
        }
        self.numbered += 1;
        let is_owed = is_seatless || request.receipt().is_some();
        if is_owed {
            self.owed.entry((id, request.receipt())).or_default().push(self.numbered);
        }
        self.pending.insert(self.numbered, Pending { letter, is_done: false, is_owed });
    }

    fn pass_on(&mut self, id: SeatId, notice: Notice, delivery: Delivery) {
        let receipt = match notice {
            Notice::Receipt(receipt) => Some(receipt),
            Notice::Rejected(receipt, _) => receipt,
            _ => None,
        };
        let answered = self.take_debt(id, receipt).or_else(|| self.take_debt(id, None));
        if let Some(seat) = self.seats.get_mut(&id) {
            let has_ended = matches!(notice, Notice::Refused(_) | Notice::Evicted(_));
            seat.pass_on(notice, delivery);
            if has_ended {
                self.leave(id);
            }
        } else if let Some(pending) = answered.and_then(|number| self.pending.get(&number)) {
            pending.letter.from.send(notice, delivery);
        }
        answered.inspect(|&number| self.settle(number, |pending| pending.is_owed = false));
    }

    /// The host keeps an address for each seat until it is told that the seat is gone.
    fn leave(&mut self, id: SeatId) {
        if let Some(from) =
            self.seats.get(&id).filter(|seat| !seat.is_leaving()).map(|seat| seat.address().clone())
        {
            let credit = from.credit(|| {});
            self.enter(Letter { from, request: Request::Lost, credit });
        }
    }

    fn take_debt(&mut self, id: SeatId, receipt: Option<ReceiptId>) -> Option<u64> {
        let numbers = self.owed.get_mut(&(id, receipt))?;
        let number = numbers.remove(0);
        if numbers.is_empty() {
            self.owed.remove(&(id, receipt));
        }
        Some(number)
    }

    fn forget_debts(&mut self, id: SeatId) {
        let owed: Vec<_> = self
            .owed
            .extract_if(|(seat, _), _| *seat == id)
            .flat_map(|(_, numbers)| numbers)
            .collect();
        owed.into_iter().for_each(|number| self.settle(number, |pending| pending.is_owed = false));
    }

    fn settle(&mut self, number: u64, change: impl FnOnce(&mut Pending)) {
        let Some(pending) = self.pending.get_mut(&number) else { return };
        change(pending);
        if pending.is_done
            && !pending.is_owed
            && let Some(Pending { letter, .. }) = self.pending.remove(&number)
            && matches!(letter.request, Request::Lost | Request::Act(Action::Leave))
        {
            self.seats.remove(&letter.from.id());
        }
    }
}
