//! Rooms in which one member types and the others read.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{task::JoinSet, time::timeout_at};

use crate::{
    Result,
    latency::Latencies,
    member::{Member, Room},
    replica::Crdt,
    script::{self, EDIT_BYTES},
    server::Server,
    table::{Figures, figures},
};

pub(crate) const CPU: &str = "CPU µs/edit";
pub(crate) const P99: &str = "p99 ms";
pub(crate) const PEAK: &str = "Peak MiB";

/// How many rooms are being opened at once.
pub(crate) const OPENING: usize = 16;

/// How far a writer may be ahead of its slowest reader. y-sweet drops what passes 1,024.
const WINDOW: usize = 1000;

#[derive(Clone, Copy)]
pub(crate) struct Relay {
    pub(crate) rooms: usize,
    /// In each room.
    pub(crate) readers: usize,
    /// In each room.
    pub(crate) edits: usize,
    /// From one edit of a writer to its next. Zero is back to back.
    pub(crate) period: Duration,
}

/// How many of the timed edits each reader of a room has.
type Progress = Arc<[AtomicUsize]>;

/// A member that has finished, and when it sent or heard each edit.
struct Finished {
    room: usize,
    is_writer: bool,
    member: Member,
    times: Vec<Instant>,
}

impl Relay {
    pub(crate) async fn run(self, server: &Server) -> Result<Figures> {
        let place = server.place;
        let rooms = stream::iter(0..self.rooms).map(|it| Room::open(place, it, self.readers));
        let mut rooms: Vec<_> = rooms.buffered(OPENING).try_collect().await?;
        let opened = Instant::now();
        let updates = rooms.iter_mut().map(|room| self.prepare(&mut room.writer));
        let updates = updates.collect::<Result<Vec<_>>>()?;
        server.quiet().await?;

        let (cpu, start) = (server.cpu()?, Instant::now() + Duration::from_millis(20));
        let mut tasks = JoinSet::new();
        for (room, (Room { writer, readers }, updates)) in
            rooms.into_iter().zip(updates).enumerate()
        {
            let progress: Progress = readers.iter().map(|_| AtomicUsize::new(0)).collect();
            for (index, reader) in readers.into_iter().enumerate() {
                tasks.spawn(self.read(room, reader, Arc::clone(&progress), index));
            }
            let phase = self.period.mul_f64(room as f64 / self.rooms as f64);
            tasks.spawn(self.write(room, writer, updates, progress, start + phase));
        }
        let mut finished = Vec::new();
        while let Some(outcome) = tasks.join_next().await {
            finished.push(outcome??);
        }
        server.flushed(opened).await?;
        let cpu = cpu.elapsed()?.as_secs_f64() * 1e6 / (self.rooms * self.edits) as f64;
        let [resident, peak] = [server.resident_kib()?, server.peak_kib()?].map(|it| it / 1024.0);

        finished.sort_by_key(|it| (it.room, !it.is_writer));
        let (mut reads, mut acks) = self.review(&mut finished)?;
        let mut found = figures([
            (CPU, cpu),
            ("p50 ms", reads.millis(50)),
            (P99, reads.millis(99)),
            ("Resident MiB", resident),
            (PEAK, peak),
        ]);
        if !acks.is_empty() {
            found.extend(figures([
                ("Ack p50 ms", acks.millis(50)),
                ("Ack p99 ms", acks.millis(99)),
            ]));
        }
        Ok(found)
    }

    /// An Automerge message depends on the server's last answer, so it cannot be made ahead.
    fn prepare(self, writer: &mut Member) -> Result<Vec<Bytes>> {
        if writer.place.crdt == Crdt::Automerge {
            return Ok(Vec::new());
        }
        (1..=self.edits).map(|number| writer.replica.edit(&script::appended(number))).collect()
    }

    async fn write(
        self,
        room: usize,
        mut member: Member,
        updates: Vec<Bytes>,
        progress: Progress,
        start: Instant,
    ) -> Result<Finished> {
        let is_behind = |count| progress.iter().any(|it| it.load(Ordering::Relaxed) < count);
        let soon = || Instant::now() + Duration::from_millis(1);
        let mut times = Vec::with_capacity(self.edits);
        for index in 0..self.edits {
            listen(&mut member, start + self.period * u32::try_from(index)?).await?;
            while is_behind((index + 1).saturating_sub(WINDOW)) {
                listen(&mut member, soon()).await?;
            }
            match updates.get(index) {
                Some(update) => member.publish(update.clone()),
                None => member.edit(&script::appended(index + 1))?,
            }
            times.push(Instant::now());
            member.flush().await?;
        }
        while is_behind(self.edits) {
            listen(&mut member, soon()).await?;
        }
        member.await_answers().await?;
        Ok(Finished { room, is_writer: true, member, times })
    }

    async fn read(
        self,
        room: usize,
        mut member: Member,
        progress: Progress,
        index: usize,
    ) -> Result<Finished> {
        let mut times = Vec::with_capacity(self.edits);
        while times.len() < self.edits {
            member.hear().await?;
            // Automerge may compress its stamps, and its server is owed an answer.
            let edits = if member.place.crdt == Crdt::Automerge {
                member.catch_up()?;
                member.replica.length() / EDIT_BYTES
            } else {
                member.edits_heard
            };
            times.resize(edits.saturating_sub(1), member.heard_at);
            progress[index].store(times.len(), Ordering::Relaxed);
        }
        member.flush().await?;
        Ok(Finished { room, is_writer: false, member, times })
    }

    /// Checks each reader's text. Returns the delays to the readers, and to the Acks.
    fn review(self, finished: &mut [Finished]) -> Result<(Latencies, Latencies)> {
        let text: String = (0..=self.edits).map(script::stamp).collect();
        let (mut reads, mut acks) = (Latencies::default(), Latencies::default());
        for room in finished.chunk_by_mut(|a, b| a.room == b.room) {
            let (writer, readers) = room.split_first_mut().expect("a chunk is not empty");
            // From the end, because the first Ack is for the edit that opened the room.
            let sent = || writer.times.iter().rev();
            acks.extend(writer.member.acks.iter().rev().zip(sent()).map(|(ack, it)| *ack - *it));
            let mut checked = Vec::new();
            for Finished { member, times, .. } in readers {
                reads.extend(times.iter().rev().zip(sent()).map(|(heard, it)| *heard - *it));
                // The same updates give the same text.
                if member.inbox.is_empty() || member.inbox != checked {
                    checked.clone_from(&member.inbox);
                    member.catch_up()?;
                    member.replica.expect(&text)?;
                }
            }
        }
        Ok((reads, acks))
    }
}

/// Takes a writer's Acks, echoes and sync messages until `end`.
async fn listen(writer: &mut Member, end: Instant) -> Result {
    while Instant::now() < end
        && let Ok(heard) = timeout_at(end.into(), writer.hear()).await
    {
        heard?;
        if writer.place.crdt == Crdt::Automerge {
            writer.catch_up()?;
        }
    }
    Ok(())
}
