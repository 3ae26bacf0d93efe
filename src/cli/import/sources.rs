//! Finds the documents under a path, and names their rooms.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use crate::cli::file_names::{self, NAME_EXTENSION};

/// Sixteen times the default `update_size`. A wrong path can be endless.
const DOCUMENT_BYTES: u64 = 1 << 30;

/// Any other extension is part of the room's name, as in `notes.md`.
const EXTENSIONS: [&str; 15] = [
    "loro",
    "yjs",
    "ydoc",
    "ysweet",
    "automerge",
    "amrg",
    "bin",
    "blob",
    "dat",
    "snapshot",
    "update",
    "b64",
    "base64",
    "hex",
    "txt",
];

/// y-sweet keeps each document in a directory that has its name.
const Y_SWEET_FILE: &str = "data.ysweet";

/// automerge-repo keeps each under `<first two characters of its id>/<the rest>`, in these.
const CHUNK_DIRECTORIES: [&str; 2] = ["snapshot", "incremental"];
const SYNC_STATES: &str = "sync-state";
const STORAGE_ID: &str = "st/orage-adapter-id";

const LEVELDB: &str = "it is a LevelDB database, which syncmux does not read; for each name of \
    y-leveldb's getAllDocNames(), write Y.encodeStateAsUpdate(await getYDoc(name)) to a file";

/// One document.
pub(super) struct Source {
    pub(super) path: PathBuf,
    pub(super) room: String,
    /// Its bytes are these, one after another.
    files: Vec<PathBuf>,
}

impl Source {
    pub(super) fn read(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for path in &self.files {
            let left = DOCUMENT_BYTES + 1 - bytes.len() as u64;
            File::open(path)?.take(left).read_to_end(&mut bytes)?;
        }
        if bytes.len() as u64 > DOCUMENT_BYTES {
            return Err(io::Error::other("it is larger than 1 GiB"));
        }
        Ok(bytes)
    }
}

/// Subdirectories become parts of a room's name.
pub(super) fn find(path: &Path, prefix: &str) -> io::Result<Vec<Source>> {
    let mut found = Vec::new();
    if path.metadata()?.is_dir() {
        walk(path, prefix, true, &mut found)?;
    } else if path.ends_with(Y_SWEET_FILE) {
        let absolute = fs::canonicalize(path)?;
        let room = prefix.to_owned() + &name_of(absolute.parent().unwrap_or(path));
        found.push(Source { path: path.into(), room, files: vec![path.into()] });
    } else {
        found.push(file(path, prefix));
    }
    Ok(found)
}

fn walk(directory: &Path, prefix: &str, is_top: bool, found: &mut Vec<Source>) -> io::Result<()> {
    let entries = entries(directory)?;
    let has = |start: &str| entries.iter().any(|entry| name_of(entry).starts_with(start));
    if has("CURRENT") && has("MANIFEST-") {
        return Err(io::Error::other(LEVELDB));
    }
    if has("format") && directory.join("db").is_dir() {
        return Err(io::Error::other("it is a syncmux data directory; export or back it up first"));
    }
    if let Some(id) = automerge_id(directory, &entries)? {
        let chunks = CHUNK_DIRECTORIES.iter().map(|name| directory.join(name));
        let files: io::Result<Vec<_>> =
            chunks.filter(|path| path.is_dir()).map(|path| self::entries(&path)).collect();
        let files = files?.concat();
        // A document that was asked for and never found leaves only sync states.
        found.extend((!files.is_empty()).then(|| Source {
            path: directory.into(),
            room: id,
            files,
        }));
        return Ok(());
    }

    for path in entries {
        // Links to directories are not followed, since they can form a loop.
        if path.symlink_metadata()?.is_dir() {
            let inner = format!("{prefix}{}/", file_names::decode(&name_of(&path)));
            walk(&path, &inner, false, found)?;
        } else if path.ends_with(Y_SWEET_FILE) && is_top {
            found.extend(find(&path, prefix)?);
        } else if path.ends_with(Y_SWEET_FILE) {
            let room = prefix.strip_suffix('/').unwrap_or(prefix).to_owned();
            found.push(Source { files: vec![path.clone()], path, room });
        } else if !path.ends_with(STORAGE_ID)
            && path.extension().is_none_or(|it| it != NAME_EXTENSION)
        {
            found.push(file(&path, prefix));
        }
    }
    Ok(())
}

fn file(path: &Path, prefix: &str) -> Source {
    let name = name_of(path);
    let stem = match name.rsplit_once('.') {
        Some((stem, extension)) if EXTENSIONS.contains(&&*extension.to_lowercase()) => stem,
        _ => &name,
    };
    let recorded = fs::read_to_string(path.with_file_name(format!("{stem}.{NAME_EXTENSION}")));
    let room = prefix.to_owned() + &recorded.unwrap_or_else(|_| file_names::decode(stem));
    Source { path: path.into(), room, files: vec![path.into()] }
}

/// The id of the automerge-repo document that `directory` holds, if it holds one.
fn automerge_id(directory: &Path, entries: &[PathBuf]) -> io::Result<Option<String>> {
    let is_part = |entry: &PathBuf| {
        let name = name_of(entry);
        entry.is_dir() && (CHUNK_DIRECTORIES.contains(&&*name) || name == SYNC_STATES)
    };
    if entries.is_empty() || !entries.iter().all(is_part) {
        return Ok(None);
    }
    let directory = fs::canonicalize(directory)?;
    let start = directory.parent().map(name_of).filter(|start| start.len() == 2);
    Ok(start.map(|start| start + &name_of(&directory)))
}

/// In order, without hidden files such as `.DS_Store`.
fn entries(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let named = |error: io::Error| io::Error::other(format!("{directory:?}: {error}"));
    let paths = fs::read_dir(directory).map_err(named)?.map(|entry| Ok(entry?.path()));
    let mut paths: Vec<_> = paths.collect::<io::Result<_>>()?;
    paths.retain(|path| !name_of(path).starts_with('.'));
    paths.sort();
    Ok(paths)
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
