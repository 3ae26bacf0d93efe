//! Reads the TOML file, however an editor has saved it.

use std::{fs, io, path::Path};

use super::{
    Config,
    mistake::{self, Mistake},
};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("line {0} is not valid UTF-8; save the file as UTF-8")]
    NotUtf8(usize),
    #[error("it starts as UTF-16 but does not go on so; save the file as UTF-8")]
    NotUtf16,
    #[error(transparent)]
    Mistake(#[from] Mistake),
}

impl Config {
    pub(crate) fn read(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(&fs::read(path)?)
    }

    /// The line and the key of the setting in the file that `problem` speaks of.
    pub(crate) fn blame(path: &Path, problem: &str) -> Option<(usize, String)> {
        mistake::blame(&decode_text(&fs::read(path).ok()?).ok()?, problem)
    }

    /// Likewise, within one of its routes.
    pub(crate) fn blame_route(path: &Path, index: usize, problem: &str) -> Option<(usize, String)> {
        mistake::blame_route(&decode_text(&fs::read(path).ok()?).ok()?, index, problem)
    }

    fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = decode_text(bytes)?;
        Ok(toml::from_str(&text).map_err(|error| Mistake::new(&text, &error))?)
    }
}

/// The text of a file in UTF-8 or UTF-16, without its byte order mark.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<String, ConfigError> {
    Ok(decode(bytes)?.trim_start_matches('\u{feff}').to_owned())
}

/// TOML starts with ASCII, so a zero byte beside the first character marks UTF-16 as a BOM does.
fn decode(bytes: &[u8]) -> Result<String, ConfigError> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
                ConfigError::NotUtf8(bytes[..error.valid_up_to()].split(|&b| b == b'\n').count())
            });
        }
    };
    let (pairs, []) = bytes.as_chunks() else { return Err(ConfigError::NotUtf16) };
    let text: Result<_, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.map_err(|_| ConfigError::NotUtf16)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SAMPLE: &str =
        "data = \"données\"\n[limits]\nupdate_size = \"2 MiB\"\nsilence_time = \"1m 30s\"\n";

    fn error(text: &str) -> String {
        Config::parse(text.as_bytes()).unwrap_err().to_string()
    }

    #[test]
    fn the_shipped_example_shows_the_defaults() {
        let example = include_bytes!("../../config/syncmux.toml");
        assert_eq!(Config::parse(example).unwrap(), Config::default());
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = Config::parse(SAMPLE.as_bytes()).unwrap();
        assert_eq!(clean.data, Path::new("données"));
        assert_eq!(clean.limits.update_size, 2 << 20);
        assert_eq!(clean.limits.silence_time, Duration::from_secs(90));

        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        for text in [SAMPLE, &windows] {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in
                [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(Config::parse(&bytes).unwrap(), clean);
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let latin_1 = Config::parse(b"log = \"info\"\ndata = \"donn\xe9es\"\n");
        assert!(matches!(latin_1, Err(ConfigError::NotUtf8(2))));
    }

    #[test]
    fn an_error_names_the_line_the_key_and_the_fix() {
        for (line, fix) in [
            ("update_sise = 1", "`update_size`"),
            ("update_size = \"big\"", "16MiB"),
            ("update_size = 0", "above zero"),
            ("silence_time = 30", "with its unit"),
            ("silence_time = \"0s\"", "from \"1ms\""),
            ("nesting = 257", "at most 256"),
            ("rooms_per_connection = -1", "above zero"),
        ] {
            let message = error(&format!("[limits]\n{line}\n"));
            let key = format!("`limits.{}`", line.split(' ').next().unwrap());
            assert!(["line 2", &key, fix].iter().all(|part| message.contains(part)), "{message}");
        }
    }
}
