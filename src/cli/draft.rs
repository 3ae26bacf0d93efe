//! Files that appear whole or not at all.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

/// A file under a temporary name, readable only by its owner. Dropping it removes it.
pub(super) struct Draft {
    file: NamedTempFile,
    path: PathBuf,
}

impl Draft {
    pub(super) fn new(path: &Path) -> io::Result<Self> {
        // Renaming would replace a link rather than its target, and even a device.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not a plain file"));
        }
        let directory = path.parent().unwrap_or(&path);
        // Its error is plainer than the one below, which names the draft.
        directory.metadata()?;
        let file = tempfile::Builder::new().prefix(".syncmux-").tempfile_in(directory)?;
        Ok(Self { file, path })
    }

    pub(super) fn write_whole(path: &Path, content: &[u8]) -> io::Result<()> {
        let mut draft = Self::new(path)?;
        draft.file().write_all(content)?;
        draft.finish()
    }

    pub(super) fn file(&mut self) -> &mut File {
        self.file.as_file_mut()
    }

    /// Puts it in its place, on disk.
    pub(super) fn finish(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(&self.path)?;
        match self.path.parent() {
            Some(directory) if cfg!(unix) => File::open(directory)?.sync_all(),
            _ => Ok(()),
        }
    }
}
