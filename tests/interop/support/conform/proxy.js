// A WebSocket proxy that lets a test rewrite, drop or add frames.

import { once } from "node:events";
import { createServer } from "node:http";
import WebSocket, { WebSocketServer } from "ws";

import { defer } from "../scope.js";

/** @import { IncomingMessage } from "node:http" */
/** @import { AddressInfo } from "node:net" */
/** @import { Duplex } from "node:stream" */
/** @import { Scope } from "../scope.js" */
/** @typedef {Uint8Array | string} Frame A string is a text frame. */

/**
 * One connection through the proxy.
 * @typedef {object} Link
 * @property {number} id From 0, in order. The tester's own probes count too.
 * @property {string} path
 * @property {(code?: number) => void} close Closes both sides.
 * @property {(frame: Frame) => void} sendToClient
 * @property {(frame: Frame) => void} sendToServer
 */

/**
 * What it returns is sent in the frame's place. If it returns nothing, the frame goes as it is.
 * @typedef {(frame: Buffer | string, link: Link) => Frame | Frame[] | void} Hook
 */
/** @typedef {{ toClient?: Hook, toServer?: Hook }} Hooks */

const SUBPROTOCOL = "sec-websocket-protocol";

/** The headers of a handshake that are passed on. */
const FORWARDED = ["authorization", "cookie", "host", "origin", SUBPROTOCOL];

/** These stand for a close without a code, and for no close. Neither can be sent. */
const NO_CODE = 1005;
const NO_CLOSE = 1006;

/**
 * Returns a base URL. Paths, credentials, subprotocols, refusals and closes pass through.
 * @param {Scope} t
 * @param {string | (() => string)} base The server's, or a function if that starts later.
 * @param {Hooks} [hooks]
 */
export async function frameProxy(t, base, hooks = {}) {
  const server = createServer();
  let count = 0;
  server.on("upgrade", (request, stream, head) => {
    const [id, path] = [count++, request.url ?? "/"];
    stream.on("error", () => {});
    const url = (typeof base === "string" ? base : base()) + path;
    const far = dial(url, request, stream, (chosen) => {
      const handleProtocols = () => chosen ?? false;
      const acceptor = new WebSocketServer({ noServer: true, maxPayload: 0, handleProtocols });
      acceptor.handleUpgrade(request, stream, head, (near) => join(near, far, { id, path }, hooks));
    });
    defer(t, () => (stream.destroy(), far.terminate()));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  defer(t, () => void server.close());
  return `ws://127.0.0.1:${/** @type {AddressInfo} */ (server.address()).port}`;
}

/**
 * @param {string} url
 * @param {IncomingMessage} request
 * @param {Duplex} stream The client's, which gets a refusal.
 * @param {(subprotocol?: string) => void} opened
 */
function dial(url, request, stream, opened) {
  const given = Object.entries(request.headers).filter(([name]) => FORWARDED.includes(name));
  const headers = Object.fromEntries(given.map(([name, value]) => [name, String(value)]));
  const far = new WebSocket(url, { headers, maxPayload: 0, perMessageDeflate: false });
  const hangUp = () => stream.destroy();
  far.on("error", () => {}).on("close", hangUp);
  far.on("upgrade", (response) => {
    // It is for the client to judge the choice, and not for this library.
    const chosen = response.headers[SUBPROTOCOL];
    delete response.headers[SUBPROTOCOL];
    far.on("open", () => (far.off("close", hangUp), opened(chosen)));
  });
  far.on("unexpected-response", (_, response) => {
    stream.write(`HTTP/1.1 ${response.statusCode} Refused\r\nconnection: close\r\n\r\n`);
    response.on("error", hangUp).pipe(stream);
  });
  return far;
}

/**
 * @param {WebSocket} near
 * @param {WebSocket} far
 * @param {{ id: number, path: string }} names
 * @param {Hooks} hooks
 */
function join(near, far, names, hooks) {
  /** @type {Link} */
  const link = {
    ...names,
    close: (code = 1000) => [near, far].forEach((side) => end(side, code)),
    sendToClient: (frame) => near.send(frame),
    sendToServer: (frame) => far.send(frame),
  };
  /** @type {(from: WebSocket, to: WebSocket, hook?: Hook) => void} */
  const carry = (from, to, hook) => {
    from.on("message", (/** @type {Buffer} */ data, isBinary) => {
      const frame = isBinary ? data : data.toString();
      for (const it of [hook?.call(hooks, frame, link) ?? frame].flat()) to.send(it);
    });
    from.on("close", (code, reason) => end(to, code, reason));
  };
  near.on("error", () => {});
  carry(near, far, hooks.toServer);
  carry(far, near, hooks.toClient);
}

/**
 * @param {WebSocket} socket
 * @param {number} code
 * @param {Buffer} [reason]
 */
function end(socket, code, reason) {
  if (code === NO_CLOSE) socket.terminate();
  else if (code === NO_CODE) socket.close();
  else socket.close(code, reason);
}
