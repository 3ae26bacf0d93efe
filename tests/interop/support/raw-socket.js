// A WebSocket with no protocol on top, for frames that no published client would send.

import { once } from "node:events";
import WebSocket from "ws";

import { defer } from "./scope.js";
import { until, within } from "./wait.js";

/** @import { Scope } from "./scope.js" */

/** @template [Message=Buffer | string] */
export class RawSocket {
  /** @type {Message[]} What has arrived and has not been taken, oldest first. */
  inbox = [];
  /** @type {{ code: number, reason: string } | undefined} Set once the socket has closed. */
  closure;

  /**
   * Connects. A refused upgrade rejects with "Unexpected server response: 403", or the like.
   * @template [Decoded=Buffer | string]
   * @param {Scope} t
   * @param {string} url
   * @param {WebSocket.ClientOptions & {
   *   protocols?: string[],
   *   decode?: (frame: Buffer) => Decoded,
   * }} [options] `decode` is applied to binary frames. Text frames arrive as strings.
   * @returns {Promise<RawSocket<Decoded>>}
   */
  static async open(t, url, { protocols, decode, ...options } = {}) {
    const socket = new WebSocket(url, protocols, { maxPayload: 0, ...options });
    const raw = new RawSocket(socket, decode);
    defer(t, () => socket.terminate());
    await within(once(socket, "open"), `${url} to open`);
    return raw;
  }

  /**
   * @param {WebSocket} socket
   * @param {(frame: Buffer) => Message} [decode]
   */
  constructor(socket, decode) {
    this.socket = socket;
    socket.on("message", (/** @type {Buffer} */ frame, isBinary) => {
      const message = isBinary ? (decode ? decode(frame) : frame) : frame.toString();
      this.inbox.push(/** @type {Message} */ (message));
    });
    socket.on("close", (code, reason) => (this.closure = { code, reason: reason.toString() }));
    // A close follows every error.
    socket.on("error", () => {});
  }

  /** @param {Uint8Array | string} frame A string goes as a text frame. */
  send(frame) {
    this.socket.send(frame);
  }

  /**
   * Takes the oldest message that matches out of the inbox, waiting for it if need be. The others
   * stay. Fails at once if the socket closes without one.
   * @param {(message: Message) => unknown} [matches]
   * @param {string} [what]
   */
  async next(matches = () => true, what = `a message that matches ${matches}`) {
    const take = () => {
      const index = this.inbox.findIndex(matches);
      if (index >= 0) return this.inbox.splice(index, 1);
      if (this.closure)
        throw new Error(`closed with ${JSON.stringify(this.closure)} before ${what}`);
      return undefined;
    };
    const [message] = await until(take, what, { state: () => this.inbox });
    return message;
  }

  /** Waits for the socket to close, and returns the code and reason. */
  closed() {
    return until(() => this.closure, "the socket to close", { state: () => this.inbox });
  }

  /** @param {number} [code] */
  close(code) {
    this.socket.close(code);
    return this.closed();
  }
}
