// A Silt peer on aioquic, with real datagrams.

import { QuicSocket } from "./quic.js";
import { until } from "./wait.js";

/** @import { QuicOptions, QuicTransport } from "./quic.js" */
/** @import { Scope } from "./scope.js" */

const PRESENCE = 0x01;

export class QuicSiltPeer {
  /** @type {any} The gateway's answer to the hello. */
  snapshot;
  /** @type {Map<string, unknown>} Each peer's latest state, as far as datagrams have told. */
  states = new Map();

  /**
   * Says hello, and waits for the snapshot.
   * @param {Scope} t
   * @param {{ port: number }} gateway
   * @param {QuicTransport} transport
   * @param {string} room Goes into the path as it is.
   * @param {string} id
   * @param {QuicOptions} [options]
   */
  static async join(t, gateway, transport, room, id, options) {
    const socket = await QuicSocket.open(t, gateway, transport, `/silt/${room}`, options);
    const peer = new QuicSiltPeer(socket);
    await peer.hello(id);
    return peer;
  }

  /** @param {QuicSocket} socket */
  constructor(socket) {
    this.socket = socket;
    socket.on("datagram", (/** @type {Buffer} */ datagram) => {
      if (datagram[0] !== PRESENCE) return;
      const { id, state } = JSON.parse(datagram.subarray(1).toString());
      this.states.set(id, state);
    });
  }

  /** @param {string} id */
  async hello(id) {
    this.send({ t: "hello", id });
    this.snapshot = await this.next(({ t }) => t === "snapshot");
  }

  /** @param {object} message It goes on the reliable lane. */
  send(message) {
    this.socket.send(JSON.stringify(message));
  }

  /** @param {unknown} state It goes in a datagram. */
  presence(state) {
    const json = Buffer.from(JSON.stringify({ state }));
    this.socket.sendDatagram(Buffer.concat([Buffer.of(PRESENCE), json]));
  }

  /** Says bye and ends the stream. */
  bye() {
    this.socket.finish(JSON.stringify({ t: "bye" }));
  }

  /**
   * Takes the oldest reliable message that matches, waiting for it if need be.
   * @param {(message: any) => unknown} [matches]
   */
  async next(matches = () => true) {
    return JSON.parse(String(await this.socket.next((json) => matches(JSON.parse(String(json))))));
  }

  /**
   * Waits until a datagram has brought a state of `id` that matches, and returns it.
   * @param {string} id
   * @param {(state: any) => unknown} [matches]
   */
  async sees(id, matches = () => true) {
    const seen = () => this.states.has(id) && matches(this.states.get(id));
    await until(seen, `a datagram from ${id}`, { state: () => this.states });
    return this.states.get(id);
  }
}
