// The shape that the wrappers of the published clients share.

import WebSocket from "ws";

import { until } from "./wait.js";

/**
 * One client in one room, editing the text called `text`. Indexes count UTF-16 units.
 *
 * Each class also has `static protocol`, `static create(t, base)` for a new room, and
 * `static open(t, base, room)` for one that exists. Both resolve once the client has caught up.
 *
 * @typedef {object} Peer
 * @property {string} room
 * @property {WebSocket} socket The latest socket that opened.
 * @property {Closure[]} closures How each of its sockets closed, oldest first.
 * @property {() => string} text
 * @property {(index: number, deleted: number, inserted?: string) => void} splice One transaction.
 * @property {(inserted: string) => void} append
 * @property {() => Promise<unknown>} settled Waits until the gateway has taken every local edit.
 * @property {() => Promise<void>} offline Disconnects, and stays away.
 * @property {() => Promise<void>} online Connects again, and waits until settled.
 * @property {() => Promise<void>} close Leaves for good.
 */

/** @typedef {{ code: number, reason: string }} Closure */

// Every client adds listeners to the process, and a test may have dozens of clients.
process.setMaxListeners(0);

/**
 * Waits until the peers all show the same text, or all show `expected`, and returns that text.
 * @param {Peer[]} peers
 * @param {string} [expected]
 */
export async function converged(peers, expected) {
  const agree = () => {
    const text = expected ?? peers[0].text();
    return peers.every((peer) => peer.text() === text) && { text };
  };
  const state = () => ({
    expected,
    peers: peers.map((peer) => ({ text: peer.text(), closures: peer.closures })),
  });
  return (await until(agree, "the texts to converge", { state })).text;
}

/** The sockets that one client has opened. */
export class Sockets {
  /** @type {Closure[]} */
  closures = [];
  /** @type {WebSocket[]} */
  #all = [];

  get latest() {
    const socket = this.#all.at(-1);
    if (!socket) throw new Error("the client has not connected yet");
    return socket;
  }

  /** @param {WebSocket} socket One that has just opened. */
  add(socket) {
    this.#all.push(socket);
    socket.on("close", (code, reason) => this.closures.push({ code, reason: reason.toString() }));
  }

  /** Waits for the closing handshakes that the client has begun. */
  async closed() {
    for (const socket of this.#all) socket.resume();
    await until(() => this.closures.length === this.#all.length, "the client's sockets to close");
  }

  terminate() {
    for (const socket of this.#all) socket.terminate();
  }
}

/** Node 20 has no WebSocket. As in a browser, an error that nobody listens for is not thrown. */
export class BrowserSocket extends WebSocket {
  /**
   * @param {string} url
   * @param {string[]} [protocols]
   */
  constructor(url, protocols) {
    super(url, protocols, { maxPayload: 0 });
    this.on("error", () => {});
  }
}
