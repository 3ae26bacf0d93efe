//! Who wants to hear of changes to which resources.

use std::{collections::HashMap, sync::Arc};

use syncmux_bus::{Agent, Change, Event, RequestId, RoomName, Shared, Term, Transition};

use super::{Index, Unfetched};
use crate::connection::{Delivery, Outbox};

#[derive(Default)]
pub(super) struct Followers(HashMap<RoomName, Vec<Follower>>);

pub(super) struct Follower {
    pub(super) outbox: Arc<Outbox>,
    pub(super) id: RequestId,
    pub(super) agent: Option<Agent>,
    pub(super) term: Option<Term>,
}

/// What has happened to one resource.
pub(super) struct News {
    pub(super) change: Change,
    pub(super) is_new: bool,
    pub(super) is_gone: bool,
}

impl Followers {
    pub(super) fn add(&mut self, name: RoomName, follower: Follower) {
        self.0.entry(name).or_default().push(follower);
    }

    pub(super) fn remove(&mut self, name: &RoomName, outbox: &Arc<Outbox>, id: RequestId) {
        let Some(list) = self.0.get_mut(name) else { return };
        list.retain(|follower| !(follower.id == id && Arc::ptr_eq(&follower.outbox, outbox)));
        if list.is_empty() {
            self.0.remove(name);
        }
    }

    /// The followers that have the resource in view, in order of address.
    pub(super) fn viewing(&self, index: &Index, name: &RoomName) -> Vec<&Follower> {
        let Some(node @ (_, record)) = index.node(name) else { return Vec::new() };
        let drive = Some(index.drive(node)).filter(|drive| *drive != name);
        let candidates =
            [name].into_iter().chain(drive).filter_map(|scope| self.0.get(scope)).flatten();
        let mut viewing: Vec<_> = candidates
            .filter(|follower| {
                follower.term.is_none_or(|term| record.description.terms.contains(&term))
            })
            .filter(|follower| index.permission(node, follower.agent).is_ok())
            .collect();
        viewing.sort_unstable_by_key(address);
        viewing
    }
}

impl News {
    /// Tells each follower that had the resource in view `before` or has it `after`.
    pub(super) fn tell(
        self,
        before: &[&Follower],
        after: &[&Follower],
        mut unfetched: Option<&mut Unfetched>,
    ) {
        let is_in =
            |list: &[&Follower], one| list.binary_search_by_key(&address(one), address).is_ok();
        let has_updates = !self.change.updates.is_empty() || unfetched.is_some();
        let staying_or_entering =
            after.iter().filter_map(|follower| match is_in(before, follower) {
                true => has_updates.then_some((follower, Transition::Changed)),
                false if self.is_new => Some((follower, Transition::Created)),
                false => Some((follower, Transition::Entered)),
            });
        let parting = if self.is_gone { Transition::Destroyed } else { Transition::Left };
        let leaving = before.iter().filter(|follower| !is_in(after, follower));

        // A follower that has lost the right to read must not be handed the update that took it.
        let mut bare = self.change.clone();
        bare.updates.clear();
        let (bare, whole) = (Shared::new(bare), Shared::new(self.change));
        for (follower, transition) in staying_or_entering {
            if let Some(later) = &mut unfetched {
                later.followers.push((
                    Arc::clone(&follower.outbox),
                    follower.id,
                    follower.agent,
                    transition,
                ));
                continue;
            }
            follower
                .outbox
                .send(Event::Change(follower.id, transition, whole.clone()), Delivery::Push);
        }
        for follower in leaving {
            follower.outbox.send(Event::Change(follower.id, parting, bare.clone()), Delivery::Push);
        }
    }
}

fn address(follower: &&Follower) -> usize {
    std::ptr::from_ref(*follower).addr()
}
