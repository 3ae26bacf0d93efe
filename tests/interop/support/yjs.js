// y-websocket.

import { randomUUID } from "node:crypto";
import * as encoding from "lib0/encoding";
import { messageYjsSyncStep1, messageYjsSyncStep2, writeSyncStep1 } from "y-protocols/sync";
import { messageSync, WebsocketProvider } from "y-websocket";
import * as Y from "yjs";

import { BrowserSocket, Sockets } from "./peer.js";
import { defer } from "./scope.js";
import { until } from "./wait.js";

/** @import WebSocket from "ws" */
/** @import { Peer } from "./peer.js" */
/** @import { Scope } from "./scope.js" */
/** @typedef {ConstructorParameters<typeof WebsocketProvider>[3] & { doc?: Y.Doc }} YjsOptions */

/**
 * A Yjs document. The protocol has no receipts, so `settled` only means that the gateway has
 * answered a sync step 1 that was sent after every edit.
 * @implements {Peer}
 */
export class YjsPeer {
  static protocol = "yjs";

  /** @type {Buffer[]} Every frame from the gateway. */
  received = [];
  #sockets = new Sockets();
  closures = this.#sockets.closures;
  /** The sync steps that have come on the latest socket. */
  #steps = { asked: 0, answered: 0 };

  /**
   * @param {Scope} t
   * @param {string} base
   */
  static create(t, base) {
    return YjsPeer.open(t, base, randomUUID());
  }

  /**
   * @param {Scope} t
   * @param {string} base
   * @param {string} room Goes into the URL as it is.
   * @param {YjsOptions} [options]
   */
  static async open(t, base, room, options) {
    const peer = new YjsPeer(t, base, room, options);
    await until(() => peer.provider.synced, `the sync of ${room}`, { state: () => peer.closures });
    return peer;
  }

  /**
   * Starts to connect, and waits for nothing.
   * @param {Scope} t
   * @param {string} base
   * @param {string} room
   * @param {YjsOptions} [options]
   */
  constructor(t, base, room, { doc = new Y.Doc(), ...options } = {}) {
    this.room = room;
    this.doc = doc;
    this.provider = new WebsocketProvider(`${base}/yjs`, room, doc, {
      WebSocketPolyfill: /** @type {any} */ (BrowserSocket),
      // Otherwise clients in one process sync with each other, and no gateway is needed to pass.
      disableBc: true,
      maxBackoffTime: 500,
      ...options,
    });
    this.awareness = this.provider.awareness;
    this.provider.on("status", ({ status }) => {
      if (status === "connected") this.#record(/** @type {any} */ (this.provider.ws));
    });
    defer(t, () => {
      this.#destroy();
      this.#sockets.terminate();
    });
  }

  get socket() {
    return this.#sockets.latest;
  }

  text() {
    return this.doc.getText("text").toString();
  }

  /** @type {Peer["splice"]} */
  splice(index, deleted, inserted = "") {
    const text = this.doc.getText("text");
    this.doc.transact(() => {
      text.delete(index, deleted);
      text.insert(index, inserted);
    });
  }

  /** @param {string} inserted */
  append(inserted) {
    this.splice(this.doc.getText("text").length, 0, inserted);
  }

  async settled() {
    for (;;) {
      // Offline edits go out in answer to the gateway's step 1, so that must have come first.
      await until(() => this.provider.synced && this.#steps.asked > 0, "both sync steps");
      const steps = this.#steps;
      const before = steps.answered;
      this.socket.send(
        encoding.encode((encoder) => {
          encoding.writeVarUint(encoder, messageSync);
          writeSyncStep1(encoder, this.doc);
        }),
      );
      await until(() => steps.answered > before || steps !== this.#steps, "a sync step 2");
      if (steps.answered > before) return;
    }
  }

  async offline() {
    this.provider.disconnect();
    await this.#sockets.closed();
  }

  async online() {
    this.provider.connect();
    await this.settled();
  }

  async close() {
    this.#destroy();
    await this.#sockets.closed();
  }

  /** @param {WebSocket} socket */
  #record(socket) {
    const steps = (this.#steps = { asked: 0, answered: 0 });
    this.#sockets.add(socket);
    socket.on("message", (/** @type {ArrayBuffer} */ data) => {
      const frame = Buffer.from(data);
      this.received.push(frame);
      if (frame[0] === messageSync && frame[1] === messageYjsSyncStep1) steps.asked++;
      if (frame[0] === messageSync && frame[1] === messageYjsSyncStep2) steps.answered++;
    });
  }

  #destroy() {
    this.provider.destroy();
    this.awareness.destroy();
  }
}
