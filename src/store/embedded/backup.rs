//! Streams one view of the database as a backup.

use std::{
    io::{self, BufWriter, Write},
    sync::Arc,
};

use bytes::Bytes;
use fjall::Readable;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::mpsc;

use super::{
    commit::Committer,
    tables::{RoomKey, Tables},
};
use crate::store::{
    StoreError,
    backup::{Item, TABLES, Writer},
};

/// With the room that is being read, these bound what a slow reader makes the gateway hold.
const PIECE_BYTES: usize = 256 << 10;
const WAITING_PIECES: usize = 4;

struct Pipe(mpsc::Sender<Result<Bytes, StoreError>>);

pub(super) fn stream(committer: Arc<Committer>) -> BoxStream<'static, Result<Bytes, StoreError>> {
    let (sender, mut receiver) = mpsc::channel(WAITING_PIECES);
    tokio::task::spawn_blocking(move || {
        let output = BufWriter::with_capacity(PIECE_BYTES, Pipe(sender.clone()));
        if let Err(error) = committer.read(|tables| write(tables, output)) {
            // A reader that has gone needs no reason.
            let _ = sender.blocking_send(Err(error));
        }
    });
    stream::poll_fn(move |task| receiver.poll_recv(task)).boxed()
}

fn write(tables: &Tables, output: impl Write) -> Result<(), StoreError> {
    let unread = |error: io::Error| StoreError::Failing(error.to_string().into());
    let view = tables.view();
    let mut writer = Writer::new(output).map_err(unread)?;

    let mut from = vec![0];
    while let Some(first) = view.range(&tables.rooms, from.clone()..).next() {
        let name =
            RoomKey::name_in(&first.key()?).ok_or(StoreError::Damaged("a key names no room"))?;
        from = RoomKey::new(&name).end();
        let item = match tables.load_in(&view, &RoomKey::new(&name)) {
            Ok((snapshot, tail, _)) => Item::Room { name, snapshot, tail },
            Err(StoreError::Damaged(cause)) => Item::LeftOut { name, cause: cause.into() },
            Err(error) => return Err(error),
        };
        writer.write(&item).map_err(unread)?;
    }
    for (_, table) in TABLES {
        for found in view.iter(tables.table(table)) {
            let (key, value) = found.into_inner()?;
            let item = Item::Pair { table, key: key.to_vec(), value: Bytes::from_owner(value) };
            writer.write(&item).map_err(unread)?;
        }
    }
    writer.finish().map(drop).map_err(unread)
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        let sent = self.0.blocking_send(Ok(Bytes::copy_from_slice(piece)));
        sent.map(|()| piece.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
