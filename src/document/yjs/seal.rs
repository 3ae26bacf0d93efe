//! Hides from yrs the content that it would not give back as it came.
//!
//! yrs turns a `BigInt` into a number and -0 into 0, shuffles the keys of objects, refuses some
//! JSON that JavaScript writes, drops the `meta` of a subdocument, and misreads XML hooks. So such
//! content goes in wrapped, and is unwrapped on the way out. So does what a reader of the yrs
//! document could not tell from other content, such as an embed from text:
//!
//! | Content | In yrs |
//! |---|---|
//! | buffer, array, object, `BigInt`, -0, string like old JSON | a buffer of the encoded value |
//! | binary content | the same, as if it were a buffer |
//! | value in the old JSON form | [`OLD_JSON`], and a string that holds the JSON |
//! | JSON of a format, except `null`, `true` and `false` | a string that holds the JSON |
//! | JSON of an embed | an object with one string that holds the JSON |
//! | subdocument | an embed of an array with one string, its encoding in hex |
//! | XML hook, or element whose name starts with NUL | an element named NUL, its type, its name |

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use serde_json::{from_str, json};
use syncmux_bus::{
    Refusal,
    wire::{Reader, Writer},
};

use super::{
    block::{
        Block, Kind,
        container::{XML_ELEMENT, XML_HOOK},
    },
    value::{self, ARRAY, BIG_INTEGER, BUFFER, INTEGER, OBJECT, STRING},
};

const NEGATIVE_ZERO: u8 = 0x40;

/// Starts a value in the old JSON form, which yrs shows as a string. JSON ignores it.
pub(super) const OLD_JSON: &str = "\r\t";

#[derive(Serialize, Deserialize)]
struct Embed {
    json: String,
}

/// Whether an encoded value goes into yrs in a buffer.
pub(super) fn is_wrapped(value: &[u8]) -> bool {
    match value {
        [BUFFER | ARRAY | OBJECT | BIG_INTEGER, ..] | [INTEGER, NEGATIVE_ZERO] => true,
        [STRING, rest @ ..] => {
            Reader::new(rest).var_bytes().is_ok_and(|text| text.starts_with(OLD_JSON.as_bytes()))
        }
        _ => false,
    }
}

/// Makes a block fit for yrs.
pub(super) fn seal(block: &mut Block) -> Result<(), Refusal> {
    let (mut reader, mut body) = (Reader::new(&block.body), Vec::new());
    match block.kind {
        Kind::Values => {
            for _ in 0..block.len {
                match value::read(&mut reader, usize::MAX)? {
                    value if is_wrapped(value) => {
                        body.put_u8(BUFFER);
                        body.put_var_bytes(value);
                    }
                    value => body.put_slice(value),
                }
            }
        }
        Kind::Binary => body.put_var_bytes(&[&[BUFFER], &*block.body].concat()),
        Kind::Json => {
            for _ in 0..block.len {
                body.put_var_bytes(format!("{OLD_JSON}{}", json!(reader.var_str()?)).as_bytes());
            }
        }
        Kind::Embed => {
            let embed = json!(Embed { json: reader.var_str()?.to_owned() });
            body.put_var_bytes(embed.to_string().as_bytes());
        }
        Kind::Format => match last_json(block.kind, &mut reader, &mut body)? {
            "null" | "true" | "false" => return Ok(()),
            json => body.put_var_bytes(json!(json).to_string().as_bytes()),
        },
        Kind::Subdocument => {
            block.kind = Kind::Embed;
            body.put_var_bytes(json!([hex::encode(&block.body)]).to_string().as_bytes());
        }
        Kind::Container => match (reader.byte()?, reader.var_bytes()) {
            (tag @ XML_HOOK, Ok(name)) | (tag @ XML_ELEMENT, Ok(name @ [0, ..])) => {
                body.put_u8(XML_ELEMENT);
                body.put_var_bytes(&[&[0, tag], name].concat());
            }
            _ => return Ok(()),
        },
        Kind::Deleted | Kind::Text => return Ok(()),
    }
    block.body = body.into();
    Ok(())
}

/// Restores a block that came out of yrs.
pub(super) fn unseal(block: &mut Block) -> Result<(), Refusal> {
    let (mut reader, mut body) = (Reader::new(&block.body), Vec::new());
    match block.kind {
        Kind::Values => {
            for _ in 0..block.len {
                match value::read(&mut reader, usize::MAX)? {
                    [BUFFER, sealed @ ..] => body.put_slice(Reader::new(sealed).var_bytes()?),
                    value => body.put_slice(value),
                }
            }
        }
        Kind::Binary => body.put_slice(&reader.var_bytes()?[1..]),
        Kind::Json => {
            for _ in 0..block.len {
                let json: String = from_str(reader.var_str()?).map_err(Refusal::invalid)?;
                body.put_var_bytes(json.as_bytes());
            }
        }
        Kind::Embed | Kind::Format => match last_json(block.kind, &mut reader, &mut body)? {
            json if json.starts_with('{') => {
                let Embed { json } = from_str(json).map_err(Refusal::invalid)?;
                body.put_var_bytes(json.as_bytes());
            }
            json if json.starts_with('"') => {
                body.put_var_bytes(from_str::<String>(json).map_err(Refusal::invalid)?.as_bytes());
            }
            json if json.starts_with('[') => {
                let [encoded]: [&str; 1] = from_str(json).map_err(Refusal::invalid)?;
                body = hex::decode(encoded).map_err(Refusal::invalid)?;
                block.kind = Kind::Subdocument;
            }
            _ => return Ok(()),
        },
        Kind::Container => match (reader.byte()?, reader.var_bytes()) {
            (XML_ELEMENT, Ok([0, tag, name @ ..])) => {
                body.put_u8(*tag);
                body.put_var_bytes(name);
            }
            _ => return Ok(()),
        },
        _ => return Ok(()),
    }
    block.body = body.into();
    Ok(())
}

/// Returns the JSON that ends an embed or a format, and copies what comes before it.
fn last_json<'a>(
    kind: Kind,
    reader: &mut Reader<'a>,
    body: &mut Vec<u8>,
) -> Result<&'a str, Refusal> {
    if kind == Kind::Format {
        body.put_var_bytes(reader.var_bytes()?);
    }
    Ok(reader.var_str()?)
}
