//! One WebTransport session on an HTTP/3 connection (draft-ietf-webtrans-http3).
//!
//! This drives wtransport's codec itself. Its own driver can neither close a session with a code
//! that a browser shows, nor give a refusal a cause, nor wait for space for a datagram.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use hyper::StatusCode;
use quinn::{Connection, RecvStream, SendStream};
use syncmux_bus::Close;
use wtransport::{
    SessionId, StreamId, VarInt,
    proto::{
        bytes::{AsyncRead, BytesReaderAsync, BytesWriter},
        capsule::{Capsule, capsules::CloseWebTransportSession},
        frame::{Frame, FrameKind, IoReadError, ParseError},
        headers::Headers,
        session::{HeadersParseError, SessionRequest},
        settings::{SettingId, Settings},
        stream_header::{StreamHeader, StreamKind},
    },
};

use super::peer::{Peer, their_close};
use crate::transport::Ended;

/// The type of the capsule WT_CLOSE_SESSION.
const CLOSE_SESSION: VarInt = VarInt::from_u32(0x2843);

const VEC_GROWS: &str = "a Vec has no end";

/// The first request of a connection.
pub(super) struct Request {
    /// What it asks for, or why it is not for a WebTransport session.
    pub(super) session: Result<SessionRequest, HeadersParseError>,
    send: SendStream,
    recv: RecvStream,
}

impl Request {
    pub(super) async fn read(connection: &Connection) -> Result<Self, Ended> {
        let (send, mut recv) = connection.accept_bi().await?;
        let frame = read_frame(&mut recv).await?;
        if !matches!(frame.kind(), FrameKind::Headers) {
            return Err(fault("the first stream does not start with HEADERS"));
        }
        let headers = Headers::with_frame(&frame).map_err(|_| fault("bad QPACK in the request"))?;
        Ok(Self { session: headers.try_into(), send, recv })
    }

    /// Answers, and waits until the answer has arrived.
    pub(super) async fn refuse(&mut self, status: StatusCode, cause: &str) -> Result<(), Ended> {
        self.respond(status).await?;
        write_frame(&mut self.send, Frame::new_data(cause.as_bytes().into())).await?;
        let _already_ended = self.send.finish();
        let _either_way = self.send.stopped().await;
        Ok(())
    }

    /// Returns the session's id, and a future for the peer's closing it.
    pub(super) async fn accept(
        mut self,
        peer: &mut Peer,
    ) -> Result<(SessionId, BoxFuture<'static, Option<Close>>), Ended> {
        self.respond(StatusCode::OK).await?;
        let id = session_id(&self.send);
        peer.session = Some(self.send);
        Ok((id, session_end(self.recv).boxed()))
    }

    async fn respond(&mut self, status: StatusCode) -> Result<(), Ended> {
        let headers = Headers::from_iter([(":status", status.as_str())]);
        write_frame(&mut self.send, headers.generate_frame()).await
    }
}

/// Returns whether the peer takes datagrams.
pub(super) async fn exchange_settings(peer: &mut Peer) -> Result<bool, Ended> {
    // With no dynamic table, which is the default, QPACK's streams carry nothing that matters.
    let ours = Settings::builder()
        .enable_connect_protocol()
        .enable_webtransport()
        .enable_h3_datagrams()
        .webtransport_max_sessions(VarInt::from_u32(1))
        .build();
    let mut opening = Vec::new();
    StreamHeader::new_control().write(&mut opening).expect(VEC_GROWS);
    ours.generate_frame().write(&mut opening).expect(VEC_GROWS);
    let mut control = peer.connection.open_uni().await?;
    control.write_all(&opening).await?;
    peer.keep_open(control);

    let frame = loop {
        let mut stream = peer.connection.accept_uni().await?;
        let header = StreamHeader::read_async(&mut Source(&mut stream)).await;
        let is_control = header.is_ok_and(|header| matches!(header.kind(), StreamKind::Control));
        let frame = if is_control { Some(read_frame(&mut stream).await) } else { None };
        peer.keep_open(stream);
        if let Some(frame) = frame {
            break frame?;
        }
    };
    if !matches!(frame.kind(), FrameKind::Settings) {
        return Err(fault("the control stream does not start with SETTINGS"));
    }
    let theirs = Settings::with_frame(&frame).map_err(|_| fault("bad SETTINGS"))?;
    Ok(theirs.get(SettingId::H3Datagram) == Some(VarInt::from_u32(1)))
}

pub(super) async fn accept_stream(
    connection: &Connection,
    session: SessionId,
) -> Result<(SendStream, RecvStream), Ended> {
    let (send, mut recv) = connection.accept_bi().await?;
    if read_frame(&mut recv).await?.session_id() != Some(session) {
        return Err(fault("the second stream is not the session's"));
    }
    Ok((send, recv))
}

/// Ends the CONNECT stream with the code and reason.
pub(super) async fn close_session(stream: &mut SendStream, close: &Close) -> Result<(), Ended> {
    let content = [&u32::from(close.code).to_be_bytes(), close.reason.as_bytes()].concat();
    let mut capsule = Vec::new();
    capsule.put_varint(CLOSE_SESSION).expect(VEC_GROWS);
    capsule.put_varint(VarInt::from_u32(content.len() as u32)).expect(VEC_GROWS);
    capsule.extend(content);
    write_frame(stream, Frame::new_data(capsule.into())).await?;
    stream.finish().map_err(|_| Ended(None))
}

pub(super) fn session_id(connect: &SendStream) -> SessionId {
    let stream = VarInt::try_from_u64(connect.id().into()).expect("stream ids are varints");
    SessionId::try_from_session_stream(StreamId::new(stream)).expect("the client opened it")
}

/// A session ends with a close capsule, the only kind that the codec knows, or with its stream.
pub(super) async fn session_end(mut stream: RecvStream) -> Option<Close> {
    while let Ok(frame) = read_frame(&mut stream).await {
        if matches!(frame.kind(), FrameKind::Data)
            && let Some(capsule) = Capsule::with_frame(&frame)
        {
            let close = CloseWebTransportSession::with_capsule(&capsule).ok()?;
            return Some(their_close(close.error_code().into_inner(), close.reason().as_bytes()));
        }
    }
    None
}

/// The next frame of a known type. RFC 9114, section 9: the others are skipped.
pub(super) async fn read_frame(stream: &mut RecvStream) -> Result<Frame<'static>, Ended> {
    loop {
        match Frame::read_async(&mut Source(stream)).await {
            Ok(frame) if matches!(frame.kind(), FrameKind::Exercise(_)) => {}
            Ok(frame) => return Ok(frame),
            Err(IoReadError::Parse(ParseError::UnknownFrame)) => {
                skip_payload(stream).await.ok_or(Ended(None))?;
            }
            Err(IoReadError::Parse(ParseError::PayloadTooBig)) => {
                return Err(Ended::with(Close::TOO_LARGE, "an HTTP/3 frame passes 4 KiB"));
            }
            Err(IoReadError::Parse(ParseError::InvalidSessionId)) => {
                return Err(fault("a stream names no valid session"));
            }
            Err(IoReadError::IO(_)) => return Err(Ended(None)),
        }
    }
}

async fn skip_payload(stream: &mut RecvStream) -> Option<()> {
    let mut left = usize::try_from(Source(stream).get_varint().await.ok()?.into_inner()).ok()?;
    while left > 0 {
        left -= stream.read_chunk(left, true).await.ok()??.bytes.len();
    }
    Some(())
}

pub(super) async fn write_frame(stream: &mut SendStream, frame: Frame<'_>) -> Result<(), Ended> {
    let mut bytes = Vec::new();
    frame.write(&mut bytes).expect(VEC_GROWS);
    Ok(stream.write_all(&bytes).await?)
}

pub(super) fn fault(cause: &str) -> Ended {
    Ended::with(Close::PROTOCOL_ERROR, cause)
}

/// A stream as the codec reads it.
struct Source<'a>(&'a mut RecvStream);

impl AsyncRead for Source<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_read(task, buffer).map_err(io::Error::from)
    }
}
