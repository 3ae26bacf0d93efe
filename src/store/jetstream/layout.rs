//! The names of the streams and their subjects. They are in users' clusters: never change one.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use syncmux_bus::RoomName;

use crate::store::{Table, backup::TABLES};

/// Each has a leader of its own, so the servers share the work, and they sync side by side.
const LOG_SHARDS: u8 = 4;

pub(super) struct Layout {
    pub(super) cluster: String,
}

/// A subject, or a filter of subjects, with the stream that holds it.
#[derive(Clone, Debug)]
pub(super) struct Subject {
    pub(super) stream: String,
    pub(super) name: String,
}

impl Layout {
    /// All of each stream, with whether it keeps only a subject's last message.
    pub(super) fn streams(&self) -> Vec<(Subject, bool)> {
        let latest = ["claims", "tables", "names"].map(|stream| (self.subject(stream, ">"), true));
        let whole = (0..LOG_SHARDS).map(|shard| format!("log{shard}")).chain(["blobs".to_owned()]);
        latest.into_iter().chain(whole.map(|stream| (self.subject(&stream, ">"), false))).collect()
    }

    pub(super) fn format(&self) -> Subject {
        self.subject("names", "format")
    }

    pub(super) fn name(&self, room: &RoomName) -> Subject {
        self.subject("names", &format!("room.{}", token(room)))
    }

    pub(super) fn names(&self) -> Subject {
        self.subject("names", "room.*")
    }

    pub(super) fn claim(&self, room: &RoomName) -> Subject {
        self.subject("claims", &token(room))
    }

    pub(super) fn log(&self, room: &RoomName) -> Subject {
        let shard = blake3::hash(room.as_str().as_bytes()).as_bytes()[0] % LOG_SHARDS;
        self.subject(&format!("log{shard}"), &token(room))
    }

    pub(super) fn row(&self, table: Table, key: &[u8]) -> Subject {
        self.subject("tables", &format!("{}.{}", tag(table), digest(key)))
    }

    pub(super) fn table(&self, table: Table) -> Subject {
        self.subject("tables", &format!("{}.*", tag(table)))
    }

    pub(super) fn tables(&self) -> Subject {
        self.subject("tables", ">")
    }

    pub(super) fn blob(&self, key: &[u8]) -> Subject {
        self.subject("blobs", &digest(key))
    }

    pub(super) fn blobs(&self) -> Subject {
        self.subject("blobs", "*")
    }

    /// In no stream: a node has changed a table.
    pub(super) fn hint(&self) -> String {
        format!("{}.store.hint", self.cluster)
    }

    /// In no stream: every running node answers it.
    pub(super) fn roll_call(&self) -> String {
        format!("{}.store.roll", self.cluster)
    }

    fn subject(&self, stream: &str, rest: &str) -> Subject {
        let cluster = &self.cluster;
        Subject {
            stream: format!("{cluster}_{stream}"),
            name: format!("{cluster}.store.{stream}.{rest}"),
        }
    }
}

impl Subject {
    /// Where the pieces go of what is too big for one message here.
    pub(super) fn parts(&self) -> Self {
        Self { stream: self.stream.clone(), name: format!("{}.parts", self.name) }
    }
}

/// The table that [`Layout::row`] has put in `subject`.
pub(super) fn table_in(subject: &str) -> Option<Table> {
    let tag: u8 = subject.rsplit('.').nth(1)?.parse().ok()?;
    TABLES.iter().find(|(known, _)| *known == tag).map(|&(_, table)| table)
}

fn tag(table: Table) -> u8 {
    TABLES.iter().find(|(_, known)| *known == table).expect("every table has a tag").0
}

fn token(room: &RoomName) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(room.as_str())
}

/// A key may be longer than NATS lets a subject be.
fn digest(key: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(blake3::hash(key).as_bytes())
}
