//! Updates of a Loro `EphemeralStore`. Values are checked and passed on as bytes, never built.

use bytes::Bytes;
use syncmux_bus::{
    Cause, Refusal,
    wire::{Reader, Writer},
};

/// The most keys in one update. A key is a cursor or a name; a busy room has hundreds.
pub(crate) const MAX_KEYS: usize = 1 << 16;

/// The tags of a value.
pub(crate) mod tag {
    pub(crate) const NULL: u8 = 0;
    pub(crate) const BOOL: u8 = 1;
    pub(crate) const FLOAT: u8 = 2;
    pub(crate) const INTEGER: u8 = 3;
    pub(crate) const STRING: u8 = 4;
    pub(crate) const LIST: u8 = 5;
    pub(crate) const MAP: u8 = 6;
    pub(crate) const CONTAINER: u8 = 7;
    pub(crate) const BYTES: u8 = 8;
}

/// One key's entry in an update. Only a strictly later one replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Write<'a> {
    /// UTF-8.
    pub(crate) key: &'a [u8],
    /// `None` deletes the key.
    pub(crate) value: Option<&'a [u8]>,
    /// On the writer's clock.
    pub(crate) unix_millis: i64,
}

pub(crate) fn decode(update: &[u8], nesting: usize) -> Result<Vec<Write<'_>>, Refusal> {
    let read = || {
        let mut reader = Reader::new(update);
        let count = reader.count()?;
        if count > MAX_KEYS {
            return Err(Refusal::new(Cause::TooLarge, format_args!("it has over {MAX_KEYS} keys")));
        }
        let writes =
            (0..count).map(|_| read_write(&mut reader, nesting)).collect::<Result<_, _>>()?;
        reader.finish()?;
        Ok(writes)
    };
    read()
        .map_err(|why| Refusal::new(why.cause.clone(), format_args!("bad ephemeral update: {why}")))
}

pub(crate) fn encode(writes: &[Write<'_>]) -> Bytes {
    let mut update = Vec::new();
    update.put_var_uint(writes.len() as u64);
    for write in writes {
        update.put_var_bytes(write.key);
        update.push(write.value.is_some().into());
        update.extend_from_slice(write.value.unwrap_or_default());
        update.put_var_uint(zigzag(write.unix_millis));
    }
    update.into()
}

pub(crate) fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}

pub(crate) fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

fn read_write<'a>(reader: &mut Reader<'a>, nesting: usize) -> Result<Write<'a>, Refusal> {
    let key = reader.var_str()?.as_bytes();
    let mut value = None;
    if read_flag(reader)? {
        let start = reader.rest();
        skip_value(reader, nesting)?;
        value = Some(&start[..start.len() - reader.rest().len()]);
    }
    Ok(Write { key, value, unix_millis: unzigzag(reader.var_uint()?) })
}

fn read_flag(reader: &mut Reader<'_>) -> Result<bool, Refusal> {
    reader.byte()?.try_into().map_err(|_| Refusal::invalid("a flag is neither 0 nor 1"))
}

pub(crate) fn skip_value(reader: &mut Reader<'_>, nesting: usize) -> Result<(), Refusal> {
    match reader.byte()? {
        tag::NULL => {}
        tag::BOOL => _ = read_flag(reader)?,
        tag::FLOAT => _ = reader.take(size_of::<f64>())?,
        tag::INTEGER => _ = reader.var_uint()?,
        tag::STRING => _ = reader.var_str()?,
        tag::BYTES => _ = reader.var_bytes()?,
        tag::CONTAINER => skip_container_id(reader)?,
        kind @ (tag::LIST | tag::MAP) => {
            let too_deep =
                || Refusal::new(Cause::TooLarge, "a value is deeper than limits.nesting");
            let inner = nesting.checked_sub(1).ok_or_else(too_deep)?;
            for _ in 0..reader.count()? {
                if kind == tag::MAP {
                    reader.var_str()?;
                }
                skip_value(reader, inner)?;
            }
        }
        unknown => return Err(Refusal::invalid(format_args!("unknown value tag {unknown}"))),
    }
    Ok(())
}

/// A root's name, or a peer and a 32-bit counter; then the container's type.
pub(crate) fn skip_container_id(reader: &mut Reader<'_>) -> Result<(), Refusal> {
    if read_flag(reader)? {
        let (_peer, counter) = (reader.var_uint()?, reader.var_uint()?);
        u32::try_from(counter).map_err(|_| Refusal::invalid("a counter has over 32 bits"))?;
    } else {
        reader.var_str()?;
    }
    reader.byte()?;
    Ok(())
}
