// Carries the published clients, which only speak WebSocket, over QUIC and WebTransport.

import { once } from "node:events";
import { connect } from "node:net";
import { WebSocketServer } from "ws";

import { aioquic, QuicSocket } from "./quic.js";
import { defer } from "./scope.js";

/** @import { AddressInfo } from "node:net" */
/** @import { QuicTransport } from "./quic.js" */
/** @import { Scope } from "./scope.js" */

/** The text frames that these clients read: Loro's keepalive, and Atomic's keywords. */
const TEXT_FRAME = /^(ping$|pong$|(RBSR|LORO|PRESENCE)_[A-Z_]+ \{)/;

/**
 * Returns a base URL for clients. Each WebSocket to it becomes one connection to the gateway, to
 * the same path, and each message one frame. A datagram from the gateway becomes a message too.
 * @param {Scope} t
 * @param {{ port: number }} gateway
 * @param {QuicTransport} transport
 */
export async function tunnel(t, gateway, transport) {
  const driverPort = await aioquic(t);
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0, maxPayload: 0 });
  defer(t, () => server.close());

  server.on("connection", (near, request) => {
    const driver = connect(driverPort, "127.0.0.1");
    defer(t, () => driver.destroy());
    const far = new QuicSocket(driver, gateway, transport, request.url ?? "/");
    // Some protocols have the gateway speak first, which it can only do on an open stream.
    far.send();

    near.on("message", (/** @type {Buffer} */ frame) => far.send(frame));
    near.on("close", () => far.finish());
    near.on("error", () => {});
    far.on("frame", (frame) => {
      // A stream does not mark text.
      near.send(frame, { binary: !TEXT_FRAME.test(frame.toString("latin1", 0, 32)) });
    });
    far.on("datagram", (datagram) => near.send(datagram));
    far.on("close", ({ code, reason }) => {
      if (code < 1000) near.terminate();
      else near.close(code, reason.slice(0, 100));
    });
  });

  await once(server, "listening");
  return `ws://127.0.0.1:${/** @type {AddressInfo} */ (server.address()).port}`;
}
