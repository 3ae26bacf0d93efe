//! Fills an empty data directory from a backup.

use std::{
    fs,
    io::{self, Read},
    mem,
    path::Path,
};

use super::{
    EmbeddedStore, OpenError,
    directory::{self, RESTORING},
    tables::{RoomKey, Tables},
};
use crate::store::{
    Put, StoreError,
    backup::{Item, ReadError, Reader},
};

/// Small rooms share a sync until they come to this much.
const BATCH_BYTES: usize = 4 << 20;

/// What an empty directory may hold: the second is on every fresh ext4 volume.
const HARMLESS: [&str; 2] = ["lock", "lost+found"];

#[derive(Debug, thiserror::Error)]
pub(crate) enum RestoreError {
    #[error("it is not empty; move it away, or name a new directory with --data")]
    NotEmpty,
    #[error(transparent)]
    Backup(#[from] ReadError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl EmbeddedStore {
    /// Restores all of `backup` or nothing.
    ///
    /// The directory gets a new id. Automerge clients remember by id what a server has, and this
    /// one lacks whatever they sent after the backup.
    pub(crate) fn restore(path: &Path, backup: &mut Reader<impl Read>) -> Result<(), RestoreError> {
        let is_new = !path.try_exists()?;
        if !is_new {
            // Before the lock too, whose file would be left in somebody's directory.
            require_empty(path)?;
        }
        let _lock = directory::lock(path)?;
        require_empty(path)?;
        clear(path)?;

        directory::write_whole(path, RESTORING, "")?;
        let filled = fill(&path.join("db"), backup).and_then(|()| Ok(directory::complete(path)?));
        if filled.is_err() {
            clear(path)?;
        }
        fs::remove_file(path.join(RESTORING))?;
        if filled.is_err() {
            fs::remove_file(path.join("lock"))?;
            if is_new {
                fs::remove_dir(path)?;
            }
        }
        filled
    }
}

/// What an interrupted restore left counts as nothing.
fn require_empty(path: &Path) -> Result<(), RestoreError> {
    let is_harmless = |entry: io::Result<fs::DirEntry>| {
        entry.is_ok_and(|entry| HARMLESS.iter().any(|name| entry.file_name() == *name))
    };
    let is_empty = path.join(RESTORING).exists() || fs::read_dir(path)?.all(is_harmless);
    if is_empty { Ok(()) } else { Err(RestoreError::NotEmpty) }
}

/// Removes what a restore writes.
fn clear(path: &Path) -> io::Result<()> {
    let removals = [
        fs::remove_file(path.join("format")),
        fs::remove_file(path.join("id")),
        fs::remove_dir_all(path.join("db")),
    ];
    let mut errors = removals.into_iter().filter_map(Result::err);
    errors.find(|error| error.kind() != io::ErrorKind::NotFound).map_or(Ok(()), Err)
}

fn fill(database: &Path, backup: &mut Reader<impl Read>) -> Result<(), RestoreError> {
    let tables = Tables::open(database)?;
    let (mut batch, mut bytes) = (tables.batch(), 0);
    while let Some(item) = backup.read()? {
        match item {
            Item::Room { name, snapshot, tail } => {
                bytes += snapshot.iter().chain(&tail).map(|entry| entry.data.len()).sum::<usize>();
                tables.stage_room(&mut batch, &RoomKey::new(&name), &snapshot, &tail);
            }
            Item::Pair { table, key, value } => {
                bytes += key.len() + value.len();
                tables.stage(&mut batch, &Put { table, key, value: Some(value) });
            }
            Item::LeftOut { .. } => {}
        }
        if bytes >= BATCH_BYTES {
            mem::replace(&mut batch, tables.batch()).commit().map_err(StoreError::from)?;
            bytes = 0;
        }
    }
    Ok(batch.commit().map_err(StoreError::from)?)
}
