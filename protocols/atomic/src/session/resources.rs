//! Reading and writing single resources and blobs.

use bytes::Bytes;
use syncmux_bus::{BlobId, Context, Counters, Refusal, Request, Response, RoomName, Submission};

use super::{Server, queue::Task};
use crate::{
    codec::{Message, NO_ID, Update},
    commit::{Commit, Receipt, only_write},
    fault::{Code, Fault},
};

/// Each may load a room. Clients ask for a screenful.
const MAX_SUBJECTS_PER_GET: usize = 4096;

/// More files than anyone uploads at a time.
const MAX_AWAITED_BLOBS: usize = 1024;

/// A request about one resource or blob. The number is the peer's own id for it.
pub(super) enum Errand {
    Get(u16, String),
    GetMany(u16, Vec<String>),
    Update(u16, RoomName, Bytes),
    Destroy(u16),
    Commit(u16, Box<Receipt>),
    GetBlob(BlobId),
    PutBlob(BlobId),
}

impl Server {
    pub(super) fn get(&mut self, id: u16, subject: String, cx: &mut Context) -> Result<(), Fault> {
        let name = self.room(&subject).map_err(|why| Fault::of_read(&why))?;
        self.run(Request::Read(vec![(name, Counters::default())]), Errand::Get(id, subject), cx);
        Ok(())
    }

    pub(super) fn get_many(
        &mut self,
        id: u16,
        subjects: Vec<String>,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        if subjects.len() > MAX_SUBJECTS_PER_GET {
            let why = format_args!("GET_MANY takes at most {MAX_SUBJECTS_PER_GET} subjects");
            return Err(Fault::new(Code::OTHER, why));
        }
        let names = subjects.iter().filter_map(|subject| self.room(subject).ok());
        let request = Request::Read(names.map(|name| (name, Counters::default())).collect());
        self.run(request, Errand::GetMany(id, subjects), cx);
        Ok(())
    }

    /// Its commit id is not passed on, since nothing vouches for it.
    pub(super) fn update(&mut self, update: Update, cx: &mut Context) -> Result<(), Fault> {
        self.require_agent("UPDATE")?;
        let name = self.room(&update.subject).map_err(|why| Fault::of_write(&why))?;
        let request = Request::Write(vec![Submission::new(name.clone(), update.data.clone())]);
        self.run(request, Errand::Update(update.id, name, update.data), cx);
        Ok(())
    }

    pub(super) fn destroy(
        &mut self,
        id: u16,
        subject: &str,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        self.require_agent("DESTROY")?;
        let name = self.room(subject).map_err(|why| Fault::of_destroy(&why))?;
        self.run(Request::Destroy(name, Bytes::new()), Errand::Destroy(id), cx);
        Ok(())
    }

    pub(super) fn commit(&mut self, id: u16, json: &[u8], cx: &mut Context) -> Result<(), Fault> {
        let Commit { signer, request, receipt } =
            Commit::verify(json, &self.guard.site, cx.unix_millis)?;
        let task = Task::Resource(Errand::Commit(id, Box::new(receipt)));
        self.queue.ask(Some(signer), request, task, cx);
        Ok(())
    }

    /// A client hears of a file before its author has uploaded it, and asks only once.
    pub(super) fn get_blob(&mut self, blob: BlobId, cx: &mut Context) {
        if !self.awaited_blobs.contains(&blob) {
            if self.awaited_blobs.len() == MAX_AWAITED_BLOBS {
                self.awaited_blobs.pop_front();
            }
            self.awaited_blobs.push_back(blob);
        }
        self.run(Request::GetBlob(blob), Errand::GetBlob(blob), cx);
    }

    pub(super) fn blob_arrived(&mut self, blob: BlobId, cx: &mut Context) {
        if self.stop_awaiting(blob) {
            self.run(Request::GetBlob(blob), Errand::GetBlob(blob), cx);
        }
    }

    pub(super) fn put_blob(
        &mut self,
        blob: BlobId,
        content: Bytes,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        self.require_agent("BLOB_RESPONSE")?;
        self.run(Request::PutBlob(blob, content), Errand::PutBlob(blob), cx);
        Ok(())
    }

    pub(super) fn finish_errand(
        &mut self,
        errand: Errand,
        response: Result<Response, Refusal>,
        cx: &mut Context,
    ) {
        match errand {
            Errand::Get(id, subject) => {
                cx.send(self.snapshot(id, subject, documents(response, 1).remove(0)).encode());
            }
            Errand::GetMany(id, subjects) => {
                let mut documents = documents(response, subjects.len()).into_iter();
                let frame = |subject: String| {
                    let document = self
                        .room(&subject)
                        .and_then(|_| documents.next().expect("each name was asked for"));
                    self.snapshot(id, subject, document).encode().payload().clone()
                };
                let frames = subjects.into_iter().map(frame).collect();
                cx.send(Message::GetManyResult { id, frames }.encode());
            }
            Errand::Update(id, ..) => match only_write(response) {
                Ok(missing) => self.request_blobs(missing, cx),
                Err(why) => self.report(id, Fault::of_write(&why), cx),
            },
            Errand::Destroy(id) => {
                if let Err(why) = response {
                    self.report(id, Fault::of_destroy(&why), cx);
                }
            }
            Errand::Commit(id, receipt) => match receipt.outcome(response) {
                Ok(missing) => {
                    cx.send(Message::CommitOk { id, commit: self.acknowledge(*receipt) }.encode());
                    self.request_blobs(missing, cx);
                }
                Err(fault) => self.report(id, fault, cx),
            },
            Errand::GetBlob(blob) => match response {
                Ok(Response::Blob(content)) => {
                    self.stop_awaiting(blob);
                    cx.send(Message::BlobResponse(blob, content).encode());
                }
                Ok(_) => unreachable!("a blob was asked for"),
                Err(why) => {
                    self.report(
                        NO_ID,
                        Fault::of_aside("BLOB_REQUEST", &hex::encode(blob.0), &why),
                        cx,
                    );
                }
            },
            Errand::PutBlob(blob) => {
                if let Err(why) = response {
                    let fault = Fault::of_aside("BLOB_RESPONSE", &hex::encode(blob.0), &why);
                    self.report(NO_ID, Fault { code: Code::SYNC_OR_QUOTA, ..fault }, cx);
                }
            }
        }
    }

    /// Only of a peer that may answer.
    pub(super) fn request_blobs(
        &self,
        missing: impl IntoIterator<Item = BlobId>,
        cx: &mut Context,
    ) {
        if self.agent.is_some() {
            cx.frames.extend(missing.into_iter().map(|blob| Message::BlobRequest(blob).encode()));
        }
    }

    /// Whether the blob was awaited.
    fn stop_awaiting(&mut self, blob: BlobId) -> bool {
        let place = self.awaited_blobs.iter().position(|it| *it == blob);
        place.and_then(|place| self.awaited_blobs.remove(place)).is_some()
    }

    fn run(&mut self, request: Request, errand: Errand, cx: &mut Context) {
        self.queue.ask(self.agent, request, Task::Resource(errand), cx);
    }

    fn snapshot(&self, id: u16, subject: String, document: Result<Bytes, Refusal>) -> Message {
        match document {
            Ok(data) => Message::Update(Update {
                id,
                subject,
                commit: None,
                is_snapshot: true,
                is_push: false,
                data,
            }),
            Err(why) => self.error(id, Fault::of_read(&why)),
        }
    }

    fn acknowledge(&self, receipt: Receipt) -> String {
        let id = self.dialect.scheme.spell(&receipt.id).into_owned();
        if self.dialect.has_slim_receipts { id } else { receipt.into_json(&id) }
    }
}

/// The answer to a `Read` of `count` documents.
pub(super) fn documents(
    response: Result<Response, Refusal>,
    count: usize,
) -> Vec<Result<Bytes, Refusal>> {
    match response {
        Ok(Response::Documents(documents)) => documents,
        Ok(_) => unreachable!("documents were asked for"),
        Err(why) => vec![Err(why); count],
    }
}
