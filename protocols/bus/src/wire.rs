//! LEB128 integers and length-prefixed bytes, of which most of our formats are made.

use bytes::BufMut;

use crate::Refusal;

/// Why bytes could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The bytes ran out, or a length or count claims more than is left.
    #[error("the data ends too soon")]
    Truncated,
    /// An integer does not fit in 64 bits.
    #[error("an integer is too large")]
    Overflow,
    /// Text is not UTF-8.
    #[error("text is not valid UTF-8")]
    NotUtf8,
    /// Bytes follow the end.
    #[error("there are bytes after the end")]
    Trailing,
}

impl From<WireError> for Refusal {
    fn from(error: WireError) -> Self {
        Self::invalid(error)
    }
}

/// A bounds-checked reader. It never allocates, so a claimed length costs nothing.
#[derive(Clone, Debug)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// Reads `bytes` from the start.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// What has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// The next `length` bytes.
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..length).ok_or(WireError::Truncated)
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(WireError::Truncated)?;
        self.0 = rest;
        Ok(*array)
    }

    /// The next byte.
    pub fn byte(&mut self) -> Result<u8, WireError> {
        self.array().map(|[byte]| byte)
    }

    /// An unsigned LEB128 integer.
    pub fn var_uint(&mut self) -> Result<u64, WireError> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            let bits = u64::from(byte & 0x7f);
            if bits << shift >> shift != bits {
                break;
            }
            value |= bits << shift;
            if byte & 0x80 == 0 {
                return Ok(value);
            }
        }
        Err(WireError::Overflow)
    }

    /// The number of items that follow. Each takes a byte or more, so it cannot pass what is left.
    pub fn count(&mut self) -> Result<usize, WireError> {
        let count = usize::try_from(self.var_uint()?).ok();
        count.filter(|&count| count <= self.0.len()).ok_or(WireError::Truncated)
    }

    /// Bytes behind their length.
    pub fn var_bytes(&mut self) -> Result<&'a [u8], WireError> {
        let length = self.count()?;
        self.take(length)
    }

    /// UTF-8 behind its length in bytes.
    pub fn var_str(&mut self) -> Result<&'a str, WireError> {
        str::from_utf8(self.var_bytes()?).map_err(|_| WireError::NotUtf8)
    }

    /// Checks that nothing is left.
    pub fn finish(self) -> Result<(), WireError> {
        self.0.is_empty().then_some(()).ok_or(WireError::Trailing)
    }
}

/// Writes what [`Reader`] reads.
pub trait Writer: BufMut {
    /// An unsigned LEB128 integer.
    fn put_var_uint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.put_u8(value as u8 | 0x80);
            value >>= 7;
        }
        self.put_u8(value as u8);
    }

    /// Bytes or text behind their length.
    fn put_var_bytes(&mut self, bytes: &[u8]) {
        self.put_var_uint(bytes.len() as u64);
        self.put_slice(bytes);
    }
}

impl<B: BufMut> Writer for B {}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn integers_past_64_bits_are_refused() {
        let read = |text| Reader::new(&hex::decode(text).unwrap()).var_uint();
        assert_eq!(read("ffffffffffffffffff01"), Ok(u64::MAX));
        assert_eq!(read("ffffffffffffffffff02"), Err(WireError::Overflow));
        assert_eq!(read("8080808080808080808000"), Err(WireError::Overflow));
    }

    #[test]
    fn a_count_cannot_claim_more_than_is_left() {
        assert_eq!(Reader::new(&[2, 0, 0]).count(), Ok(2));
        assert_eq!(Reader::new(&[3, 0, 0]).count(), Err(WireError::Truncated));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn values_round_trip(number: u64, shift in 0..64u32, text: String) {
            let mut bytes = Vec::new();
            bytes.put_var_uint(number >> shift);
            bytes.put_var_bytes(text.as_bytes());
            let mut reader = Reader::new(&bytes);
            prop_assert_eq!(reader.var_uint(), Ok(number >> shift));
            prop_assert_eq!(reader.var_str(), Ok(text.as_str()));
            prop_assert_eq!(reader.finish(), Ok(()));
        }

        #[test]
        fn any_bytes_are_read_within_bounds(bytes: Vec<u8>) {
            let mut reader = Reader::new(&bytes);
            let mut read = 0;
            while let Ok(chunk) = reader.var_bytes() {
                read += chunk.len() + 1;
            }
            prop_assert!(read <= bytes.len());
        }
    }
}
