//! All that a node knows of the others, from its start until it is given up for dead. Then it
//! starts over under a new id, so nothing that it believed before can matter.

use std::{
    collections::HashMap,
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

use super::{
    NodeId,
    guests::Guests,
    item::{Answer, Bulletin, VisitId},
    line::Line,
    view::View,
};

/// Bulletins that may wait for NATS. One is sent for each Automerge connection.
const WAITING_BULLETINS: usize = 1 << 16;

pub(super) struct Life {
    pub(super) id: NodeId,
    pub(super) view: Mutex<View>,
    pub(super) guests: Mutex<Guests>,
    /// Cancelled once its first heartbeat has come back, so that the others can hear it.
    pub(super) begun: CancellationToken,
    pub(super) over: CancellationToken,
    pub(super) switchboard: Arc<Notify>,
    is_leaving: AtomicBool,
    lines: Mutex<HashMap<NodeId, Arc<Line>>>,
    /// Our proxies, each with its host. A proxy empties its queue without waiting for anything.
    visits: Mutex<HashMap<VisitId, (NodeId, mpsc::UnboundedSender<Answer>)>>,
    visits_made: AtomicU64,
    bulletins: Mutex<Vec<Bulletin>>,
}

impl Life {
    pub(super) fn new(before: Option<&Self>) -> Self {
        let life = Self {
            id: getrandom::u64().expect("the system has random bytes"),
            view: Mutex::default(),
            guests: Mutex::default(),
            begun: CancellationToken::new(),
            over: CancellationToken::new(),
            switchboard: Arc::default(),
            is_leaving: AtomicBool::new(false),
            lines: Mutex::default(),
            visits: Mutex::default(),
            visits_made: AtomicU64::new(0),
            bulletins: Mutex::default(),
        };
        before.inspect(|before| _ = life.bury(before.id));
        life
    }

    pub(super) fn post(&self, bulletin: Bulletin) {
        let mut bulletins = self.bulletins.lock();
        if bulletins.len() < WAITING_BULLETINS {
            bulletins.push(bulletin);
        }
        self.switchboard.notify_one();
    }

    pub(super) fn take_bulletins(&self) -> Vec<Bulletin> {
        mem::take(&mut self.bulletins.lock())
    }

    pub(super) fn line(&self, node: NodeId) -> Arc<Line> {
        let new = || Arc::new(Line::new(Arc::clone(&self.switchboard)));
        Arc::clone(self.lines.lock().entry(node).or_insert_with(new))
    }

    pub(super) fn lines(&self) -> Vec<(NodeId, Arc<Line>)> {
        self.lines.lock().iter().map(|(&node, line)| (node, Arc::clone(line))).collect()
    }

    /// `None` if the host or this life has ended meanwhile. Later, that ends the answers.
    pub(super) fn visit(
        &self,
        host: NodeId,
    ) -> Option<(VisitId, Arc<Line>, mpsc::UnboundedReceiver<Answer>)> {
        let mut visits = self.visits.lock();
        if self.over.is_cancelled() || self.view.lock().is_dead(host) {
            return None;
        }
        let (visit, (sender, answers)) =
            (self.visits_made.fetch_add(1, Ordering::Relaxed), mpsc::unbounded_channel());
        visits.insert(visit, (host, sender));
        Some((visit, self.line(host), answers))
    }

    pub(super) fn end_visit(&self, visit: VisitId) {
        self.visits.lock().remove(&visit);
    }

    pub(super) fn answer(&self, visit: VisitId, answer: Answer) {
        self.visits.lock().get(&visit).inspect(|(_, proxy)| _ = proxy.send(answer));
    }

    /// Gives a node up for dead, and tells all. Returns whether that is news.
    pub(super) fn bury(&self, node: NodeId) -> bool {
        if !self.view.lock().bury(node) {
            return false;
        }
        self.post(Bulletin::Dead(node));
        self.visits.lock().retain(|_, (host, _)| *host != node);
        self.lines.lock().remove(&node).inspect(|line| line.cut());
        self.guests.lock().lose(node);
        true
    }

    pub(super) fn end(&self) {
        self.over.cancel();
        self.visits.lock().clear();
        self.lines.lock().drain().for_each(|(_, line)| line.cut());
        self.guests.lock().depose_all();
    }

    pub(super) fn leave(&self) {
        self.is_leaving.store(true, Ordering::SeqCst);
        self.switchboard.notify_one();
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::SeqCst)
    }
}
