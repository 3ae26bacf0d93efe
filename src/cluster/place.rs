//! A room's task on a node of a cluster: it finds the host, and is then the room or a proxy for it.

use std::{sync::Arc, time::Duration};

use syncmux_bus::{Cause, Refusal, RoomName};
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    Cluster, Life, NodeId,
    gathering::{gather, is_resumption},
    guests::Parted,
    item::{Answer, Item},
    proxy::Proxy,
};
use crate::{
    room::{self, Ending, Mailbox, Order},
    router::Router,
    store::{Claim, Store},
};

/// The first and the longest wait before asking again for a room that is between two hosts. While
/// NATS elects a leader that takes seconds, for thousands of rooms at once.
const MOVING_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// When a room moves, nodes with only errands for it wait this long, so that it goes to its members.
const HEAD_START: Duration = Duration::from_millis(100);

/// A room must have been found within this many times `cluster.failure_time`.
const SEARCH_TIMES: u32 = 6;

/// How long a proxy stays without seats, for the errands that follow one another.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// A turn costs a look at every seat, so it takes many answers.
const ANSWERS_PER_TURN: usize = 256;

struct Place {
    name: RoomName,
    mailbox: Arc<Mailbox>,
    router: Arc<Router>,
    cluster: Arc<Cluster>,
    proxy: Proxy,
    /// When the search for a host began.
    sought_since: Option<Instant>,
    /// The nodes that had members at the last host, until there is a new one.
    awaited: Vec<NodeId>,
}

enum Host {
    /// With whether it was taken from a dead node.
    Here(Claim, bool),
    There(NodeId),
}

pub(crate) async fn serve(
    name: RoomName,
    mailbox: Arc<Mailbox>,
    router: Arc<Router>,
    cluster: Arc<Cluster>,
) {
    let mut place = Place {
        name,
        mailbox,
        router,
        cluster,
        proxy: Proxy::default(),
        sought_since: None,
        awaited: Vec::new(),
    };
    loop {
        place.proxy.admit(place.mailbox.take());
        if place.proxy.is_empty() {
            if place.router.retire(&place.name) {
                return;
            }
            continue;
        }
        let life = place.cluster.life();
        match place.locate(&life).await {
            Ok(Host::Here(claim, was_taken)) => {
                match Box::pin(place.host(&life, claim, was_taken)).await {
                    Ending::Retired => return,
                    Ending::Moved => sleep(HEAD_START).await,
                    Ending::Deposed => {}
                }
            }
            Ok(Host::There(node)) => place.visit(&life, node).await,
            Err(why) => {
                place.sought_since = None;
                place.proxy.admit(place.mailbox.take());
                place.proxy.give_up(&why);
            }
        }
    }
}

impl Place {
    async fn locate(&mut self, life: &Life) -> Result<Host, Refusal> {
        let (store, patience) = (&self.cluster.store, self.cluster.config.failure_time);
        let deadline =
            *self.sought_since.get_or_insert_with(Instant::now) + patience * SEARCH_TIMES;
        let unfound =
            |why| Refusal::new(Cause::Unavailable, format_args!("the room has no host: {why}"));
        store.health()?;
        let begun = life.over.run_until_cancelled(life.begun.cancelled()).await;
        begun.ok_or_else(|| unfound("this node cannot hear the others"))?;
        while Instant::now() < deadline {
            let known = store.owner(&self.name).await?;
            if let Some(Claim { node, .. }) = known.filter(|it| it.node != life.id) {
                let mut view = life.view.lock();
                view.expect(node);
                if !view.is_dead(node) {
                    return Ok(Host::There(node));
                }
            }
            // A claim that may or may not stand would keep the room from everyone while we live.
            let claimed = store.claim(&self.name, life.id, known).await;
            if let Some(claim) = claimed.inspect_err(|_| life.over.cancel())? {
                return Ok(Host::Here(claim, known.is_some()));
            }
        }
        Err(unfound("no node has taken it"))
    }

    async fn host(&mut self, life: &Arc<Life>, claim: Claim, was_taken: bool) -> Ending {
        let (name, mailbox) = (&self.name, &self.mailbox);
        self.sought_since = None;
        // Its rights are in the catalog, which the last host may have changed just now.
        let ending = match self.cluster.catch_up(&self.router).await {
            Ok(()) => {
                mailbox.take_order();
                mailbox.put_first(self.proxy.hand_over());
                life.guests.lock().open(name.clone(), Arc::clone(mailbox));
                if life.over.is_cancelled() {
                    mailbox.order(Order::Abdicate);
                }
                self.run_room(life, was_taken).await
            }
            Err(why) => {
                self.proxy.give_up(&why);
                (Ending::Deposed, None)
            }
        };
        let (ending, parted) = ending;
        let mut parted = parted.unwrap_or_else(|| life.guests.lock().part(name, mailbox));
        if self.cluster.store.release(name, claim).await.is_err() {
            life.over.cancel();
        }
        parted.tell(ending);
        self.awaited.clear();
        ending
    }

    async fn run_room(&self, life: &Life, was_taken: bool) -> (Ending, Option<Parted>) {
        let (name, mailbox) = (&self.name, &self.mailbox);
        if was_taken || mailbox.holds(is_resumption) {
            let others: Vec<_> = self.awaited.iter().copied().filter(|&it| it != life.id).collect();
            gather(mailbox, &others).await;
        }
        let mut parted = None;
        let part = |ending| {
            let mut guests = life.guests.lock().part(name, mailbox);
            // At once, or they would hear that the letters which it drops are done.
            if ending == Ending::Deposed {
                guests.tell(ending);
            }
            parted = Some(guests);
        };
        let ending =
            room::run(name.clone(), Arc::clone(mailbox), Arc::clone(&self.router), part).await;
        (ending, parted)
    }

    /// Serves as a proxy until the room moves, its host dies, or nobody here needs it.
    async fn visit(&mut self, life: &Life, host: NodeId) {
        let Some((visit, line, mut answers)) = life.visit(host) else { return };
        line.send(Item::Open {
            visit,
            room: self.name.clone(),
            has_members: self.proxy.seat_count() > 0,
        });
        if !matches!(answers.recv().await, Some(Answer::Opened)) {
            life.end_visit(visit);
            let so_far = self.sought_since.map(|it| it.elapsed()).unwrap_or_default();
            return sleep((so_far / 4).clamp(MOVING_PAUSE, LONGEST_PAUSE)).await;
        }
        self.sought_since = None;
        self.awaited.clear();
        let mut idle_until = None;
        'visit: loop {
            self.proxy.admit(self.mailbox.take());
            self.proxy.unsent(visit).for_each(|letter| line.send(letter));
            self.mailbox.count_members(self.proxy.seat_count());
            idle_until = self
                .proxy
                .is_empty()
                .then(|| idle_until.unwrap_or_else(|| Instant::now() + IDLE_TIME));
            if idle_until.is_some_and(|end| end <= Instant::now() || self.router.is_stopping()) {
                line.send(Item::Close(visit));
                break;
            }
            let woken = async {
                match idle_until {
                    Some(end) => _ = timeout_at(end, self.mailbox.woken()).await,
                    None => self.mailbox.woken().await,
                }
            };
            let mut heard = Vec::new();
            tokio::select! {
                count = answers.recv_many(&mut heard, ANSWERS_PER_TURN) => {
                    heard.extend((count == 0).then_some(Answer::Cut));
                }
                () = woken => {}
            }
            for answer in heard {
                match answer {
                    Answer::Moved(with_members) => {
                        self.awaited = with_members;
                        self.proxy.lose_host(false);
                        if self.proxy.seat_count() == 0 {
                            sleep(HEAD_START).await;
                        }
                        break 'visit;
                    }
                    Answer::Cut => break 'visit self.proxy.lose_host(true),
                    answer => self.proxy.hear(answer),
                }
            }
        }
        life.end_visit(visit);
    }
}
