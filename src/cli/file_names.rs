//! Room names as file names that are safe on every system, and back.

use std::collections::HashSet;

use percent_encoding::percent_decode_str;

/// The extension of the file that holds a name which is too long to be a file's.
pub(super) const NAME_EXTENSION: &str = "room-name";

/// File systems allow 255 bytes, of which extensions need some.
const STEM_BYTES: usize = 200;

/// Windows takes these for devices, also with a digit or an extension after them.
const DEVICES: [&str; 6] = ["con", "prn", "aux", "nul", "com", "lpt"];

/// Gives each room a stem of its own, also where the file system ignores case.
#[derive(Default)]
pub(super) struct Stems {
    taken: HashSet<String>,
}

impl Stems {
    pub(super) fn next(&mut self, room: &str) -> String {
        let plain = encode(room);
        // `notes.loro.json` may be the Loro document of `notes`.
        let is_ambiguous = [".loro", ".yjs", ".automerge"].iter().any(|end| plain.ends_with(end));
        if plain.len() <= STEM_BYTES && !is_ambiguous && self.taken.insert(plain.to_lowercase()) {
            return plain;
        }
        let hash = blake3::hash(room.as_bytes()).to_hex();
        format!("{}~{}", &plain[..plain.len().min(STEM_BYTES)], &hash[..16])
    }
}

/// Whether the stem lacks part of the name, which then needs a file of its own.
pub(super) fn is_shortened(stem: &str) -> bool {
    stem.contains('~')
}

pub(super) fn decode(stem: &str) -> String {
    percent_decode_str(stem).decode_utf8().map_or_else(|_| stem.to_owned(), String::from)
}

fn encode(room: &str) -> String {
    let first_word = room.split('.').next().unwrap_or(room).to_ascii_lowercase();
    let is_device = DEVICES.contains(&first_word.trim_end_matches(|c: char| c.is_ascii_digit()));
    let escape = |(index, byte): (usize, u8)| {
        let is_plain = byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
        // A leading dot hides a file, and a leading dash makes it an option.
        let starts_badly = index == 0 && (is_device || b"-.".contains(&byte));
        if is_plain && !starts_badly { char::from(byte).into() } else { format!("%{byte:02X}") }
    };
    room.bytes().enumerate().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stem_is_harmless_and_leads_back_to_its_room() {
        for (room, stem) in [
            ("Notes_1.md", "Notes_1.md"),
            ("../up", "%2E.%2Fup"),
            ("-rf", "%2Drf"),
            ("c:\\é ~%41", "c%3A%5C%C3%A9%20%7E%2541"),
            ("COM1.x", "%43OM1.x"),
            ("console", "console"),
        ] {
            assert_eq!(Stems::default().next(room), stem);
            assert_eq!(decode(stem), room);
        }
    }

    #[test]
    fn names_that_would_share_a_file_or_not_fit_get_a_hash() {
        let (mut stems, long) = (Stems::default(), "é".repeat(500));
        assert!(!is_shortened(&stems.next("notes")));
        let hashed = ["Notes", "NOTES", "notes.yjs", &long, &format!("{long}x")];
        let hashed = hashed.map(|room| stems.next(room).to_lowercase());
        assert!(hashed.iter().all(|stem| is_shortened(stem) && stem.len() < 230));
        assert_eq!(HashSet::from(hashed).len(), 5);
    }
}
