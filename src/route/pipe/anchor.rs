//! In a cluster, a route runs once: on the host of the room that it is from. On any other node its
//! pipe only passes the rooms' wishes there.

use std::sync::Arc;

use syncmux_bus::{Join, Notice, Refusal, Seat};

use super::{Backlog, Ports, Report, Side, Wishes, Work, task::start, terms::Setting};
use crate::room::{Routed, Wish};

pub(super) struct Anchor {
    /// On no lane. It keeps the room at its host, and is lost if the room moves all the same.
    seat: Seat,
    setting: Setting,
    role: Role,
}

enum Role {
    Unknown,
    Home(Box<dyn Work>),
    Away { asked: Option<(u64, Backlog)>, done: (u64, Backlog) },
    Adrift(Refusal),
}

impl Anchor {
    pub(super) fn new(setting: Setting, ports: &mut Ports) -> Self {
        let seat = ports.join(Join::new(ports.room(Side::Near)), ports.relay());
        Self { seat, setting, role: Role::Unknown }
    }
}

impl Work for Anchor {
    fn advance(&mut self, wishes: &Wishes, ports: &mut Ports) -> Report {
        match &mut self.role {
            Role::Unknown => Report::default(),
            Role::Home(work) => work.advance(wishes, ports),
            Role::Away { asked, done } => {
                if asked.is_none() && *done != (wishes.asked, wishes.written) {
                    *asked = Some((wishes.asked, wishes.written));
                    let (rule, channels) = (ports.edge().rule.id, wishes.channels.clone());
                    ports.post(
                        self.seat,
                        Routed::Wish(Wish { rule, channels, has_edits: done.1 != wishes.written }),
                    );
                }
                Report { served: done.0, confirmed: done.1, is_away: true, ..Report::default() }
            }
            Role::Adrift(why) => {
                Report { fault: Some(why.clone()), needs_retry: true, ..Report::default() }
            }
        }
    }

    fn hear(&mut self, seat: Seat, notice: Notice, ports: &mut Ports) {
        match (&mut self.role, notice) {
            (Role::Home(work), notice) if seat != self.seat => work.hear(seat, notice, ports),
            _ if seat != self.seat => {}
            (Role::Unknown, Notice::Joined(_)) => {
                let is_home =
                    ports.router.cluster.as_ref().is_some_and(|it| it.hosts(&ports.edge().from));
                self.role = match is_home {
                    true => Role::Home(start(&Arc::clone(&ports.pipe), &self.setting, ports)),
                    false => Role::Away { asked: None, done: Default::default() },
                };
            }
            (Role::Away { asked, done }, Notice::Receipt(_)) => {
                *done = asked.take().unwrap_or(*done)
            }
            (_, Notice::Refused(why) | Notice::Evicted(why) | Notice::Rejected(_, why)) => {
                ports.leave_all();
                self.role = Role::Adrift(why);
            }
            _ => {}
        }
    }

    fn retry(&mut self, ports: &mut Ports) {
        match &mut self.role {
            Role::Home(work) => work.retry(ports),
            Role::Adrift(_) => *self = Self::new(self.setting.clone(), ports),
            Role::Unknown | Role::Away { .. } => {}
        }
    }
}
