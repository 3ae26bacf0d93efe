// What Atomic's own client sends and receives.

import { Sockets } from "./peer.js";

/** @import WebSocket from "ws" */

/**
 * @typedef {object} Frame
 * @property {string} name That of its tag, or a text frame's keyword.
 * @property {Buffer} body What follows that.
 */

/** @type {Record<number, string>} */
const TAGS = {
  0x01: "AUTH",
  0x02: "AUTH_OK",
  0x03: "ERROR",
  0x10: "GET",
  0x11: "UPDATE",
  0x12: "DESTROY",
  0x13: "COMMIT",
  0x14: "COMMIT_OK",
  0x20: "SUB",
  0x21: "UNSUB",
  0x30: "SYNC",
  0x31: "SYNC_OK",
  0x32: "SYNC_DIFF",
  0x33: "SYNC_PUSH",
  0x34: "BLOB_REQUEST",
  0x35: "BLOB_RESPONSE",
  0x37: "HELLO",
  0x38: "SYNC_RESEND",
  0x40: "EPHEMERAL",
  0x41: "KEEPALIVE",
  0x42: "CHALLENGE",
};

/** The frames of one client, over all of its sockets. */
export class Traffic {
  /** @type {Frame[]} */
  sent = [];
  /** @type {Frame[]} */
  received = [];
  sockets = new Sockets();

  /**
   * Records a connection's socket, and each that replaces it.
   * @param {{ ws: WebSocket }} connection
   */
  watch(connection) {
    let socket = this.#record(connection.ws);
    Object.defineProperty(connection, "ws", {
      get: () => socket,
      set: (next) => {
        socket = this.#record(next);
      },
    });
  }

  /** Returns a function that gives the frames from now until it is called. */
  fromNow() {
    const [sent, received] = [this.sent.length, this.received.length];
    return () => ({ sent: this.sent.slice(sent), received: this.received.slice(received) });
  }

  /** The ERROR frames so far. */
  refusals() {
    return this.received
      .filter(({ name }) => name === "ERROR")
      .map(({ body }) => ({ code: body.readUInt16BE(2), message: body.toString("utf8", 4) }));
  }

  /** @param {WebSocket} socket */
  #record(socket) {
    socket.prependListener("open", () => this.sockets.add(socket));
    socket.prependListener("message", (data, isBinary) => {
      this.received.push(frameOf(isBinary ? new Uint8Array(data) : data.toString()));
    });
    const send = socket.send.bind(socket);
    socket.send = (/** @type {any} */ data) => {
      this.sent.push(frameOf(data));
      send(data);
    };
    return socket;
  }
}

/** @param {Frame[]} frames */
export function namesOf(frames) {
  return frames.map(({ name }) => name);
}

/**
 * Whether each SYNC and SYNC_PUSH has had its answer, and each SYNC_DIFF its last chunk.
 * @param {{ sent: Frame[], received: Frame[] }} frames
 */
export function isSyncAnswered({ sent, received }) {
  /** @type {(frames: Frame[], ...names: string[]) => Frame[]} */
  const only = (frames, ...names) => frames.filter(({ name }) => names.includes(name));
  const asked = only(sent, "SYNC", "SYNC_PUSH");
  const answers = only(received, "SYNC_OK", "SYNC_RESEND", "ERROR");
  const lasts = only(received, "SYNC_PUSH").filter(
    ({ body }) => body[2 + body.readUInt16BE(0)] & 1,
  );
  return answers.length + lasts.length >= asked.length;
}

/**
 * @param {Uint8Array | string} data
 * @returns {Frame}
 */
function frameOf(data) {
  if (typeof data !== "string") {
    return { name: TAGS[data[0]] ?? `tag ${data[0]}`, body: Buffer.from(data.subarray(1)) };
  }
  const [name] = data.split(" ", 1);
  return { name, body: Buffer.from(data.slice(name.length + 1)) };
}
