//! `syncmux export`.

use std::{
    fs,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use super::{
    draft::Draft,
    failure::{Context, Failure},
    file_names::{self, NAME_EXTENSION, Stems},
    target::{Client, Error, Intent, Room, Target, encoded},
    terminal::{Progress, counted, print, printable_json, remark},
};

/// The kinds of document that have content to show, and that `import` takes back.
const CRDTS: [&str; 3] = ["loro", "yjs", "automerge"];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub(super) struct Export {
    /// The room to export
    #[arg(group = "which")]
    room: Option<String>,
    /// Export every room, into the directory --out
    #[arg(long, group = "which", requires = "out")]
    all: bool,
    /// Export the rooms whose names start with this, into the directory --out
    #[arg(long, group = "which", requires = "out", value_name = "TEXT")]
    prefix: Option<String>,
    /// The file for one room, or an empty or new directory for many [default: stdout]
    #[arg(long, short, value_name = "PATH")]
    out: Option<PathBuf>,
    /// What to write
    #[arg(long, value_enum, default_value_t = Format::Json)]
    format: Format,
    /// Which of a room's documents
    #[arg(long, value_name = "KIND", value_parser = CRDTS)]
    document: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// The content, without its history
    Json,
    /// The library's own bytes, which `import` takes back
    Native,
}

struct Exporter {
    gateway: Client,
    format: Format,
    document: Option<String>,
}

impl Export {
    pub(super) fn run(self) -> Result<(), Failure> {
        let Self { room, prefix, out, format, document, target, .. } = self;
        let out = out.filter(|out| out != Path::new("-"));
        if out.is_none() && format == Format::Native && io::stdout().is_terminal() {
            return Err(Failure::new(
                "a native document is binary; redirect stdout, or give --out",
            ));
        }
        let exporter = Exporter { gateway: target.connect(Intent::Read)?, format, document };
        match (room, out) {
            (Some(room), out) => {
                exporter.one(&room, out.as_deref()).context(format_args!("cannot export {room:?}"))
            }
            (None, Some(out)) => exporter.many(&prefix.unwrap_or_default(), &out),
            (None, None) => Err(Failure::new("many rooms need a directory for --out")),
        }
    }
}

impl Exporter {
    fn one(&self, name: &str, out: Option<&Path>) -> Result<(), Failure> {
        let room = self.gateway.room(name)?;
        let content = match self.kinds(&room)[..] {
            [kind] => self.fetch(name, kind)?,
            [] => return Err(Failure::new(self.lack(&room))),
            ref several => {
                let several = several.join(", ");
                return Err(Failure::new(format!("choose one of {several} with --document")));
            }
        };
        match out {
            Some(path) => Draft::write_whole(path, &content).context(format_args!("{path:?}")),
            None => Ok(print(content).map(drop)?),
        }
    }

    fn many(&self, prefix: &str, directory: &Path) -> Result<(), Failure> {
        let cannot_write = format!("cannot export into {directory:?}");
        // Files of an earlier export would pass for rooms that are still there.
        if fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some()) {
            return Err("it is not empty").context(cannot_write);
        }
        let mut names = Vec::new();
        for page in self.gateway.pages(prefix) {
            let page = page.context("cannot list the rooms")?;
            names.extend(page.iter().filter_map(|room| room["name"].as_str().map(str::to_owned)));
        }
        fs::create_dir_all(directory).context(&cannot_write)?;

        let (mut stems, mut progress) = (Stems::default(), Progress::start());
        let (mut exported, mut failed) = (0, 0);
        for (index, name) in names.iter().enumerate() {
            progress.show(format_args!("{index} of {} rooms", names.len()));
            match self.files(name, &stems.next(name)) {
                Ok(files) => {
                    exported += usize::from(!files.is_empty());
                    for (file, content) in files {
                        Draft::write_whole(&directory.join(file), &content)
                            .context(&cannot_write)?;
                    }
                }
                Err(error) if error.is_final() => return Err(error.into()),
                Err(error) => {
                    remark(format_args!("cannot export {name:?}: {error}"));
                    failed += 1;
                }
            }
        }
        remark(format_args!("exported {} into {directory:?}", counted(exported, "room")));
        match failed {
            0 => Ok(()),
            _ => Err(Failure::new(format!("{} could not be exported", counted(failed, "room")))),
        }
    }

    /// The names and contents of a room's files.
    fn files(&self, name: &str, stem: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let room = self.gateway.room(name)?;
        let (kinds, mut files) = (self.kinds(&room), Vec::new());
        for kind in &kinds {
            let file = match (self.format, kinds.len()) {
                (Format::Native, _) => format!("{stem}.{kind}"),
                (Format::Json, 1) => format!("{stem}.json"),
                (Format::Json, _) => format!("{stem}.{kind}.json"),
            };
            files.push((file, self.fetch(name, kind)?));
        }
        if !kinds.is_empty() && file_names::is_shortened(stem) {
            files.push((format!("{stem}.{NAME_EXTENSION}"), name.into()));
        }
        for kind in room.documents.keys().filter(|kind| !CRDTS.contains(&kind.as_str())) {
            remark(format_args!("skipped the {kind} document of {name:?}; a backup holds it"));
        }
        Ok(files)
    }

    /// A bridged room's documents are one content, which importing each of them would repeat.
    fn kinds(&self, room: &Room) -> Vec<&'static str> {
        let is_wanted = |kind: &&str| self.document.as_deref().is_none_or(|only| only == *kind);
        let stored = CRDTS.into_iter().filter(|kind| room.documents.contains_key(*kind));
        stored.filter(is_wanted).take(if room.bridged { 1 } else { CRDTS.len() }).collect()
    }

    fn lack(&self, room: &Room) -> String {
        let stored: Vec<_> = room.documents.keys().map(String::as_str).collect();
        let wanted = self.document.as_deref().unwrap_or("loro, yjs or automerge");
        match stored[..] {
            [] => "it has no document; `syncmux rooms` lists the rooms".to_owned(),
            _ => format!("it has no {wanted} document, only {}", stored.join(", ")),
        }
    }

    fn fetch(&self, name: &str, kind: &str) -> Result<Vec<u8>, Error> {
        let room = format!("/api/rooms/{}", encoded(name));
        match self.format {
            Format::Native => self.gateway.get(&format!("{room}/documents/{kind}")),
            Format::Json => {
                let json = self.gateway.get(&format!("{room}/json?document={kind}"))?;
                Ok((printable_json(String::from_utf8_lossy(&json).trim_end()) + "\n").into())
            }
        }
    }
}
