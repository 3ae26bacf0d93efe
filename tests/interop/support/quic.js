// Raw QUIC and WebTransport on aioquic, a stack that shares no code with the gateway's.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { connect } from "node:net";
import { resolve } from "node:path";
import { createInterface } from "node:readline";

import { Child } from "./process.js";
import { defer } from "./scope.js";
import { until, within } from "./wait.js";

/** @import { Socket } from "node:net" */
/** @import { Closure } from "./peer.js" */
/** @import { Scope } from "./scope.js" */

/** @typedef {"quic" | "webtransport"} QuicTransport */

/**
 * @typedef {object} QuicOptions
 * @property {Record<string, string | undefined>} [headers] Changes to WebTransport's request.
 * @property {string} [alpn]
 * @property {number | null} [maxDatagram] The largest DATAGRAM frame that it takes, or none.
 */

/** @type {QuicTransport[]} */
export const QUIC_TRANSPORTS = ["quic", "webtransport"];

/** The virtualenv that tests/run makes. */
export const PYTHON = resolve(import.meta.dirname, "../../../.venv/bin/python");

/** @type {WeakMap<Scope, Promise<number>>} */
const stacks = new WeakMap();

/**
 * Starts the test's one Python process if need be, and returns the port on which it is driven.
 * @param {Scope} t
 */
export function aioquic(t) {
  const start = async () => {
    const python = new Child(t, PYTHON, [resolve(import.meta.dirname, "quic_client.py")]);
    defer(t, () => assert.doesNotMatch(python.stderr.join("\n"), /Traceback/));
    return Number((await python.printed(/^listening on (\d+)$/))[1]);
  };
  const port = stacks.get(t) ?? start();
  stacks.set(t, port);
  return port;
}

/** One connection with its one stream. It emits `frame`, `datagram` and `close`. */
export class QuicSocket extends EventEmitter {
  /** @type {Buffer[]} The frames that have arrived and have not been taken, oldest first. */
  inbox = [];
  /** @type {Buffer[]} Every datagram that has arrived. */
  datagrams = [];
  /** @type {number[]} The codes with which the gateway has reset streams. */
  resets = [];
  /** The SHA-256 of the gateway's certificate, in hex. */
  certificate = "";
  isOpen = false;
  /** @type {{ status: number, body: string } | undefined} A WebTransport request's refusal. */
  refusal;
  /** @type {Closure | undefined} How the WebTransport session was closed. */
  sessionClosure;
  /** @type {Closure | undefined} Set once the connection has closed. */
  closure;
  #driver;
  /** @type {Buffer[]} The stream's bytes that make no whole frame yet. */
  #chunks = [];
  #missing = 4;

  /**
   * Connects, and waits until the handshake is over, however it went. The stream opens with the
   * first write.
   * @param {Scope} t
   * @param {{ port: number }} gateway
   * @param {QuicTransport} transport
   * @param {string | null} path `null` leaves raw QUIC's first frame to the caller.
   * @param {QuicOptions} [options]
   * @returns {Promise<QuicSocket>}
   */
  static async open(t, gateway, transport, path, options) {
    const socket = await QuicSocket.connect(t, gateway, transport, path, options);
    await until(() => socket.isOpen || socket.closure, `the ${transport} handshake`);
    return socket;
  }

  /**
   * Like `open`, without waiting for the handshake.
   * @type {typeof QuicSocket.open}
   */
  static async connect(t, gateway, transport, path, options) {
    const driver = connect(await aioquic(t), "127.0.0.1");
    defer(t, () => driver.destroy());
    return new QuicSocket(driver, gateway, transport, path, options);
  }

  /**
   * @param {Socket} driver A new connection to the Python process.
   * @param {{ port: number }} gateway
   * @param {QuicTransport} transport
   * @param {string | null} path
   * @param {QuicOptions} [options]
   */
  constructor(driver, { port }, transport, path, { headers, alpn, maxDatagram = 65535 } = {}) {
    super();
    this.#driver = driver.setNoDelay();
    createInterface(driver)
      .on("line", (line) => this.#hear(JSON.parse(line)))
      // The Python process goes when the test ends.
      .on("error", () => {});

    if (transport === "quic") {
      this.#tell({ port, alpn: alpn ?? "syncmux/1", maxDatagram, headers: null });
      if (path !== null) this.send(path);
    } else {
      const request = {
        ":method": "CONNECT",
        ":scheme": "https",
        ":authority": `127.0.0.1:${port}`,
        ":path": path,
        ":protocol": "webtransport",
      };
      this.#tell({ port, alpn: alpn ?? "h3", maxDatagram, headers: { ...request, ...headers } });
    }
  }

  /** @param {Array<Uint8Array | string>} frames They go in one write. */
  send(...frames) {
    this.write(Buffer.concat(frames.map(framed)));
  }

  /** @param {Uint8Array} bytes They go on the stream as they are. */
  write(bytes) {
    this.#command("write", bytes);
  }

  /** @param {Uint8Array} bytes */
  sendDatagram(bytes) {
    this.#command("datagram", bytes);
  }

  /** @param {Array<Uint8Array | string>} frames The stream's last, which go with its FIN. */
  finish(...frames) {
    this.#command("finish", Buffer.concat(frames.map(framed)));
  }

  /** @param {Uint8Array | string} frame It goes on a stream of its own. */
  sendOnExtraStream(frame) {
    this.#command("extraStream", framed(frame));
  }

  /** Closes the connection, or on WebTransport the session, without ending the stream. */
  close() {
    this.#command("close");
  }

  /** Waits until all that was written has left, confirmed or not. */
  async flush() {
    this.#command("flush");
    await within(once(this, "flushed"), "the writes to leave");
  }

  /** Holds back the gateway's packets, unconfirmed, as a congested line does. */
  pause() {
    this.#command("pause");
  }

  resume() {
    this.#command("resume");
  }

  /** Sends and answers nothing from now on, as if its process had died. */
  vanish() {
    this.#command("vanish");
  }

  /**
   * Takes the oldest frame that matches out of the inbox, waiting for it if need be.
   * @param {(frame: Buffer) => unknown} [matches]
   */
  next(matches = () => true) {
    const take = () => {
      const index = this.inbox.findIndex(matches);
      assert(index >= 0 || !this.closure, `closed with ${JSON.stringify(this.closure)}`);
      return index >= 0 && this.inbox.splice(index, 1)[0];
    };
    return until(take, `a frame that matches ${matches}`, { state: () => this.inbox.map(String) });
  }

  /** Waits for the connection to close, and returns the code and reason. */
  closed() {
    return until(() => this.closure, "the connection to close");
  }

  /**
   * @param {string} action
   * @param {Uint8Array} [bytes]
   */
  #command(action, bytes = new Uint8Array()) {
    this.#tell({ do: action, data: Buffer.from(bytes).toString("base64") });
  }

  /** @param {object} message */
  #tell(message) {
    this.#driver.write(`${JSON.stringify(message)}\n`);
  }

  /** @param {{ event: string, data: string, sha256: string, status: number } & Closure} news */
  #hear({ event, data, sha256, status, code, reason }) {
    const bytes = Buffer.from(data, "base64");
    if (event === "certificate") this.certificate = sha256;
    if (event === "open") this.isOpen = true;
    if (event === "refused") this.refusal = { status, body: bytes.toString() };
    if (event === "data") this.#read(bytes);
    if (event === "flushed") this.emit("flushed");
    if (event === "reset") this.resets.push(code);
    if (event === "sessionClosed") this.sessionClosure = { code, reason };
    if (event === "closed") this.emit("close", (this.closure = { code, reason }));
    if (event === "datagram") {
      this.datagrams.push(bytes);
      this.emit("datagram", bytes);
    }
  }

  /** @param {Buffer} chunk */
  #read(chunk) {
    this.#chunks.push(chunk);
    this.#missing -= chunk.length;
    if (this.#missing > 0) return;

    let rest = Buffer.concat(this.#chunks);
    const end = () => (rest.length < 4 ? 4 : 4 + rest.readUInt32BE());
    for (; end() <= rest.length; rest = rest.subarray(end())) {
      const frame = rest.subarray(4, end());
      this.inbox.push(frame);
      this.emit("frame", frame);
    }
    this.#chunks = [rest];
    this.#missing = end() - rest.length;
  }
}

/** @param {Uint8Array | string} frame */
function framed(frame) {
  const payload = Buffer.from(frame);
  const length = Buffer.alloc(4);
  length.writeUInt32BE(payload.length);
  return Buffer.concat([length, payload]);
}
