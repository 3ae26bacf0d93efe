//! The data directory: its lock, its format version and its identity.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::store::StoreError;

/// The layout that this build writes. `docs/storage.md` describes it.
const FORMAT: u32 = 1;

/// What a failed disk must take before it is trusted again: enough that it will not be full at once.
const PROBE_BYTES: usize = 4 << 20;

/// A file that is there from the start of a restore to its end.
pub(super) const RESTORING: &str = "restoring";

/// A data directory that this process alone is using.
pub(super) struct Directory {
    path: PathBuf,
    id: Arc<str>,
    /// The system releases it however the process ends.
    _lock: File,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("it is in use by another process")]
    Locked,
    #[error(
        "it has format version {0:?}, and this build reads version {FORMAT}; use a newer syncmux"
    )]
    UnknownFormat(String),
    #[error("it holds a database but no `format` file")]
    NoFormat,
    #[error("a restore into it did not finish; run `syncmux restore` again")]
    HalfRestored,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Directory {
    pub(super) fn open(path: &Path) -> Result<Self, OpenError> {
        let lock = lock(path)?;
        if path.join(RESTORING).exists() {
            return Err(OpenError::HalfRestored);
        }
        match fs::read_to_string(path.join("format")) {
            Ok(found) if found.trim().parse() == Ok(FORMAT) => {}
            Ok(found) => return Err(OpenError::UnknownFormat(found.trim().into())),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            Err(_) if path.join("db").exists() => return Err(OpenError::NoFormat),
            Err(_) => complete(path)?,
        }
        // It was the last user's, and another gateway may have that port by now.
        let _ = fs::remove_file(path.join("url"));
        let id = fs::read_to_string(path.join("id"))?.trim().into();
        Ok(Self { path: path.to_owned(), id, _lock: lock })
    }

    pub(super) fn id(&self) -> Arc<str> {
        Arc::clone(&self.id)
    }

    pub(super) fn database(&self) -> PathBuf {
        self.path.join("db")
    }

    pub(super) fn announce(&self, url: &str) -> io::Result<()> {
        write_whole(&self.path, "url", url)
    }

    /// Checks that the disk takes writes.
    pub(super) fn probe(&self) -> io::Result<()> {
        let path = self.path.join("probe");
        let written = write_synced(&path, &vec![0; PROBE_BYTES]);
        fs::remove_file(path).and(written)
    }
}

pub(super) fn exists(path: &Path) -> io::Result<bool> {
    Ok(path.join("format").try_exists()? || path.join("db").try_exists()?)
}

pub(super) fn announced(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path.join("url")).ok()?.trim().to_owned())
}

/// Makes the directory if it is not there, and keeps other processes out until the file is closed.
pub(super) fn lock(path: &Path) -> Result<File, OpenError> {
    fs::create_dir_all(path)?;
    let lock = File::options().create(true).append(true).open(path.join("lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(OpenError::Locked),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

/// Gives a directory a new id. The format goes last: a directory that has one is complete.
pub(super) fn complete(path: &Path) -> io::Result<()> {
    write_whole(path, "id", &uuid::Uuid::new_v4().to_string())?;
    write_whole(path, "format", &FORMAT.to_string())
}

/// After a crash the file has all of `line`, or is not there.
pub(super) fn write_whole(directory: &Path, name: &str, line: &str) -> io::Result<()> {
    let draft = directory.join(format!("{name}.new"));
    write_synced(&draft, format!("{line}\n").as_bytes())?;
    fs::rename(draft, directory.join(name))?;
    if cfg!(unix) {
        File::open(directory)?.sync_all()?;
    }
    Ok(())
}

fn write_synced(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(content)?;
    file.sync_all()
}
