//! What an import may make the library build. Columns are run-length encoded and then deflated,
//! so a few bytes can claim any number of operations.

use std::io::Read;

use flate2::bufread::DeflateDecoder;
use syncmux_bus::{Cause, Refusal};

use super::columns::{Cell, Column, Kind, Spec};

/// While it imports, the library takes a few hundred bytes for an operation. The default
/// `update_size` then allows a text of eight million characters.
const UPDATE_BYTES_PER_ROW: u64 = 8;

/// Rows that need no bytes to back them, such as a long list of nulls or of toggles.
pub(super) const FREE_ROWS: u64 = 1 << 20;

/// Real rows are backed by a byte or more of values, and one keystroke is five rows.
const ROWS_PER_BYTE: u64 = 8;

/// A change takes about as much memory as this many operations.
pub(super) const ROWS_PER_CHANGE: u64 = 4;

pub(super) struct Budget {
    update_size: u64,
    /// What the document has already. One small change can delete all of it.
    known_rows: u64,
    /// Bytes once inflated.
    bytes: u64,
    /// Bytes that runs of text and values stand for.
    repeated_bytes: u64,
    rows: u64,
}

impl Budget {
    pub(super) fn new(update_size: usize, known_rows: u64) -> Self {
        Self { update_size: update_size as u64, known_rows, bytes: 0, repeated_bytes: 0, rows: 0 }
    }

    pub(super) fn unlimited() -> Self {
        Self::new(usize::MAX, u64::MAX)
    }

    /// What has been spent, as bytes.
    pub(super) fn spent(&self) -> u64 {
        self.bytes.max(self.repeated_bytes).saturating_add(self.rows)
    }

    pub(super) fn spend_bytes(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.bytes += bytes as u64;
        self.check()
    }

    pub(super) fn inflate(&mut self, deflated: &[u8]) -> Result<Vec<u8>, Refusal> {
        let left = self.update_size.saturating_sub(self.bytes);
        let mut inflated = Vec::new();
        DeflateDecoder::new(deflated)
            .take(left.saturating_add(1))
            .read_to_end(&mut inflated)
            .map_err(|fault| Refusal::invalid(format_args!("cannot decompress: {fault}")))?;
        self.spend_bytes(inflated.len())?;
        Ok(inflated)
    }

    /// Pays for a block of columns, each row at `weight`, and returns the length of the longest.
    pub(super) fn spend_columns(
        &mut self,
        columns: &[(Spec, &[u8])],
        weight: u64,
    ) -> Result<u64, Refusal> {
        let mut longest = 0;
        for &(spec, data) in columns {
            let inflated = spec.is_compressed().then(|| self.inflate(data)).transpose()?;
            longest = longest.max(self.measure(spec.kind(), inflated.as_deref().unwrap_or(data))?);
        }
        self.rows = self.rows.saturating_add(longest.saturating_mul(weight));
        self.check()?;
        Ok(longest)
    }

    /// The rows that a column has, or that it claims for the columns in its group.
    fn measure(&mut self, kind: Kind, data: &[u8]) -> Result<u64, Refusal> {
        if kind == Kind::Raw {
            return Ok(0);
        }
        let (mut column, mut rows, mut grouped) = (Column::new(kind, data), 0_u64, 0_u64);
        while let Some((length, cell)) = column.run()? {
            rows = rows.saturating_add(length);
            let (total, each) = match (kind, cell) {
                (Kind::Group, Some(Cell::Number(count))) => (&mut grouped, count),
                (Kind::ValueMetadata, Some(Cell::Number(it))) => {
                    (&mut self.repeated_bytes, it >> 4)
                }
                (_, Some(Cell::Text(text))) => (&mut self.repeated_bytes, text.len() as u64),
                _ => continue,
            };
            *total = total.saturating_add(length.saturating_mul(each));
        }
        Ok(rows.max(grouped))
    }

    fn check(&self) -> Result<(), Refusal> {
        if self.bytes.max(self.repeated_bytes) > self.update_size {
            let limit = self.update_size;
            let detail = format!("the update expands to more than update_size, {limit} bytes");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        let backed = self.known_rows.saturating_add(self.bytes.saturating_mul(ROWS_PER_BYTE));
        let limit = FREE_ROWS + backed.min(self.update_size / UPDATE_BYTES_PER_ROW);
        if self.rows > limit {
            let rows = self.rows;
            let detail = format!("the update claims {rows} operations; its size allows {limit}");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(())
    }
}
