//! Frames on a stream: each is a big-endian `u32` length and that many bytes.

use std::{
    collections::VecDeque,
    mem,
    pin::pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use quinn::{RecvStream, SendStream, WriteError};
use syncmux_bus::{Close, Frame};

use crate::transport::Ended;

const LENGTH_BYTES: usize = size_of::<u32>();

/// Frames are gathered into writes of about this size.
const WRITE_BYTES: usize = 64 << 10;

/// A payload past this size is not copied: every receiver's stream shares the one buffer.
const COPIED_BYTES: usize = 4 << 10;

/// The largest frame that a reader takes, and what a refusal calls that limit.
#[derive(Clone, Copy)]
pub(super) struct SizeLimit {
    pub(super) bytes: usize,
    pub(super) name: &'static str,
}

/// Reads no further than the end of a frame, and holds memory only for bytes that have arrived.
pub(super) struct FrameReader {
    limit: SizeLimit,
    /// `None` while `partial` is the length itself.
    length: Option<usize>,
    partial: Vec<u8>,
}

impl FrameReader {
    pub(super) fn new(limit: SizeLimit) -> Self {
        Self { limit, length: None, partial: Vec::new() }
    }

    /// What arrived before a FIN or the connection's close is read before that end is reported.
    pub(super) fn poll_frame(
        &mut self,
        task: &mut Context<'_>,
        stream: &mut RecvStream,
    ) -> Poll<Result<Bytes, Ended>> {
        loop {
            let chunk = ready!(pin!(stream.read_chunk(self.missing(), true)).poll(task));
            let chunk = chunk.map_err(|_| Ended(None))?.ok_or_else(|| self.finish())?;
            if let Some(frame) = self.push(&chunk.bytes)? {
                return Poll::Ready(Ok(frame));
            }
        }
    }

    fn missing(&self) -> usize {
        self.length.unwrap_or(LENGTH_BYTES) - self.partial.len()
    }

    /// Takes at most [`missing`](Self::missing) bytes.
    fn push(&mut self, bytes: &[u8]) -> Result<Option<Bytes>, Ended> {
        if self.partial.capacity() - self.partial.len() < bytes.len() {
            self.partial.reserve_exact(self.partial.len().clamp(bytes.len(), self.missing()));
        }
        self.partial.extend_from_slice(bytes);

        if let (None, Ok(length)) = (self.length, self.partial[..].try_into()) {
            let length = u32::from_be_bytes(length) as usize;
            if length > self.limit.bytes {
                let cause = format!("a frame of {length} bytes passes {}", self.limit.name);
                return Err(Ended::with(Close::TOO_LARGE, cause));
            }
            self.length = Some(length);
            self.partial.clear();
        }
        let whole = self.length.take_if(|length| *length == self.partial.len());
        Ok(whole.map(|_| mem::take(&mut self.partial).into()))
    }

    fn finish(&self) -> Ended {
        if self.length.is_none() && self.partial.is_empty() {
            Ended::with(Close::NORMAL, "")
        } else {
            Ended::with(Close::PROTOCOL_ERROR, "the stream ended inside a frame")
        }
    }
}

#[derive(Default)]
pub(super) struct FrameWriter {
    /// Copied frames, and then the payload of one large frame.
    unsent: [Bytes; 2],
}

impl FrameWriter {
    /// Takes one write's worth of the reliable frames at the front. The last must be flushed.
    pub(super) fn gather(&mut self, frames: &mut VecDeque<Frame>) -> Result<(), Ended> {
        let (mut copied, mut shared) = (Vec::new(), Bytes::new());
        while copied.len() < WRITE_BYTES
            && shared.is_empty()
            && let Some(frame) = frames.pop_front_if(|frame| !matches!(frame, Frame::Datagram(_)))
        {
            let payload = frame.payload();
            let too_large = |_| Ended::with(Close::TOO_LARGE, "a frame to send passes 4 GiB");
            copied.extend(u32::try_from(payload.len()).map_err(too_large)?.to_be_bytes());
            if payload.len() > COPIED_BYTES {
                shared = payload.clone();
            } else {
                copied.extend_from_slice(payload);
            }
        }
        self.unsent = [copied.into(), shared];
        Ok(())
    }

    pub(super) fn poll_flush(
        &mut self,
        task: &mut Context<'_>,
        stream: &mut SendStream,
    ) -> Poll<Result<(), WriteError>> {
        while self.unsent.iter().any(|chunk| !chunk.is_empty()) {
            ready!(pin!(stream.write_chunks(&mut self.unsent)).poll(task))?;
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn reader(bytes: usize) -> FrameReader {
        FrameReader::new(SizeLimit { bytes, name: "the limit" })
    }

    #[test]
    fn a_claimed_length_costs_no_memory() {
        let mut reader = reader(1 << 30);
        assert_eq!(reader.push(&(1_u32 << 30).to_be_bytes()).unwrap(), None);
        for _ in 0..10 {
            assert_eq!(reader.push(&[0; 100]).unwrap(), None);
        }
        assert!(reader.partial.capacity() <= 2 * 1000);
        assert_eq!(reader.finish().0.unwrap().code, Close::PROTOCOL_ERROR);
    }

    #[test]
    fn a_frame_past_the_limit_is_refused_by_its_length() {
        assert_eq!(reader(10).push(&10_u32.to_be_bytes()).unwrap(), None);
        let Ended(close) = reader(10).push(&11_u32.to_be_bytes()).unwrap_err();
        assert_eq!(close, Some(Close::new(1009, "a frame of 11 bytes passes the limit")));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn frames_survive_however_the_stream_is_cut(
            sizes in vec(prop_oneof![0..6_usize, 0..2 * COPIED_BYTES], 0..60),
            cuts in vec(prop_oneof![1..4_usize, 1..2000_usize], 1..8),
        ) {
            let payload = |size: usize| (0..size).map(|at| (at + size) as u8).collect::<Bytes>();
            let sent: Vec<_> = sizes.into_iter().map(payload).collect();
            let mut frames: VecDeque<_> = sent.iter().cloned().map(Frame::Binary).collect();
            let (mut writer, mut stream) = (FrameWriter::default(), Vec::new());
            while !frames.is_empty() {
                writer.gather(&mut frames).unwrap();
                stream.extend(writer.unsent.concat());
            }

            let (mut reader, mut rest, mut read) = (reader(usize::MAX), &stream[..], Vec::new());
            let mut cuts = cuts.into_iter().cycle();
            while !rest.is_empty() {
                let chunk = rest.split_off(..cuts.next().unwrap().min(reader.missing())).unwrap();
                read.extend(reader.push(chunk).unwrap());
            }
            prop_assert_eq!(read, sent);
            prop_assert_eq!(reader.finish().0.unwrap().code, Close::NORMAL);
        }
    }
}
