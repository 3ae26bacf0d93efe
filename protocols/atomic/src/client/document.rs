//! The document seat. What it asks for is done one thing at a time, in order.

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, ClientContext, Joined, Notice, ReceiptId, Refusal, Seat, Shared, Synced,
};

use super::{
    confirm,
    fetch::{Fetch, Found, destroyed},
    line::Line,
    upload::Upload,
    version,
};
use crate::codec::{Message, Vector};

/// atomic-server refuses a SUB for a resource that it lacks, so it is asked again this often.
pub(super) const POLL_TIME: Duration = Duration::from_secs(5);

/// What a waiting job or push costs besides its updates.
const ENTRY_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Document {
    member: Option<Member>,
    jobs: VecDeque<(Seat, Job)>,
    queued_bytes: usize,
    step: Option<Step>,
}

pub(super) enum Job {
    Join(String),
    Act(Action),
    /// Subscribes again, and fetches what has been missed.
    Poll,
}

enum Step {
    Sync(Fetch),
    Poll(Fetch),
    /// It may outlast its seat.
    Upload(Seat, Option<ReceiptId>, Upload),
}

struct Member {
    seat: Seat,
    subject: String,
    is_joined: bool,
    is_subscribed: bool,
    is_absent: bool,
    poll_at: Option<Instant>,
    /// A version that the seat is known to have reached.
    version: Vector,
    /// Pushes that came during a fetch, whose answer may not cover them.
    held: Vec<Bytes>,
    held_bytes: usize,
}

impl Document {
    pub(super) fn is_absent(&self) -> bool {
        self.member.as_ref().is_some_and(|member| member.is_absent)
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.step.is_some()
    }

    /// Whether an ERROR without an id may be an answer.
    pub(super) fn is_syncing(&self) -> bool {
        matches!(&self.step, Some(Step::Sync(fetch) | Step::Poll(fetch)) if fetch.is_syncing())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.member.as_ref()?.poll_at
    }

    pub(super) fn ask(&mut self, seat: Seat, job: Job, line: &mut Line, cx: &mut ClientContext) {
        let limit = line.limits.update_size;
        if let (Job::Act(Action::Update(_, receipt)), true) = (&job, self.queued_bytes > limit) {
            let why = format_args!("over {limit} bytes wait to be committed (limits.update_size)");
            return cx.notify(seat, Notice::Rejected(*receipt, Refusal::new(Cause::Busy, why)));
        }
        self.queued_bytes += job.bytes();
        self.jobs.push_back((seat, job));
        self.advance(line, cx);
    }

    pub(super) fn poll_if_due(&mut self, line: &mut Line, cx: &mut ClientContext) {
        if let Some(member) = &mut self.member
            && member.poll_at.take_if(|at| *at <= cx.now).is_some()
        {
            let seat = member.seat;
            self.ask(seat, Job::Poll, line, cx);
        }
    }

    /// The server has refused or ended the subscription. A fetch will show why.
    pub(super) fn lose_subscription(&mut self, now: Instant) {
        if let Some(member) = &mut self.member {
            member.is_subscribed = false;
            member.poll_at.get_or_insert(now + POLL_TIME);
        }
    }

    pub(super) fn hear(&mut self, message: Message, line: &mut Line, cx: &mut ClientContext) {
        // A subscription to a drive also brings news of all that is in it.
        let is_ours =
            |subject| self.member.as_ref().is_some_and(|it| line.is_same(subject, &it.subject));
        match message {
            Message::Update(push) if push.is_push && is_ours(&push.subject) => {
                self.take_push(push.data, line, cx);
            }
            Message::Destroy { ref subject, .. } if is_ours(subject) => {
                self.unseat(destroyed(), cx)
            }
            answer => self.take_answer(answer, line, cx),
        }
        self.advance(line, cx);
    }

    fn advance(&mut self, line: &mut Line, cx: &mut ClientContext) {
        while self.step.is_none()
            && let Some((seat, job)) = self.jobs.pop_front()
        {
            self.queued_bytes -= job.bytes();
            self.start(seat, job, line, cx);
        }
    }

    fn start(&mut self, seat: Seat, job: Job, line: &mut Line, cx: &mut ClientContext) {
        let is_taken = self.member.is_some();
        match (job, self.member.as_mut().filter(|member| member.seat == seat)) {
            (Job::Join(_), _) if is_taken => cx.notify(seat, Notice::Refused(super::taken())),
            (Job::Join(subject), _) => self.member = Some(Member::new(seat, subject)),
            (Job::Poll, Some(member)) if !member.is_subscribed => {
                self.step = Some(Step::Poll(member.fetch(member.version.clone(), line, cx)));
            }
            (Job::Poll, _) | (Job::Act(Action::Leave), None) => {}
            (Job::Act(Action::Leave), Some(member)) => {
                cx.send(Message::Unsub(member.subject.clone()).encode());
                self.member = None;
            }
            // An empty version lacks everything, and everything also serves an unreadable one.
            (Job::Act(Action::Sync(since)), Some(member)) => {
                let since = version::decode(&since).unwrap_or_default();
                self.step = Some(Step::Sync(member.fetch(since, line, cx)));
            }
            (Job::Act(Action::Update(updates, receipt)), Some(member)) => {
                let mut upload = Upload::new(member.subject.clone(), updates, member.is_absent);
                match upload.send(line, cx) {
                    Some(outcome) => confirm(seat, receipt, outcome, cx),
                    None => self.step = Some(Step::Upload(seat, receipt, upload)),
                }
            }
            (Job::Act(action), Some(_)) => {
                let why = Refusal::invalid("this seat carries only a Loro document");
                cx.notify(seat, Notice::Rejected(action.receipt(), why));
            }
            (Job::Act(action), None) => {
                if let receipt @ Some(_) = action.receipt() {
                    let why = Refusal::new(Cause::Forbidden, "the seat is not held");
                    cx.notify(seat, Notice::Rejected(receipt, why));
                }
            }
        }
    }

    fn take_push(&mut self, update: Bytes, line: &Line, cx: &mut ClientContext) {
        let Some(member) = self.member.as_mut().filter(|_| !update.is_empty()) else { return };
        member.is_absent = false;
        if member.is_joined && !matches!(self.step, Some(Step::Sync(_) | Step::Poll(_))) {
            return cx.notify(member.seat, Notice::Update(Shared::new(update)));
        }
        if member.held_bytes > line.limits.update_size {
            let why = "the pushes during a fetch have passed limits.update_size";
            return cx.fail(Refusal::new(Cause::Busy, why));
        }
        member.held_bytes += ENTRY_BYTES + update.len();
        // A copy, or it would keep all of its frame.
        member.held.push(Bytes::copy_from_slice(&update));
    }

    fn take_answer(&mut self, message: Message, line: &mut Line, cx: &mut ClientContext) {
        let is_poll = matches!(self.step, Some(Step::Poll(_)));
        match (&mut self.step, &mut self.member) {
            (Some(Step::Sync(fetch) | Step::Poll(fetch)), Some(member)) => {
                let Some(outcome) = fetch.hear(message, &member.subject, line, cx) else { return };
                self.step = None;
                member.is_absent = outcome.is_err() && member.held.is_empty();
                match outcome {
                    Err(why) if why.cause != Cause::NotFound => self.unseat(why, cx),
                    found => member.deliver(found.unwrap_or_default(), is_poll, line, cx),
                }
            }
            (Some(Step::Upload(seat, receipt, upload)), member) => {
                let Some(outcome) = upload.hear(message, line, cx) else { return };
                // It exists now, so a SUB need not wait.
                if let (Ok(()), Some(member)) = (&outcome, member) {
                    member.is_absent = false;
                    member.poll_at = member.poll_at.map(|_| cx.now);
                }
                confirm(*seat, *receipt, outcome, cx);
                self.step = None;
            }
            _ => {}
        }
    }

    fn unseat(&mut self, why: Refusal, cx: &mut ClientContext) {
        let Some(Member { seat, subject, is_joined, .. }) = self.member.take() else { return };
        self.step.take_if(|step| !matches!(step, Step::Upload(..)));
        cx.send(Message::Unsub(subject).encode());
        cx.notify(seat, if is_joined { Notice::Evicted(why) } else { Notice::Refused(why) });
    }
}

impl Job {
    fn bytes(&self) -> usize {
        match self {
            Self::Act(Action::Update(updates, _)) => {
                updates.iter().map(|update| ENTRY_BYTES + update.len()).sum()
            }
            _ => 0,
        }
    }
}

impl Member {
    fn new(seat: Seat, subject: String) -> Self {
        let (is_joined, is_subscribed, is_absent, poll_at, version, held, held_bytes) =
            Default::default();
        Self {
            seat,
            subject,
            is_joined,
            is_subscribed,
            is_absent,
            poll_at,
            version,
            held,
            held_bytes,
        }
    }

    fn fetch(&mut self, since: Vector, line: &mut Line, cx: &mut ClientContext) -> Fetch {
        match mem::replace(&mut self.is_subscribed, true) {
            true => Fetch::compare(&self.subject, &since, cx),
            false => Fetch::subscribe(&self.subject, since, line, cx),
        }
    }

    fn deliver(&mut self, found: Found, is_poll: bool, line: &Line, cx: &mut ClientContext) {
        let (seat, version) = (self.seat, version::encode(&found.version));
        if !mem::replace(&mut self.is_joined, true) {
            cx.notify(seat, Notice::Joined(Joined::new(line.permission(), version.clone())));
        }
        let mut updates = Vec::from_iter(found.update.filter(|update| !update.is_empty()));
        if !is_poll {
            cx.notify(seat, Notice::Synced(Synced::new(version, mem::take(&mut updates))));
        }
        for update in updates.into_iter().chain(mem::take(&mut self.held)) {
            cx.notify(seat, Notice::Update(Shared::new(update)));
        }
        (self.version, self.held_bytes) = (found.version, 0);
    }
}
