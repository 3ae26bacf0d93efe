//! Drive sync: questions about a drive, and the resources that a peer pushes to it.

use std::collections::HashSet;

use bytes::Bytes;
use syncmux_bus::{
    Agent, Cause, Context, Listing, Refusal, Request, Response, RoomName, Submission,
};

use super::{Server, queue::Task};
use crate::{
    codec::{Diff, Inventory, Message, NO_ID, Range, Text},
    drive::{self, Drive, Holdings},
    fault::{Code, Fault, excerpt},
    site::{Site, Spelling},
};

/// What a peer wants to know of a drive.
pub(super) enum Question {
    /// Whether it has this hash. If not, the answer is made by `resend`.
    Probe {
        hash: Hash,
        resend: fn(String) -> Message,
    },
    Sync {
        hash: Hash,
        theirs: Holdings,
    },
    Fingerprints(Vec<Range>),
    Items(Range),
}

/// A drive's hash, and which of the two it is.
type Hash = (String, Option<u8>);

/// A question that waits for the drive's listing.
pub(super) struct Inquiry {
    drive: String,
    name: RoomName,
    spelling: Spelling,
    agent: Option<Agent>,
    question: Question,
}

impl Question {
    pub(super) fn sync(
        site: &Site,
        drive: &str,
        hash: String,
        inventory: Inventory,
        resend: fn(String) -> Message,
    ) -> Result<Self, Fault> {
        let hash = (hash, inventory.hash_version);
        if inventory.probe {
            return Ok(Self::Probe { hash, resend });
        }
        Ok(Self::Sync {
            hash,
            theirs: Holdings::new(inventory, site).map_err(|why| bad_sync(drive, &why))?,
        })
    }
}

impl Server {
    pub(super) fn examine(
        &mut self,
        drive: String,
        question: Question,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        let name = self.room(&drive).map_err(|why| bad_sync(&drive, &why))?;
        let (request, agent) = (Request::List(name.clone()), self.agent);
        let spelling = self.spelling(&drive);
        let inquiry = Inquiry { drive, name, spelling, agent, question };
        self.queue.ask(agent, request, Task::Examine(Box::new(inquiry)), cx);
        Ok(())
    }

    pub(super) fn examined(
        &mut self,
        inquiry: Inquiry,
        response: Result<Response, Refusal>,
        cx: &mut Context,
    ) {
        let Inquiry { drive, name, spelling, agent, question } = inquiry;
        let ours = match response {
            Ok(Response::Listing(listing)) => Drive::new(name, listing, spelling),
            Ok(_) => unreachable!("a listing was asked for"),
            Err(Refusal { cause: Cause::Gone, .. }) => Drive::gone(name, spelling),
            Err(why) => {
                if why.cause != Cause::NotFound {
                    self.report(NO_ID, Fault::of_aside("SYNC", &drive, &why), cx);
                    // Answers about ranges are matched by their order, so none may be left out.
                    if matches!(question, Question::Probe { .. } | Question::Sync { .. }) {
                        return;
                    }
                }
                Drive::new(name, Listing::default(), spelling)
            }
        };
        let answer = match question {
            Question::Probe { hash, .. } | Question::Sync { hash, .. }
                if ours.has_hash(&hash.0, hash.1) =>
            {
                Message::SyncOk(drive)
            }
            Question::Probe { resend, .. } => resend(drive),
            Question::Sync { theirs, .. } => {
                let (diff, wanted) = ours.compare(theirs);
                if let Err(fault) = self.start_push(drive.clone(), agent, wanted, cx) {
                    return self.report(NO_ID, fault, cx);
                }
                Message::SyncDiff { drive, diff }
            }
            Question::Fingerprints(ranges) => Message::Text(Text::Fingerprints {
                drive,
                fingerprints: ours.fingerprints(&ranges),
            }),
            Question::Items(range) => {
                Message::Text(Text::Items { drive, items: ours.items(&range) })
            }
        };
        cx.send(answer.encode());
    }

    /// The peer has done the comparing. What it will push needs no answer here.
    pub(super) fn serve_diff(
        &mut self,
        drive: String,
        diff: &Diff,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        let wanted = diff.pull.iter().map(|subject| {
            let since = diff.pull_from.get(subject).map(drive::counters).unwrap_or_default();
            Ok((self.room(subject)?, since))
        });
        let wanted =
            wanted.collect::<Result<_, Refusal>>().map_err(|why| bad_sync(&drive, &why))?;
        self.start_push(drive, self.agent, wanted, cx)
    }

    pub(super) fn take_push(
        &mut self,
        drive: String,
        entries: Vec<(String, Bytes)>,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        self.require_agent("SYNC_PUSH")?;
        let refuse = |why| Fault::of_push(&drive, why);
        let name = self.room(&drive).map_err(refuse)?;
        let entries = entries.into_iter().map(|(subject, data)| Ok((self.room(&subject)?, data)));
        let entries: Vec<_> = entries.collect::<Result<_, Refusal>>().map_err(refuse)?;
        let submit = |(subject, data): &(RoomName, Bytes)| {
            let mut submission = Submission::new(subject.clone(), data.clone());
            submission.drive = Some(name.clone());
            submission
        };
        let request = Request::Write(entries.iter().map(submit).collect());
        self.queue.ask(self.agent, request, Task::Push { drive, entries }, cx);
        Ok(())
    }

    /// A chunk gets SYNC_OK only if each entry is on disk, or the peer is told that it is destroyed.
    pub(super) fn pushed(
        &self,
        drive: String,
        entries: &[(RoomName, Bytes)],
        response: Result<Response, Refusal>,
        cx: &mut Context,
    ) {
        let written = match response {
            Ok(Response::Written(written)) => written,
            Ok(_) => unreachable!("a write was asked for"),
            Err(why) => return self.report(NO_ID, Fault::of_push(&drive, why), cx),
        };
        let spelling = self.spelling(&drive);
        let (mut missing, mut refused) = (Vec::new(), Vec::new());
        for ((name, _), outcome) in entries.iter().zip(written) {
            let subject = spelling.spell(name);
            match outcome {
                Ok(blob) => missing.extend(blob),
                Err(Refusal { cause: Cause::Gone, .. }) => {
                    cx.send(Message::Destroy { id: NO_ID, subject }.encode());
                }
                Err(why) => refused.push((subject, why)),
            }
        }
        match refused.first() {
            None => cx.send(Message::SyncOk(drive).encode()),
            Some((subject, why)) => {
                let (count, total) = (refused.len(), entries.len());
                let why = format_args!("{why} ({subject}; {count} of {total} entries refused)");
                self.report(NO_ID, Fault::of_push(&drive, why), cx);
            }
        }
        let mut seen = HashSet::new();
        self.request_blobs(missing.into_iter().filter(|&blob| seen.insert(blob)), cx);
    }
}

pub(super) fn bad_sync(drive: &str, why: &Refusal) -> Fault {
    Fault::new(
        Code::SYNC_OR_QUOTA,
        format_args!("SYNC rejected for drive {}: {why}", excerpt(drive)),
    )
}
