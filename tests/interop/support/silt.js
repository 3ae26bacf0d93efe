// The example Silt client over WebSocket, with a record of what it hears.

import WebSocket from "ws";

import { Room } from "../../../examples/silt/client.js";
import { defer } from "./scope.js";
import { until, within } from "./wait.js";

/** @import { RoomOptions } from "../../../examples/silt/client.js" */
/** @import { Scope } from "./scope.js" */

const RETRY_MS = 50;

export class SiltPeer {
  static protocol = "silt";

  /** @type {any[]} Every frame from the gateway, parsed, oldest first. */
  frames = [];
  /** @type {Array<{ from: string, event: unknown }>} */
  events = [];
  /** @type {Array<{ code: number, reason: string }>} How each connection ended. */
  closures = [];
  /** @type {WebSocket[]} */
  #sockets = [];

  /**
   * Joins a room, and waits for the snapshot.
   * @param {Scope} t
   * @param {string} base
   * @param {string} room
   * @param {RoomOptions & { state?: unknown }} [options]
   */
  static async open(t, base, room, options) {
    const peer = new SiltPeer(t, base, room, options);
    await peer.joined();
    return peer;
  }

  /**
   * Starts to join, without waiting.
   * @param {Scope} t
   * @param {string} base
   * @param {string} room
   * @param {RoomOptions & { state?: unknown }} [options]
   */
  constructor(t, base, room, { state, ...options } = {}) {
    const { closures } = this;
    const sockets = this.#sockets;
    class RecordedSocket extends WebSocket {
      /** @param {string} url */
      constructor(url) {
        super(url);
        sockets.push(this);
        this.on("close", (code, reason) => closures.push({ code, reason: reason.toString() }));
      }
    }
    this.room = room;
    this.client = new Room(base, room, {
      retryMs: RETRY_MS,
      WebSocket: /** @type {any} */ (RecordedSocket),
      ...options,
    });
    this.client.on("message", ({ message }) => this.frames.push(message));
    this.client.on("event", (event) => this.events.push(event));
    if (state !== undefined) this.setState(state);
    defer(t, () => this.drop());
  }

  get id() {
    return this.client.id;
  }

  /** The others by id, each with its latest state or null. */
  get peers() {
    return this.client.peers;
  }

  /** The latest socket. After `terminate`, the client reconnects with the same id. */
  get socket() {
    return this.#sockets[this.#sockets.length - 1];
  }

  /**
   * States that follow each other within 50 ms are coalesced by the client.
   * @param {unknown} state
   */
  setState(state) {
    this.client.setPresence(state);
  }

  /** @param {unknown} event */
  emit(event) {
    if (!this.client.send(event)) throw new Error(`${this.id} is ${this.client.status}`);
  }

  /** @param {string} type */
  framesOf(type) {
    return this.frames.filter(({ t }) => t === type);
  }

  /** Waits until the client is in the room. Fails at once if it has given up. */
  joined() {
    const isJoined = () => {
      if (this.client.status === "closed") throw new Error(JSON.stringify(this.closures));
      return this.client.status === "joined";
    };
    return until(isJoined, `the snapshot of ${this.room}`, { state: () => this.closures });
  }

  /** Says bye. The others see "left". */
  close() {
    return within(this.client.close(), "the Silt client to close");
  }

  /** Cuts the connection with no bye, for good. The others see "timeout". */
  drop() {
    this.socket.terminate();
    return this.close();
  }
}
