// A Silt client for browsers and Node, with no dependencies.
//
//     const room = new Room("http://127.0.0.1:8787", "lobby");
//     room.on("presence", ({ id, state }) => console.log(id, state));
//     room.setPresence({ x: 1, y: 2 });

import { openWebSocket, openWebTransport } from "./links.js";
import { PresenceSender } from "./presence-sender.js";
import { Roster } from "./roster.js";
import { limited, sleep } from "./waits.js";

/** @import { Link, Receiver } from "./links.js" */

/**
 * @typedef {object} RoomOptions
 * @property {string} [id] A stable identity; random by default. A newer connection with the same
 *   id takes this one's place.
 * @property {string} [token] For a gateway with access control. It is read at each connect.
 * @property {number} [fallbackMs] How long WebTransport may take to connect before WebSocket is
 *   tried. Where UDP is blocked, nothing answers at all.
 * @property {number} [retryMs] The first wait before reconnecting. It doubles with each failure.
 * @property {typeof WebSocket} [WebSocket] For Node before version 22, which has none built in.
 */

/**
 * @typedef {object} RoomEvents
 * @property {"connecting" | "joined" | "closed"} status On "joined", `peers` holds the snapshot.
 *   On the others it is empty. "closed" is final.
 * @property {{ id: string, state: unknown }} join
 * @property {{ id: string, reason: "left" | "timeout" }} leave
 * @property {{ id: string, state: unknown }} presence
 * @property {{ from: string, event: unknown }} event
 * @property {{ message: string, code?: number }} error With a `code`, the connection is closing.
 * @property {{ lane: "datagram" | "reliable", message: any }} message All that arrives, as it is.
 */

const FALLBACK_MS = 3000;
const CONNECT_MS = 10_000;
const RETRY_MS = 250;
const MAX_RETRY_MS = 5000;
/** How long the gateway gets to answer a bye. Hanging up at once could lose the bye. */
const BYE_MS = 2000;
const PRESENCE = 0x01;

const decoder = new TextDecoder();

/** Membership of one room. It connects at once, and reconnects until it is closed or refused. */
export class Room {
  /** @type {RoomEvents["status"]} */
  status = "connecting";
  /** @readonly @type {string} */
  id;
  #address;
  #options;
  #roster = new Roster();
  #listeners = new EventTarget();
  #closing = new AbortController();
  /** @type {Link | undefined} */
  #link;
  /** @type {PresenceSender | undefined} Set while the room is joined. */
  #sender;
  /** @type {string | undefined} */
  #stateJson;
  /** @type {number | undefined} From an error frame, in case the close itself is lost. */
  #closeCode;
  #failures = 0;
  #finished;

  /**
   * @param {string} gateway Its address without a path: `http:`, `https:`, `ws:` or `wss:`.
   * @param {string} name The room.
   * @param {RoomOptions} [options]
   */
  constructor(gateway, name, options = {}) {
    this.id = options.id ?? randomId();
    this.#address = new URL(`/silt/${encodeURIComponent(name)}`, gateway.replace(/^ws/, "http"));
    this.#options = options;
    this.#finished = this.#run();
  }

  /** @returns {ReadonlyMap<string, unknown>} The others, each with its latest state or null. */
  get peers() {
    return this.#roster.peers;
  }

  /** What the present connection runs on. */
  get transport() {
    return this.#link?.transport;
  }

  /**
   * @template {keyof RoomEvents} Type
   * @param {Type} type
   * @param {(detail: RoomEvents[Type]) => void} listener
   * @returns {() => void} Removes the listener.
   */
  on(type, listener) {
    const call = (/** @type {Event} */ event) =>
      listener(/** @type {CustomEvent} */ (event).detail);
    this.#listeners.addEventListener(type, call);
    return () => this.#listeners.removeEventListener(type, call);
  }

  /**
   * Sets one's own state, which is sent again after a reconnect. Call it as often as you like.
   * @param {unknown} state Any JSON value.
   */
  setPresence(state) {
    this.#stateJson = JSON.stringify(state) ?? "null";
    this.#sender?.set(this.#stateJson);
  }

  /**
   * Sends an event to those who are in the room now.
   * @param {unknown} event Any JSON value.
   * @returns {boolean} False if the room is not joined, and nothing was sent.
   */
  send(event) {
    if (!this.#sender) return false;
    this.#link?.sendFrame(`{"t":"event","event":${JSON.stringify(event) ?? "null"}}`);
    return true;
  }

  /** Says bye, so that the others see "left" and not "timeout". */
  async close() {
    const link = this.#link;
    if (!this.#closing.signal.aborted) link?.sendFrame('{"t":"bye"}');
    this.#closing.abort();
    this.#stopSending();
    const impatience = setTimeout(() => link?.close(), BYE_MS);
    await this.#finished;
    clearTimeout(impatience);
  }

  async #run() {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      const code = await this.#connectOnce();
      // Coming back after one of these would be refused again, or would supersede the newcomer.
      if (signal.aborted || (code !== undefined && code >= 4400 && code < 4500)) break;
      this.#setStatus("connecting");
      const wait = (this.#options.retryMs ?? RETRY_MS) * 2 ** this.#failures++;
      // The jitter spreads out a crowd that was cut off together.
      await sleep(Math.min(wait, MAX_RETRY_MS) * (1 - Math.random() / 2), signal);
    }
    this.#setStatus("closed");
  }

  /** Lasts as long as one connection does, and returns its close code. */
  async #connectOnce() {
    this.#closeCode = undefined;
    const link = await this.#open().catch(() => undefined);
    if (!link) return undefined;

    this.#link = link;
    if (this.#closing.signal.aborted) link.close();
    else link.sendFrame(JSON.stringify({ t: "hello", id: this.id }));
    const code = await link.closed;
    this.#link = undefined;
    this.#stopSending();
    this.#roster.clear();
    return this.#closeCode ?? code;
  }

  async #open() {
    const { fallbackMs = FALLBACK_MS, WebSocket = globalThis.WebSocket } = this.#options;
    const { signal: closing } = this.#closing;
    if (this.#options.token) this.#address.searchParams.set("token", this.#options.token);
    /** @type {Receiver} */
    const receiver = {
      frame: (json) => this.#receive("reliable", JSON.parse(json)),
      datagram: (bytes) => {
        if (bytes[0] !== PRESENCE || !this.#link) return;
        const { id, state } = JSON.parse(decoder.decode(bytes.subarray(1)));
        this.#receive("datagram", { t: "presence", id, state });
      },
    };
    if ("WebTransport" in globalThis) {
      try {
        return await limited(fallbackMs, closing, (signal) =>
          openWebTransport(this.#address, receiver, signal),
        );
      } catch {
        closing.throwIfAborted();
      }
    }
    return limited(CONNECT_MS, closing, (signal) =>
      openWebSocket(this.#address, receiver, signal, WebSocket),
    );
  }

  /**
   * @param {"datagram" | "reliable"} lane
   * @param {any} message
   */
  #receive(lane, message) {
    if (this.#closing.signal.aborted) return;
    this.#emit("message", { lane, message });
    const { id, state } = message;
    switch (message.t) {
      case "snapshot":
        for (const peer of message.peers) this.#roster.add(peer.id, peer.state);
        return this.#startSending();
      case "join":
        this.#roster.add(id, null);
        return this.#emit("join", { id, state: this.peers.get(id) });
      case "leave":
        this.#roster.remove(id);
        return this.#emit("leave", { id, reason: message.reason });
      case "presence":
        if (this.#roster.update(id, state, lane)) this.#emit("presence", { id, state });
        return;
      case "event":
        return this.#emit("event", { from: message.from, event: message.event });
      case "error":
        this.#closeCode ??= message.code;
        return this.#emit("error", { message: message.message, code: message.code });
    }
  }

  /** Waits for the snapshot, because the gateway drops a datagram that overtakes the hello. */
  #startSending() {
    if (!this.#link) return;
    this.#failures = 0;
    this.#sender = new PresenceSender(this.#link);
    if (this.#stateJson !== undefined) this.#sender.set(this.#stateJson);
    this.#setStatus("joined");
  }

  #stopSending() {
    this.#sender?.stop();
    this.#sender = undefined;
  }

  /** @param {RoomEvents["status"]} status */
  #setStatus(status) {
    if (status === this.status) return;
    this.status = status;
    this.#emit("status", status);
  }

  /**
   * @template {keyof RoomEvents} Type
   * @param {Type} type
   * @param {RoomEvents[Type]} detail
   */
  #emit(type, detail) {
    this.#listeners.dispatchEvent(new CustomEvent(type, { detail }));
  }
}

/** `crypto.randomUUID` is missing from pages that are served without TLS. */
function randomId() {
  const bytes = crypto.getRandomValues(new Uint8Array(8));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
