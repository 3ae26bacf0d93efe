//! The column encodings, read without expanding them.

use syncmux_bus::{
    Refusal,
    wire::{Reader, WireError},
};

use super::require;

/// A run-length encoded column: a positive count and one value, or a negative count and that many.
pub(super) struct Runs<'a> {
    reader: Reader<'a>,
    left: u64,
    repeated: Option<u64>,
    read: fn(&mut Reader<'a>) -> Result<u64, WireError>,
    sum: i64,
}

impl<'a> Runs<'a> {
    pub(super) fn of_numbers(column: &'a [u8]) -> Self {
        Self {
            reader: Reader::new(column),
            left: 0,
            repeated: None,
            read: Reader::var_uint,
            sum: 0,
        }
    }

    pub(super) fn of_bytes(column: &'a [u8]) -> Self {
        Self { read: |reader| reader.byte().map(u64::from), ..Self::of_numbers(column) }
    }

    pub(super) fn next(&mut self) -> Result<u64, Refusal> {
        if self.left == 0 {
            self.start_run()?;
        }
        self.left -= 1;
        Ok(self.repeated.map_or_else(|| (self.read)(&mut self.reader), Ok)?)
    }

    /// The next value of a column that holds the differences between them.
    pub(super) fn next_sum(&mut self) -> Result<i64, Refusal> {
        self.sum = self.sum.saturating_add(unzigzag(self.next()?));
        Ok(self.sum)
    }

    /// What follows the column, which must end with a run.
    pub(super) fn finish(self) -> Result<Reader<'a>, Refusal> {
        require(self.left == 0, "a column is longer than its table")?;
        Ok(self.reader)
    }

    /// How many values the column claims to hold.
    pub(super) fn count(mut self) -> Result<usize, Refusal> {
        let mut count = 0usize;
        while !self.reader.rest().is_empty() {
            self.start_run()?;
            count = count.saturating_add(self.left as usize);
            while self.repeated.is_none() && self.left > 0 {
                self.next()?;
            }
        }
        Ok(count)
    }

    fn start_run(&mut self) -> Result<(), Refusal> {
        let count = signed(&mut self.reader)?;
        require(count != 0, "a run is empty")?;
        self.left = count.unsigned_abs();
        self.repeated = (count > 0).then(|| (self.read)(&mut self.reader)).transpose()?;
        Ok(())
    }
}

/// Checks the number of fields that starts a struct. More would be fields that we have not read.
pub(super) fn fields(reader: &mut Reader, count: usize) -> Result<(), Refusal> {
    require(reader.var_uint()? == count as u64, "a table has the wrong number of fields")
}

/// The columns of a table.
pub(super) fn columns<'a, const N: usize>(
    reader: &mut Reader<'a>,
) -> Result<[&'a [u8]; N], Refusal> {
    fields(reader, N)?;
    let mut columns = [&[][..]; N];
    for column in &mut columns {
        *column = reader.var_bytes()?;
    }
    Ok(columns)
}

/// The columns of a struct whose one field is a table.
pub(in crate::document::loro) fn lone_table<const N: usize>(
    bytes: &[u8],
) -> Result<[&[u8]; N], Refusal> {
    let mut reader = Reader::new(bytes);
    fields(&mut reader, 1)?;
    columns(&mut reader)
}

/// Skips `count` flags, which are stored as the lengths of their alternating runs.
pub(super) fn skip_flags(reader: &mut Reader, mut count: u64) -> Result<(), Refusal> {
    while count > 0 {
        let run = reader.var_uint()?;
        require(run <= count, "a column is longer than its table")?;
        count -= run;
    }
    Ok(())
}

/// Reads `count` numbers: the first in full, and for the others how their difference changes, in
/// as few bits as it takes.
pub(super) fn second_differences(
    reader: &mut Reader,
    count: usize,
    mut visit: impl FnMut(i64) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    const WIDTHS: [u32; 6] = [0, 7, 9, 12, 21, 64];
    require(reader.byte()? == u8::from(count > 0), "a column differs in length from its table")?;
    let (mut value, mut difference) = (if count > 0 { signed(reader)? } else { 0 }, 0i64);
    let bits_in_last_byte = usize::from(reader.byte()?);
    let (bytes, mut position) = (reader.rest(), 0);
    let mut bit = || {
        let byte = bytes.get(position / 8).ok_or(WireError::Truncated)?;
        position += 1;
        Ok::<_, WireError>(i64::from(byte >> (7 - (position - 1) % 8) & 1))
    };
    for index in 0..count {
        if index > 0 {
            let mut class = 0;
            while class < WIDTHS.len() - 1 && bit()? == 1 {
                class += 1;
            }
            let width = WIDTHS[class];
            let raw = (0..width).try_fold(0, |raw: i64, _| bit().map(|bit| raw << 1 | bit))?;
            let bias = if matches!(width, 0 | 64) { 0 } else { (1 << (width - 1)) - 1 };
            difference = difference.wrapping_add(raw - bias);
            value = value.wrapping_add(difference);
        }
        visit(value)?;
    }
    let is_whole = position == 0 || bits_in_last_byte == (position - 1) % 8 + 1;
    require(is_whole, "a column differs in length from its table")?;
    reader.take(position.div_ceil(8))?;
    Ok(())
}

/// A zigzag integer.
pub(super) fn signed(reader: &mut Reader) -> Result<i64, WireError> {
    reader.var_uint().map(unzigzag)
}

fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}
