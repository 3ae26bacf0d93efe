//! `syncmux backup` and `syncmux restore`.

use std::{
    fs::File,
    io::{self, BufReader, IsTerminal, Read, Write},
    path::{Path, PathBuf},
};

use bytesize::ByteSize;

use super::{
    draft::Draft,
    failure::{Context, Failure},
    target::{Intent, Place, Target},
    terminal::{Progress, counted, remark},
};
use crate::store::{
    ClusterRestoreError, EmbeddedStore, JetStream, RestoreError,
    backup::{MAGIC, ReadError, Reader, Summary},
};

#[derive(clap::Args)]
pub(super) struct Backup {
    /// The file to write, or - for stdout. An earlier backup there is replaced once this one is whole
    file: PathBuf,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub(super) struct Restore {
    /// A file from `syncmux backup`, or - for stdin
    file: PathBuf,
    /// Only check that the file is whole
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    place: Place,
}

/// Copies what is read through it, and shows how much that has been.
struct Tee<R, W> {
    input: R,
    copy: W,
    bytes: u64,
    progress: Progress,
}

impl Backup {
    pub(super) fn run(self) -> Result<(), Failure> {
        let file = &self.file;
        let cannot_write = format!("cannot write {file:?}");
        let mut draft = None;
        if file != Path::new("-") {
            draft = Some(Draft::new(file).context(&cannot_write)?);
            if !is_replaceable(file).context(&cannot_write)? {
                return Err("it exists and is not a backup").context(cannot_write);
            }
        } else if io::stdout().is_terminal() {
            return Err(Failure::new("a backup is binary; redirect stdout, or name a file"));
        }

        let gateway = self.target.connect(Intent::Read)?;
        let answer = gateway.stream("/api/backup").context("no backup was made")?;
        let summary = match &mut draft {
            Some(draft) => verify(Tee::new(answer, draft.file())),
            None => verify(Tee::new(answer, io::stdout().lock())),
        };
        let summary = summary.context("no backup was made")?;
        draft.map_or_else(|| io::stdout().flush(), Draft::finish).context(cannot_write)?;

        report(&summary, format!("backed up {} to {file:?}", contents(&summary)));
        match summary.left_out.len() {
            0 => Ok(()),
            count => Err(Failure::new(format!("the backup lacks {}", counted(count, "room")))),
        }
    }
}

impl Restore {
    pub(super) fn run(self) -> Result<(), Failure> {
        let file = &self.file;
        let cannot_read = format!("cannot restore from {file:?}");
        let input: Box<dyn Read> = if file == Path::new("-") {
            Box::new(io::stdin().lock())
        } else {
            Box::new(File::open(file).context(&cannot_read)?)
        };
        let input = Tee::new(input, io::sink());
        if self.dry_run {
            let summary = verify(input).context(cannot_read)?;
            report(&summary, format!("{file:?} is whole, with {}", contents(&summary)));
            return Ok(());
        }

        let config = self.place.config()?;
        let mut backup = Reader::new(BufReader::new(input)).context(&cannot_read)?;
        let place = config.data_place();
        let cannot_write = format!("cannot restore into {place}");
        if let Some(cluster) = &config.cluster {
            // Its threads keep the connection alive while this one waits for the file.
            let runtime = tokio::runtime::Runtime::new().context(&cannot_write)?;
            match runtime.block_on(JetStream::restore(cluster, &mut backup)) {
                Err(ClusterRestoreError::Backup(error)) => return Err(error).context(cannot_read),
                restored => restored.context(cannot_write)?,
            }
        } else {
            match EmbeddedStore::restore(&config.data, &mut backup) {
                Err(RestoreError::Backup(error)) => return Err(error).context(cannot_read),
                restored => restored.context(cannot_write)?,
            }
        }
        let summary = backup.into_summary();
        report(&summary, format!("restored {} into {place}", contents(&summary)));
        Ok(())
    }
}

impl<R, W> Tee<R, W> {
    fn new(input: R, copy: W) -> Self {
        Self { input, copy, bytes: 0, progress: Progress::start() }
    }
}

impl<R: Read, W: Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.copy.write_all(&buffer[..count])?;
        self.bytes += count as u64;
        self.progress.show(format_args!("{} so far", ByteSize(self.bytes)));
        Ok(count)
    }
}

/// A slip such as `syncmux backup syncmux.toml` must not cost that file.
fn is_replaceable(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    if path.try_exists()? {
        File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    }
    Ok(MAGIC.starts_with(&start))
}

fn verify(input: impl Read) -> Result<Summary, ReadError> {
    let mut backup = Reader::new(BufReader::new(input))?;
    while backup.read()?.is_some() {}
    Ok(backup.into_summary())
}

fn contents(Summary { rooms, blobs, bytes, .. }: &Summary) -> String {
    format!("{} and {} ({})", counted(*rooms, "room"), counted(*blobs, "blob"), ByteSize(*bytes))
}

fn report(summary: &Summary, outcome: String) {
    for (room, cause) in &summary.left_out {
        remark(format_args!("the damaged room {:?} is left out: {cause}", room.as_str()));
    }
    remark(outcome);
}
