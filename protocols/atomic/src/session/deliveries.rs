//! Sends many documents, a window at a time.
//!
//! The next window is read only when the last has been handed over, and the gateway hands over
//! nothing while the peer is not reading. So a drive of any size takes two windows of memory.

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use syncmux_bus::{Agent, Cause, Close, Context, Counters, Refusal, Request, Response, RoomName};

use super::{Server, queue::Task, resources::documents, subscriptions, sync::bad_sync};
use crate::{
    codec::{Message, NO_ID},
    fault::Fault,
    site::Spelling,
};

/// The most that the protocol allows in one SYNC_PUSH. A larger entry travels alone.
const CHUNK_ENTRIES: usize = 100;
const CHUNK_BYTES: usize = 1 << 20;

/// The two lengths of an entry.
const ENTRY_HEADER_BYTES: usize = 2 + 4;

/// The tag, the drive's length, the flags and the count.
const CHUNK_HEADER_BYTES: usize = 1 + 2 + 1 + 2;

/// How many drives may be waiting to be pushed. A client syncs those that it has open.
const MAX_PUSHES: usize = 256;

/// How many documents may be waiting, unless they are all of one drive.
const MAX_DOCUMENTS: usize = 1 << 20;

/// A document, and the version that the peer has of it.
pub(super) type Wanted = (RoomName, Counters);

/// The first has a window on its way.
#[derive(Default)]
pub(super) struct Deliveries(VecDeque<Delivery>);

struct Delivery {
    agent: Option<Agent>,
    spelling: Spelling,
    wanted: VecDeque<Wanted>,
    /// Without one, each document goes as a subscription's UPDATE.
    chunk: Option<Chunk>,
}

/// A SYNC_PUSH that is being filled.
struct Chunk {
    drive: String,
    entries: Vec<(String, Bytes)>,
    bytes: usize,
}

impl Server {
    /// It ends with a LAST chunk even if nothing is wanted, which the baseline waits for.
    pub(super) fn start_push(
        &mut self,
        drive: String,
        agent: Option<Agent>,
        wanted: Vec<Wanted>,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        let waiting = &self.deliveries.0;
        if waiting.len() >= MAX_PUSHES
            || waiting.iter().map(|it| it.wanted.len()).sum::<usize>() >= MAX_DOCUMENTS
        {
            let why = format_args!(
                "{MAX_PUSHES} drives or {MAX_DOCUMENTS} resources are still to be pushed"
            );
            return Err(bad_sync(&drive, &Refusal::new(Cause::Busy, why)));
        }
        let spelling = self.spelling(&drive);
        let chunk = Some(Chunk { drive, entries: Vec::new(), bytes: 0 });
        self.enqueue(Delivery { agent, spelling, wanted: wanted.into(), chunk }, cx);
        Ok(())
    }

    /// Sends all of a resource that has come into a subscription's view.
    pub(super) fn push_whole(&mut self, name: RoomName, spelling: Spelling, cx: &mut Context) {
        let (agent, wanted) = (self.agent, (name, Counters::default()));
        let is_alike =
            |it: &&mut Delivery| it.chunk.is_none() && it.agent == agent && it.spelling == spelling;
        match self.deliveries.0.iter_mut().find(is_alike) {
            Some(alike) if alike.wanted.len() >= MAX_DOCUMENTS => {
                cx.close(Close::TRY_AGAIN, "too far behind; resync");
            }
            Some(alike) => alike.wanted.push_back(wanted),
            None => {
                self.enqueue(Delivery { agent, spelling, wanted: [wanted].into(), chunk: None }, cx)
            }
        }
    }

    /// What has not been read yet is read with the rights of the new agent.
    pub(super) fn rebind_deliveries(&mut self) {
        self.deliveries.0.iter_mut().for_each(|delivery| delivery.agent = self.agent);
    }

    pub(super) fn deliver(
        &mut self,
        window: Vec<Wanted>,
        response: Result<Response, Refusal>,
        cx: &mut Context,
    ) {
        let mut delivery = self.deliveries.0.pop_front().expect("the window was read for it");
        let documents = documents(response, window.len());
        for (place, (wanted, document)) in window.into_iter().zip(documents).enumerate() {
            let subject = delivery.spelling.spell(&wanted.0);
            match (document, &mut delivery.chunk) {
                (Ok(data), Some(chunk)) => chunk.add(subject, data, cx),
                (Ok(data), None) => cx.send(subscriptions::push(subject, None, data)),
                // The answer was full. It always has room for the first, so this ends.
                (Err(why), _) if why.cause == Cause::Busy && place > 0 => {
                    delivery.wanted.push_back(wanted)
                }
                // It has gone out of the peer's view since it was listed.
                (
                    Err(Refusal {
                        cause: Cause::Gone | Cause::Forbidden | Cause::NotFound, ..
                    }),
                    _,
                ) => {}
                (Err(why), chunk) => {
                    let fault = match chunk {
                        Some(chunk) => bad_sync(
                            &chunk.drive,
                            &Refusal::new(Cause::Damaged, format_args!("{why} ({subject})")),
                        ),
                        None => Fault::of_aside("SUB", &subject, &why),
                    };
                    self.report(NO_ID, fault, cx);
                }
            }
        }
        if !delivery.wanted.is_empty() {
            self.deliveries.0.push_front(delivery);
        } else if let Some(chunk) = &mut delivery.chunk {
            chunk.send(true, cx);
        }
        self.read_window(cx);
    }

    fn enqueue(&mut self, delivery: Delivery, cx: &mut Context) {
        self.deliveries.0.push_back(delivery);
        if self.deliveries.0.len() == 1 {
            self.read_window(cx);
        }
    }

    fn read_window(&mut self, cx: &mut Context) {
        let Some(Delivery { agent, wanted, .. }) = self.deliveries.0.front_mut() else { return };
        let window: Vec<_> = wanted.drain(..wanted.len().min(CHUNK_ENTRIES)).collect();
        self.queue.ask(*agent, Request::Read(window.clone()), Task::Deliver(window), cx);
    }
}

impl Chunk {
    fn add(&mut self, subject: String, data: Bytes, cx: &mut Context) {
        let bytes = ENTRY_HEADER_BYTES + subject.len() + data.len();
        let is_full = self.entries.len() == CHUNK_ENTRIES
            || CHUNK_HEADER_BYTES + self.drive.len() + self.bytes + bytes > CHUNK_BYTES;
        if is_full && !self.entries.is_empty() {
            self.send(false, cx);
        }
        self.entries.push((subject, data));
        self.bytes += bytes;
    }

    fn send(&mut self, is_last: bool, cx: &mut Context) {
        let (drive, entries) = (self.drive.clone(), mem::take(&mut self.entries));
        self.bytes = 0;
        cx.send(Message::SyncPush { drive, is_last, entries }.encode());
    }
}
