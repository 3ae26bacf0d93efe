//! The run-length encoded columns of Automerge's binary format.

use syncmux_bus::{
    Refusal,
    wire::{Reader, WireError},
};

/// A column's id, whether it is compressed, and its [`Kind`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Spec(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// How many rows of the following columns belong to each row.
    Group,
    Unsigned,
    /// Signed differences from the row before.
    Delta,
    Boolean,
    Text,
    /// The type, and above four bits the length, of each value in the `Raw` column.
    ValueMetadata,
    Raw,
}

impl Spec {
    pub(super) fn is_compressed(self) -> bool {
        self.0 & 8 != 0
    }

    pub(super) fn kind(self) -> Kind {
        match self.0 & 7 {
            0 => Kind::Group,
            1 | 2 => Kind::Unsigned,
            3 => Kind::Delta,
            4 => Kind::Boolean,
            5 => Kind::Text,
            6 => Kind::ValueMetadata,
            _ => Kind::Raw,
        }
    }
}

/// The specs and lengths of a block of columns.
pub(super) struct Layout(Vec<(Spec, usize)>);

impl Layout {
    /// The format defines 16 columns; the rest is space for new ones.
    const MAX_COLUMNS: usize = 64;

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Refusal> {
        let count = reader.count()?;
        if count > Self::MAX_COLUMNS {
            return Err(Refusal::invalid(format_args!("a chunk has {count} columns")));
        }
        let columns = (0..count).map(|_| Ok((Spec(reader.var_uint()?), reader.count()?)));
        columns.collect::<Result<_, _>>().map(Self)
    }

    /// Takes the columns' data.
    pub(super) fn columns<'a>(
        self,
        reader: &mut Reader<'a>,
    ) -> Result<Vec<(Spec, &'a [u8])>, WireError> {
        self.0.into_iter().map(|(spec, length)| Ok((spec, reader.take(length)?))).collect()
    }
}

/// A cell that is not null. Booleans are 0 and 1, and deltas are in two's complement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cell<'a> {
    Number(u64),
    Text(&'a [u8]),
}

/// Reads a column, by runs or by rows. It never allocates, so a claimed count costs nothing.
pub(super) struct Column<'a> {
    reader: Reader<'a>,
    kind: Kind,
    is_absent: bool,
    /// The cell of the current run, once there is one.
    cell: Option<Option<Cell<'a>>>,
    rows_left: u64,
    literals_left: u64,
    in_literals: bool,
    /// Whether an encoder would have written what has been read in just this way.
    is_canonical: bool,
    has_content: bool,
    sum: u64,
}

impl<'a> Column<'a> {
    pub(super) fn new(kind: Kind, data: &'a [u8]) -> Self {
        Self {
            reader: Reader::new(data),
            kind,
            is_absent: data.is_empty(),
            cell: None,
            rows_left: 0,
            literals_left: 0,
            in_literals: false,
            is_canonical: true,
            has_content: false,
            sum: 0,
        }
    }

    /// The next run's length and cell.
    pub(super) fn run(&mut self) -> Result<Option<(u64, Option<Cell<'a>>)>, WireError> {
        if self.reader.rest().is_empty() && self.literals_left == 0 {
            return Ok(None);
        }
        let (length, cell) = match self.kind {
            Kind::Boolean => self.boolean_run()?,
            _ => self.value_run()?,
        };
        self.is_canonical &= self.cell != Some(cell);
        self.cell = Some(cell);
        self.has_content |= cell.is_some();
        Ok(Some((length, cell)))
    }

    /// The next row of a column of numbers, with deltas added up.
    pub(super) fn number(&mut self) -> Result<Option<u64>, WireError> {
        let Some(Cell::Number(number)) = self.row()? else { return Ok(None) };
        self.sum = self.sum.wrapping_add(number);
        Ok(Some(if self.kind == Kind::Delta { self.sum } else { number }))
    }

    pub(super) fn text(&mut self) -> Result<Option<&'a [u8]>, WireError> {
        let Some(Cell::Text(text)) = self.row()? else { return Ok(None) };
        Ok(Some(text))
    }

    pub(super) fn is_done(&self) -> bool {
        self.rows_left == 0 && self.literals_left == 0 && self.reader.rest().is_empty()
    }

    /// Whether every row has been read, and an encoder would write those rows as these bytes.
    pub(super) fn ended_canonically(&self) -> bool {
        self.is_done() && self.is_canonical && (self.has_content || self.is_absent)
    }

    /// An absent column is null in every row.
    fn row(&mut self) -> Result<Option<Cell<'a>>, WireError> {
        if self.is_absent {
            return Ok(None);
        }
        while self.rows_left == 0 {
            (self.rows_left, _) = self.run()?.ok_or(WireError::Truncated)?;
        }
        self.rows_left -= 1;
        Ok(self.cell.flatten())
    }

    /// Lengths of runs of false and of true in turn.
    fn boolean_run(&mut self) -> Result<(u64, Option<Cell<'a>>), WireError> {
        let length = self.unsigned()?;
        self.is_canonical &= length > 0 || self.cell.is_none();
        let is_true = self.cell == Some(Some(Cell::Number(0)));
        Ok((length, Some(Cell::Number(is_true.into()))))
    }

    /// A positive count repeats a cell, a negative one lists cells, and zero precedes nulls.
    fn value_run(&mut self) -> Result<(u64, Option<Cell<'a>>), WireError> {
        if self.literals_left == 0 {
            let count = self.signed()?;
            self.is_canonical &= count != 1 && !(count < 0 && self.in_literals);
            self.in_literals = count < 0;
            match count {
                0 => {
                    let nulls = self.unsigned()?;
                    self.is_canonical &= nulls > 0;
                    return Ok((nulls, None));
                }
                1.. => return Ok((count.unsigned_abs(), Some(self.value()?))),
                _ => self.literals_left = count.unsigned_abs(),
            }
        }
        self.literals_left -= 1;
        Ok((1, Some(self.value()?)))
    }

    fn value(&mut self) -> Result<Cell<'a>, WireError> {
        Ok(match self.kind {
            Kind::Delta => Cell::Number(self.signed()?.cast_unsigned()),
            Kind::Text => {
                let length = usize::try_from(self.unsigned()?).unwrap_or(usize::MAX);
                Cell::Text(self.reader.take(length)?)
            }
            _ => Cell::Number(self.unsigned()?),
        })
    }

    fn unsigned(&mut self) -> Result<u64, WireError> {
        let before = self.reader.rest().len();
        let number = self.reader.var_uint()?;
        self.note_width(before, u64::BITS - number.leading_zeros());
        Ok(number)
    }

    fn signed(&mut self) -> Result<i64, WireError> {
        let before = self.reader.rest().len();
        let number = var_int(&mut self.reader)?;
        self.note_width(before, i64::BITS + 1 - (number ^ (number >> 63)).leading_zeros());
        Ok(number)
    }

    fn note_width(&mut self, before: usize, bits: u32) {
        self.is_canonical &= before - self.reader.rest().len() == bits.div_ceil(7).max(1) as usize;
    }
}

/// A signed LEB128 integer.
pub(super) fn var_int(reader: &mut Reader<'_>) -> Result<i64, WireError> {
    let mut number = 0_i128;
    for shift in (0..i64::BITS).step_by(7) {
        let byte = reader.byte()?;
        number |= i128::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            let sign = i128::from(byte & 0x40) << (shift + 1);
            return i64::try_from(number - sign).map_err(|_| WireError::Overflow);
        }
    }
    Err(WireError::Overflow)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rows, and whether they were written canonically.
    fn read(kind: Kind, text: &str) -> (Vec<Option<u64>>, bool) {
        let data = hex::decode(text).unwrap();
        let (mut column, mut rows) = (Column::new(kind, &data), Vec::new());
        while !column.is_done() {
            rows.push(column.number().unwrap());
        }
        (rows, column.ended_canonically())
    }

    #[test]
    fn runs_literals_and_nulls_are_read() {
        let rows = vec![Some(7), Some(7), None, Some(1), Some(128)];
        assert_eq!(read(Kind::Unsigned, "020700017e018001"), (rows, true));
        let rows = vec![Some(64), Some(63), Some(62)];
        assert_eq!(read(Kind::Delta, "7fc000027f"), (rows, true));
        assert_eq!(read(Kind::Boolean, "000201"), (vec![Some(1), Some(1), Some(0)], true));
    }

    #[test]
    fn every_other_way_to_write_the_same_rows_is_noticed() {
        let others =
            ["0107", "7e0707", "7f017f02", "02070207", "028700", "820007", "00007f01", "0002"];
        for text in others {
            assert!(!read(Kind::Unsigned, text).1, "{text}");
        }
        assert!(!read(Kind::Delta, "7fff7f").1);
        assert!(!read(Kind::Boolean, "010001").1);
    }
}
