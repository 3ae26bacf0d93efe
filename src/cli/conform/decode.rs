//! `syncmux conform decode`.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use syncmux_bus::Frame;

use super::suite_parser;
use crate::{
    cli::{
        failure::{Context, Failure},
        terminal::{print, printable_json},
    },
    conform::{Sender, Suite},
};

/// The largest frame that a gateway takes by default, written in hex with spaces.
const INPUT_BYTES: u64 = 200 << 20;

#[derive(clap::Args)]
pub(super) struct Decode {
    #[arg(value_parser = suite_parser())]
    protocol: &'static Suite,
    /// The frame in hex, or a file with its bytes or their hex; `-` is standard input
    #[arg(required = true, value_name = "HEX|FILE")]
    frame: Vec<String>,
    /// Who has sent it, where that matters [default: whoever could have]
    #[arg(long)]
    from: Option<Sender>,
}

impl Decode {
    pub(super) fn run(self) -> Result<(), Failure> {
        let bytes = match &self.frame[..] {
            [dash] if dash == "-" => read(io::stdin())?,
            [path] if Path::new(path).is_file() => {
                File::open(path).and_then(read).context(format_args!("cannot read {path:?}"))?
            }
            words => from_hex(&words.join(" "))
                .ok_or_else(|| Failure::new("the frame is neither hex nor a file"))?,
        };
        let frame = Frame::Binary(bytes.into());
        let decode = |from| (self.protocol.decode)(&frame, from);
        let fields = match self.from {
            Some(from) => decode(from),
            None => decode(Sender::Client).or_else(|why| decode(Sender::Server).map_err(|_| why)),
        };
        let fields = fields.context(format_args!("this is no {} frame", self.protocol.name))?;
        print(printable_json(&format!("{fields:#}\n")))?;
        Ok(())
    }
}

/// No frame of any protocol is all hex digits, so a file that is holds hex.
fn read(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if input.take(INPUT_BYTES + 1).read_to_end(&mut bytes)? as u64 > INPUT_BYTES {
        return Err(io::Error::other(format!("it has more than {INPUT_BYTES} bytes")));
    }
    let text = crate::config::decode_text(&bytes).ok();
    Ok(text.and_then(|text| from_hex(&text)).filter(|it| !it.is_empty()).unwrap_or(bytes))
}

/// As debuggers print it: with spaces, commas, colons or `0x`.
fn from_hex(text: &str) -> Option<Vec<u8>> {
    let words = text.split(|c: char| c.is_whitespace() || ",:".contains(c));
    hex::decode(words.map(|word| word.strip_prefix("0x").unwrap_or(word)).collect::<String>()).ok()
}
