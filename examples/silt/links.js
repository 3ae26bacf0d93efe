// The two ways to reach a gateway, WebTransport and WebSocket, behind one shape.

import { unlessAborted } from "./waits.js";

/**
 * @typedef {object} Link
 * @property {"webtransport" | "websocket"} transport
 * @property {(json: string) => void} sendFrame Sends on the reliable lane.
 * @property {(bytes: Uint8Array) => boolean} sendDatagram False if it cannot go as a datagram.
 * @property {() => boolean} isBusy Whether earlier frames are still waiting to go out.
 * @property {() => void} close
 * @property {Promise<number | undefined>} closed Settles after the last frame, with any close code.
 */

/**
 * @typedef {object} Receiver
 * @property {(json: string) => void} frame
 * @property {(bytes: Uint8Array) => void} datagram
 */

/** Every QUIC path carries this much. A browser drops a datagram that is too large in silence. */
const DATAGRAM_BYTES = 1100;
const LENGTH_BYTES = 4;
/** How long a session's close may trail the end of its stream. */
const CLOSE_MS = 1000;

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/**
 * @param {URL} address The room's address, with the gateway's `http:` or `https:` scheme.
 * @param {Receiver} receiver
 * @param {AbortSignal} signal Gives up the attempt.
 * @returns {Promise<Link>}
 */
export async function openWebTransport(address, receiver, signal) {
  const session = await openSession(address, signal);
  const close = () => session.close();
  const stream = await unlessAborted(session.createBidirectionalStream(), signal, close);

  const frames = stream.writable.getWriter();
  const datagrams = session.datagrams.writable.getWriter();
  // A write fails only when the session does, and the reader of frames reports that.
  const ignore = () => {};
  readEach(session.datagrams.readable, receiver.datagram).catch(ignore);
  let unsent = 0;
  return {
    transport: "webtransport",
    sendFrame(json) {
      unsent += 1;
      frames.write(withLength(encoder.encode(json))).then(() => (unsent -= 1), ignore);
    },
    sendDatagram(bytes) {
      const fits = bytes.length <= Math.min(DATAGRAM_BYTES, session.datagrams.maxDatagramSize);
      if (fits) datagrams.write(bytes).catch(ignore);
      return fits;
    },
    isBusy: () => unsent > 0,
    close,
    closed: readEach(stream.readable, frameSplitter(receiver.frame))
      .catch(ignore)
      .then(() => closeCodeOf(session)),
  };
}

/**
 * @param {URL} address The room's address, with the gateway's `http:` or `https:` scheme.
 * @param {Receiver} receiver
 * @param {AbortSignal} signal Gives up the attempt.
 * @param {typeof WebSocket} Socket
 * @returns {Promise<Link>}
 */
export async function openWebSocket(address, receiver, signal, Socket) {
  const socket = new Socket(address.href.replace(/^http/, "ws"));
  const close = () => socket.close();
  /** @type {Promise<number>} */
  const closed = new Promise((resolve) => (socket.onclose = ({ code }) => resolve(code)));
  const opening = new Promise((resolve, reject) => {
    socket.onopen = resolve;
    socket.onerror = () => reject(new Error(`cannot reach ${socket.url}`));
  });
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) =>
    receiver.frame(typeof data === "string" ? data : decoder.decode(data));
  await unlessAborted(opening, signal, close);
  return {
    transport: "websocket",
    sendFrame: (json) => socket.send(json),
    sendDatagram: () => false,
    isBusy: () => socket.bufferedAmount > 0,
    close,
    closed,
  };
}

/**
 * Returns a function that takes a stream's chunks, and calls `onFrame` for each whole frame.
 * @param {(json: string) => void} onFrame
 */
export function frameSplitter(onFrame) {
  let part = new Uint8Array(LENGTH_BYTES);
  let filled = 0;
  let isLength = true;
  return (/** @type {Uint8Array} */ chunk) => {
    for (;;) {
      const taken = chunk.subarray(0, part.length - filled);
      part.set(taken, filled);
      filled += taken.length;
      chunk = chunk.subarray(taken.length);
      if (filled < part.length) return;

      if (!isLength) onFrame(decoder.decode(part));
      part = new Uint8Array(isLength ? new DataView(part.buffer).getUint32(0) : LENGTH_BYTES);
      filled = 0;
      isLength = !isLength;
    }
  };
}

/** @param {Uint8Array} bytes */
function withLength(bytes) {
  const frame = new Uint8Array(LENGTH_BYTES + bytes.length);
  new DataView(frame.buffer).setUint32(0, bytes.length);
  frame.set(bytes, LENGTH_BYTES);
  return frame;
}

/**
 * A browser trusts a certificate by its issuer or, if it is self-signed, by its hash. The hash is
 * fetched for each connection, because the gateway renews the certificate.
 * @param {URL} address
 * @param {AbortSignal} signal
 */
async function openSession(address, signal) {
  const open = async (/** @type {WebTransportOptions} */ options) => {
    const session = new WebTransport(address.href.replace(/^http:/, "https:"), options);
    session.closed.catch(() => {});
    await unlessAborted(session.ready, signal, () => session.close());
    return session;
  };
  const openByHash = async () => {
    const response = await fetch(new URL("/api/cert", address), { signal });
    /** @type {{ sha256: string }} */
    const { sha256 } = await response.json();
    const value = Uint8Array.from(sha256.match(/../g) ?? [], (byte) => parseInt(byte, 16));
    return open({ serverCertificateHashes: [{ algorithm: "sha-256", value }] });
  };
  return address.protocol === "https:" ? open({}).catch(openByHash) : openByHash();
}

/**
 * Closes a session whose stream has ended, and returns the gateway's close code if one comes.
 * @param {WebTransport} session
 */
async function closeCodeOf(session) {
  const impatience = setTimeout(() => session.close(), CLOSE_MS);
  const closure = await session.closed.catch(() => undefined);
  clearTimeout(impatience);
  return closure?.closeCode;
}

/**
 * @param {ReadableStream<Uint8Array>} readable
 * @param {(chunk: Uint8Array) => void} onChunk
 */
async function readEach(readable, onChunk) {
  const reader = readable.getReader();
  for (let next = await reader.read(); !next.done; next = await reader.read()) onChunk(next.value);
}
