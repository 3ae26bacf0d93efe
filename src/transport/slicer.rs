//! Cuts a peer's large WebSocket frames into fragments before tungstenite sees them.
//!
//! tungstenite reserves the length that a frame claims, and its read buffer never shrinks. A
//! fragmented message grows only as its bytes arrive, and takes its memory along.

use std::{
    io, mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A multiple of four, so that each slice starts where the mask does. No read is longer, so a slice
/// never ends in the read that began it.
const SLICE_BYTES: usize = 64 << 10;

/// RFC 6455, section 5.2: two bytes, a length of eight, and from a client the mask.
const LONG_HEADER_BYTES: usize = 14;
const FIN: u8 = 0x80;
const LONG: u8 = 0x7f;

pub(super) struct Slicer<S> {
    pub(super) stream: S,
    /// A frame past this is left whole, for tungstenite to refuse by its header.
    limit: u64,
    /// The start of a header, held back until the rest has come.
    held: Vec<u8>,
    /// What is still to come of the current slice, or of a frame that is left whole.
    left: u64,
    /// The header that the rest of a sliced frame would have by itself.
    rest: Option<[u8; LONG_HEADER_BYTES]>,
    fragments: u32,
}

impl<S> Slicer<S> {
    pub(super) fn new(stream: S, limit: usize) -> Self {
        Self { stream, limit: limit as u64, held: Vec::new(), left: 0, rest: None, fragments: 0 }
    }

    /// How many frames that end no message the peer has sent since the last call.
    pub(super) fn take_fragments(&mut self) -> u32 {
        mem::take(&mut self.fragments)
    }

    /// Follows the frames in `bytes`, and returns how many of the bytes may be passed on.
    fn scan(&mut self, bytes: &mut [u8]) -> usize {
        let mut at = 0;
        loop {
            let payload = self.left.min((bytes.len() - at) as u64);
            self.left -= payload;
            at += payload as usize;
            let Some((header_bytes, length)) = measure(&bytes[at..]) else {
                self.held.extend_from_slice(&bytes[at..]);
                return at;
            };
            self.fragments += u32::from(bytes[at] & FIN == 0);
            self.begin(&mut bytes[at..at + header_bytes], length);
            at += header_bytes;
        }
    }

    /// Starts on a frame, and makes its header that of its first slice if it is large.
    fn begin(&mut self, header: &mut [u8], length: u64) {
        self.left = length;
        if header[1] & LONG == LONG && length > SLICE_BYTES as u64 && length <= self.limit {
            self.left = SLICE_BYTES as u64;
            let rest = self.rest.insert([0; LONG_HEADER_BYTES]);
            rest[..header.len()].copy_from_slice(header);
            rest[0] &= FIN;
            rest[2..10].copy_from_slice(&(length - self.left).to_be_bytes());
            header[0] &= !FIN;
            header[2..10].copy_from_slice(&self.left.to_be_bytes());
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Slicer<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.left == 0 && buffer.remaining() < LONG_HEADER_BYTES {
            // tungstenite makes space for a header whenever it expects one.
            return Poll::Ready(Err(io::Error::other("no space to read a frame's header")));
        }
        if let Some(mut header) = this.rest.take_if(|_| this.left == 0) {
            let (header_bytes, length) = measure(&header).expect("the header is whole");
            this.begin(&mut header[..header_bytes], length);
            buffer.put_slice(&header[..header_bytes]);
            return Poll::Ready(Ok(()));
        }
        let most = if this.rest.is_some() { this.left as usize } else { SLICE_BYTES };
        let space = buffer.initialize_unfilled_to(most.min(buffer.remaining()));
        loop {
            let mut read = ReadBuf::new(space);
            read.put_slice(&this.held);
            ready!(Pin::new(&mut this.stream).poll_read(task, &mut read))?;
            if read.filled().len() == this.held.len() {
                return Poll::Ready(Ok(()));
            }
            this.held.clear();
            if let passed @ 1.. = this.scan(read.filled_mut()) {
                buffer.advance(passed);
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Slicer<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(task, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}

/// The sizes of the header that `bytes` start with and of its payload, if the header is whole.
fn measure(bytes: &[u8]) -> Option<(usize, u64)> {
    let (&[_, second], rest) = bytes.split_first_chunk()?;
    let (length_bytes, length) = match second & 0x7f {
        126 => (2, u16::from_be_bytes(*rest.first_chunk()?).into()),
        127 => (8, u64::from_be_bytes(*rest.first_chunk()?)),
        short => (0, short.into()),
    };
    let header_bytes = 2 + length_bytes + if second & 0x80 == 0 { 0 } else { 4 };
    (bytes.len() >= header_bytes).then_some((header_bytes, length))
}

#[cfg(test)]
mod tests {
    use futures_util::{SinkExt, StreamExt};
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use tokio_tungstenite::{
        WebSocketStream,
        tungstenite::{
            Message,
            protocol::{Role, WebSocketConfig},
        },
    };

    use super::*;

    /// What one end reads that takes no frame past a slice, through a pipe of `width` bytes.
    async fn relay(sent: &[Message], width: usize, [from, to]: [Role; 2]) -> Vec<Message> {
        let (near, far) = tokio::io::duplex(width);
        let config =
            WebSocketConfig::default().read_buffer_size(4096).max_frame_size(Some(SLICE_BYTES));
        let far = Slicer::new(far, usize::MAX);
        let reader = WebSocketStream::from_raw_socket(far, to, Some(config)).await;
        let mut writer = WebSocketStream::from_raw_socket(near, from, None).await;
        let send = async {
            for message in sent {
                writer.send(message.clone()).await.unwrap();
            }
        };
        tokio::join!(reader.take(sent.len()).map(Result::unwrap).collect(), send).0
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn messages_survive_in_slices_however_the_stream_is_cut(
            sizes in vec(prop_oneof![
                0..300_usize,
                4080..4100_usize,
                SLICE_BYTES - 2..SLICE_BYTES + 3,
                2 * SLICE_BYTES - 1..2 * SLICE_BYTES + 2,
            ], 0..6),
            width in prop_oneof![5..20_usize, 20..200_000_usize],
        ) {
            // Slices end inside characters.
            let text = |size: usize| Message::text("€".repeat(size / 3) + &"a".repeat(size % 3));
            let sent: Vec<_> = sizes.into_iter().map(text).collect();
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            for roles in [[Role::Client, Role::Server], [Role::Server, Role::Client]] {
                prop_assert!(runtime.block_on(relay(&sent, width, roles)) == sent);
            }
        }
    }
}
