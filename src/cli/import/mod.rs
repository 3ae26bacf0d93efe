//! `syncmux import`.

mod native;
mod sources;
mod yjs;

use std::{collections::HashMap, path::PathBuf};

use syncmux_bus::RoomName;

use super::{
    failure::{Context, Failure},
    rooms,
    target::{Client, Error, Intent, Room, Target, encoded},
    terminal::{Progress, counted, print, printable, remark},
};
use native::Native;
use sources::Source;

#[derive(clap::Args)]
pub(super) struct Import {
    /// A Loro, Yjs or Automerge file; a directory of them; or y-sweet's or automerge-repo's storage
    path: PathBuf,
    /// The room for one file [default: the file's name without its extension]
    #[arg(long, value_name = "NAME", conflicts_with = "prefix")]
    room: Option<String>,
    /// Put this before each room's name, except automerge-repo's ids
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Only list what kind each file is, and which room it would go to
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    target: Target,
}

struct Importer {
    gateway: Client,
    /// The kind that each bridged room has been given.
    bridged: HashMap<String, &'static str>,
}

impl Import {
    pub(super) fn run(self) -> Result<(), Failure> {
        let cannot_import = format!("cannot import {:?}", self.path);
        let mut sources = sources::find(&self.path, &self.prefix).context(&cannot_import)?;
        match (&mut sources[..], self.room) {
            ([], _) => return Err("it holds no files").context(cannot_import),
            ([only], Some(room)) => only.room = room,
            (_, Some(_)) => return Err("--room is for one document").context(cannot_import),
            (_, None) => {}
        }

        // Not before there is something to import: connecting may make a data directory.
        let (mut target, mut importer) = ((!self.dry_run).then_some(self.target), None);
        let (mut progress, mut failed, mut last_room) = (Progress::start(), 0, None);
        for (index, source) in sources.iter().enumerate() {
            progress.show(format_args!("{index} of {} documents", sources.len()));
            let mut fail = |cause: &dyn std::fmt::Display| {
                remark(format_args!("cannot import {:?}: {cause}", source.path));
                failed += 1;
            };
            let native = match read(source) {
                Ok(native) => native,
                Err(cause) if sources.len() == 1 => return Err(cause).context(cannot_import),
                Err(cause) => {
                    fail(&cause);
                    continue;
                }
            };
            if let Some(target) = target.take() {
                let gateway = target.connect(Intent::Write)?;
                importer = Some(Importer { gateway, bridged: HashMap::new() });
            }
            let Some(importer) = &mut importer else {
                let line = format!("{:?}: {} for {:?}", source.path, native.kind, source.room);
                print(printable(&line) + "\n")?;
                continue;
            };
            match importer.import(&source.room, native) {
                Ok(room) => last_room = Some(room),
                Err(error) if error.is_final() || sources.len() == 1 => {
                    return Err(error).context(format_args!("cannot import {:?}", source.path));
                }
                Err(error) => fail(&error),
            }
        }

        match (&sources[..], last_room) {
            ([only], Some(room)) => {
                remark(format_args!("imported {:?} into {:?}", only.path, only.room));
                print(rooms::addresses(&room.addresses))?;
            }
            (_, Some(_)) => {
                remark(format_args!("imported {}", counted(sources.len() - failed, "document")));
            }
            (_, None) => {}
        }
        match failed {
            0 => Ok(()),
            _ => Err(Failure::new(format!("{failed} of {} cannot be imported", sources.len()))),
        }
    }
}

impl Importer {
    fn import(&mut self, name: &str, Native { kind, updates }: Native) -> Result<Room, Error> {
        if let Some(first) = self.bridged.get(name).filter(|first| **first != kind) {
            return Err(Error::Refused(format!(
                "the bridged room {name:?} has just been given a {first} document, \
                 and a {kind} one could double its content"
            )));
        }
        for update in updates {
            self.gateway.post(&format!("/api/rooms/{}/documents/{kind}", encoded(name)), update)?;
        }
        let room = self.gateway.room(name)?;
        if room.bridged {
            self.bridged.insert(name.to_owned(), kind);
        }
        if !room.addresses.contains_key(kind) {
            remark(format_args!(
                "{kind} clients cannot ask for {name:?}; bridge it, or choose another with --room"
            ));
        }
        Ok(room)
    }
}

fn read(source: &Source) -> Result<Native, Failure> {
    RoomName::new(&source.room).context(format_args!("{:?} cannot name a room", source.room))?;
    Native::recognise(source.read()?)
}
