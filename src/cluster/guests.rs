//! The rooms that this node hosts, and the seats that other nodes have in them.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use syncmux_bus::{Action, Event, RoomName};

use super::{
    NodeId,
    item::{Answer, Item, SeatId, VisitId},
    line::Line,
};
use crate::{
    config::Limits,
    connection::{Forwarded, Outbox},
    room::{Address, Ending, Introduction, Letter, Mailbox, Order, Request},
};

#[derive(Default)]
pub(super) struct Guests {
    rooms: HashMap<RoomName, Arc<Mailbox>>,
    visits: HashMap<(NodeId, VisitId), Visit>,
}

struct Visit {
    mailbox: Arc<Mailbox>,
    line: Arc<Line>,
    seats: HashMap<SeatId, Address>,
    /// Those of them that go on at another host.
    members: HashSet<SeatId>,
}

/// Visits that take no more letters, and have yet to hear why.
#[derive(Default)]
pub(super) struct Parted {
    visits: Vec<(VisitId, Arc<Line>)>,
    with_members: Vec<NodeId>,
}

impl Guests {
    pub(super) fn hosts(&self, room: &RoomName) -> bool {
        self.rooms.contains_key(room)
    }

    pub(super) fn room_count(&self) -> usize {
        self.rooms.len()
    }

    pub(super) fn open(&mut self, room: RoomName, mailbox: Arc<Mailbox>) {
        self.rooms.insert(room, mailbox);
    }

    /// Their seats stay in the room, which is about to end.
    pub(super) fn part(&mut self, room: &RoomName, mailbox: &Arc<Mailbox>) -> Parted {
        if self.rooms.get(room).is_some_and(|known| Arc::ptr_eq(known, mailbox)) {
            self.rooms.remove(room);
        }
        let mut parted = Parted::default();
        if mailbox.visits() == 0 {
            return parted;
        }
        for ((node, id), visit) in self.visits.extract_if(|_, it| Arc::ptr_eq(&it.mailbox, mailbox))
        {
            mailbox.end_visit();
            parted.visits.push((id, visit.line));
            parted.with_members.extend((!visit.members.is_empty()).then_some(node));
        }
        parted
    }

    pub(super) fn depose(&self, room: &RoomName) {
        self.rooms.get(room).inspect(|mailbox| mailbox.order(Order::Abdicate));
    }

    pub(super) fn depose_all(&self) {
        self.rooms.values().for_each(|mailbox| mailbox.order(Order::Abdicate));
    }

    pub(super) fn lose(&mut self, node: NodeId) {
        self.visits.extract_if(|&(from, _), _| from == node).for_each(|(_, visit)| visit.end());
    }

    pub(super) fn receive(&mut self, from: NodeId, item: Item, line: &Arc<Line>, limits: &Limits) {
        match item {
            Item::Open { visit, room, has_members } => {
                let mailbox =
                    self.rooms.get(&room).filter(|mailbox| mailbox.begin_visit(has_members));
                line.send(Item::Answer(
                    visit,
                    if mailbox.is_some() { Answer::Opened } else { Answer::Moved(Vec::new()) },
                ));
                if let Some(mailbox) = mailbox.cloned() {
                    self.visits.insert(
                        (from, visit),
                        Visit {
                            mailbox,
                            line: Arc::clone(line),
                            seats: HashMap::new(),
                            members: HashSet::new(),
                        },
                    );
                }
            }
            Item::Letter { visit: id, seat, number, from: who, request, .. } => {
                let Some(visit) = self.visits.get_mut(&(from, id)) else { return };
                let new = who.map(|who| address(*who, (from, id, seat), line, limits));
                let Some(from) = new.or_else(|| visit.seats.get(&seat).cloned()) else { return };
                if request.takes_seat() {
                    visit.seats.insert(seat, from.clone());
                    visit.members.extend((!matches!(request, Request::Errand(..))).then_some(seat));
                } else if matches!(request, Request::Lost | Request::Act(Action::Leave)) {
                    visit.seats.remove(&seat);
                    visit.members.remove(&seat);
                }
                let line = Arc::clone(line);
                let credit = from.credit(move || line.send(Item::Answer(id, Answer::Done(number))));
                visit.mailbox.post(Letter { from, request, credit });
            }
            Item::Close(visit) => {
                self.visits.remove(&(from, visit)).into_iter().for_each(Visit::end)
            }
            Item::Answer(..) => {}
        }
    }
}

impl Visit {
    fn end(self) {
        for from in self.seats.into_values() {
            let credit = from.credit(|| {});
            self.mailbox.post(Letter { from, request: Request::Lost, credit });
        }
        self.mailbox.end_visit();
    }
}

impl Parted {
    pub(super) fn tell(&mut self, ending: Ending) {
        for (visit, line) in self.visits.drain(..) {
            let answer = match ending {
                Ending::Deposed => Answer::Cut,
                Ending::Moved | Ending::Retired => Answer::Moved(self.with_members.clone()),
            };
            line.send(Item::Answer(visit, answer));
        }
    }
}

fn address(
    who: Introduction,
    (node, visit, seat): (NodeId, VisitId, SeatId),
    line: &Arc<Line>,
    limits: &Limits,
) -> Address {
    let line = Arc::clone(line);
    let send = move |forwarded| {
        let answer = match forwarded {
            Forwarded::Event(Event::Notice(_, notice), delivery) => {
                Answer::Notice(vec![seat], notice, delivery)
            }
            Forwarded::Event(..) => return,
            Forwarded::Close(close) => Answer::Hang(seat, close),
        };
        line.send(Item::Answer(visit, answer));
    };
    who.into_address(node, Outbox::forwarding(limits, Box::new(send)))
}
