// A network between two loopback ports, which a test can break.

import { once } from "node:events";
import { connect, createServer } from "node:net";

import { defer } from "./scope.js";

/** @import { AddressInfo, Socket } from "node:net" */
/** @import { Scope } from "./scope.js" */

export class TcpProxy {
  port = 0;
  /** How many connections have come, in any state. */
  accepted = 0;
  /** @type {"passing" | "stalled" | "cut"} */
  #state = "passing";
  /** @type {Set<[Socket, Socket]>} */
  #pairs = new Set();

  /**
   * @param {Scope} t
   * @param {{ port: number }} target
   */
  static async start(t, target) {
    const proxy = new TcpProxy();
    const server = createServer({ noDelay: true }, (near) => proxy.#accept(near, target.port));
    await once(server.listen(0, "127.0.0.1"), "listening");
    proxy.port = /** @type {AddressInfo} */ (server.address()).port;
    defer(t, () => {
      server.close();
      proxy.cut();
    });
    return proxy;
  }

  get url() {
    return `ws://127.0.0.1:${this.port}`;
  }

  /** How many connections are open now. */
  get open() {
    return this.#pairs.size;
  }

  /** Ends every connection, and each new one as it comes. What was held back is lost. */
  cut() {
    this.#state = "cut";
    for (const pair of this.#pairs) for (const socket of pair) socket.destroy();
  }

  /** Keeps connections open and takes new ones, but holds back all that is sent. */
  stall() {
    if (this.#state === "passing") for (const pair of this.#pairs) hold(pair);
    this.#state = "stalled";
  }

  /** Lets traffic pass again, beginning with what was held back. */
  restore() {
    if (this.#state === "stalled") for (const pair of this.#pairs) pass(pair);
    this.#state = "passing";
  }

  /**
   * @param {Socket} near
   * @param {number} port
   */
  #accept(near, port) {
    this.accepted++;
    if (this.#state === "cut") return void near.destroy();

    const far = connect({ host: "127.0.0.1", port, noDelay: true });
    /** @type {[Socket, Socket]} */
    const pair = [near, far];
    this.#pairs.add(pair);
    near.on("error", () => {}).on("close", () => far.destroySoon());
    far.on("error", () => {}).on("close", () => near.destroySoon());
    near.on("close", () => this.#pairs.delete(pair));
    if (this.#state === "passing") pass(pair);
  }
}

/** @param {[Socket, Socket]} pair */
function pass([near, far]) {
  near.pipe(far).pipe(near);
}

/** @param {[Socket, Socket]} pair */
function hold([near, far]) {
  near.unpipe(far);
  far.unpipe(near);
}
