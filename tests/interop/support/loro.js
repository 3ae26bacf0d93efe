// loro-websocket with loro-adaptors.

import { randomUUID } from "node:crypto";
import { LoroAdaptor } from "loro-adaptors/loro";
import { decodeImportBlobMeta, LoroDoc } from "loro-crdt";
import { decode, MessageType, UpdateStatusCode } from "loro-protocol";
import { LoroWebsocketClient } from "loro-websocket";

import { BrowserSocket, Sockets } from "./peer.js";
import { defer } from "./scope.js";
import { until, within } from "./wait.js";

/** @import { ProtocolMessage } from "loro-protocol" */
/** @import { LoroWebsocketClientOptions } from "loro-websocket" */
/** @import WebSocket from "ws" */
/** @import { Peer } from "./peer.js" */
/** @import { Scope } from "./scope.js" */

Object.assign(globalThis, { WebSocket: BrowserSocket });

/**
 * A client in no room yet, which records its traffic and reconnects quickly.
 * @param {Scope} t
 * @param {string} base
 * @param {Partial<LoroWebsocketClientOptions>} [options]
 */
export function loroClient(t, base, options = {}) {
  const reconnect = { initialDelayMs: 100, maxDelayMs: 500 };
  const client = new RecordingClient({ url: `${base}/loro`, reconnect, ...options });
  defer(t, () => {
    client.destroy();
    client.sockets.terminate();
  });
  return client;
}

/**
 * A `%LOR` document. `settled` means that every update has had an Ack that says ok.
 * @implements {Peer}
 */
export class LoroPeer {
  static protocol = "loro";

  /** @type {import("loro-websocket").LoroWebsocketClientRoom | undefined} */
  membership;
  #joined = false;
  /** @type {Set<string>} The batches sent since the last join that have no Ack ok. */
  #unconfirmed = new Set();

  /**
   * @param {Scope} t
   * @param {string} base
   */
  static create(t, base) {
    return LoroPeer.open(t, base, randomUUID());
  }

  /**
   * @param {Scope} t
   * @param {string} base
   * @param {string} room
   * @param {{ doc?: LoroDoc } & Partial<LoroWebsocketClientOptions>} [options]
   */
  static async open(t, base, room, { doc = new LoroDoc(), ...options } = {}) {
    const peer = new LoroPeer(loroClient(t, base, options), room, doc);
    const joining = peer.client.join({ roomId: room, crdtAdaptor: peer.adaptor });
    peer.membership = await within(joining, `the join of ${room}`);
    await within(peer.membership.waitForReachingServerVersion(), `the backfill of ${room}`);
    return peer;
  }

  /**
   * @param {RecordingClient} client
   * @param {string} room
   * @param {LoroDoc} doc
   */
  constructor(client, room, doc) {
    this.client = client;
    this.room = room;
    this.doc = doc;
    this.adaptor = new LoroAdaptor(doc);
    this.closures = client.sockets.closures;
    client.onStatusChange(() => (this.#joined = false));
    client.observers.push((message) => this.#observe(message));
  }

  get socket() {
    return this.client.sockets.latest;
  }

  text() {
    return this.doc.getText("text").toString();
  }

  /** @type {Peer["splice"]} */
  splice(index, deleted, inserted = "") {
    this.doc.getText("text").splice(index, deleted, inserted);
    this.doc.commit();
  }

  /** @param {string} inserted */
  append(inserted) {
    this.splice(this.doc.getText("text").length, 0, inserted);
  }

  /** The text as of our latest edit that has had an Ack ok. Fragmented updates are not counted. */
  receiptedText() {
    const receipts = new Set(this.client.received.filter(isReceipt).map((ack) => ack.refId));
    const peer = this.doc.peerIdStr;
    const end = this.client.sent
      .flatMap((sent) => ("updates" in sent && receipts.has(sent.batchId) ? sent.updates : []))
      .map((update) => decodeImportBlobMeta(update, false).partialEndVersionVector.get(peer) ?? 0)
      .reduce((a, b) => Math.max(a, b), 0);
    const frontiers = end > 0 ? [{ peer, counter: end - 1 }] : [];
    return this.doc.forkAt(frontiers).getText("text").toString();
  }

  settled() {
    const state = () => ({ joined: this.#joined, unconfirmed: this.#unconfirmed });
    return until(() => this.#joined && this.#unconfirmed.size === 0, "Acks", { state });
  }

  async offline() {
    this.client.close();
    await this.client.sockets.closed();
  }

  async online() {
    await within(this.client.connect(), "the client to connect");
    await this.settled();
  }

  async close() {
    this.client.destroy();
    await this.client.sockets.closed();
  }

  /** @param {ProtocolMessage} message */
  #observe(message) {
    if (message.roomId !== this.room || message.crdt !== this.adaptor.crdtType) return;
    if (message.type === MessageType.JoinResponseOk) {
      // The client answers with all that the gateway lacks, which stands for every earlier batch.
      this.#joined = true;
      this.#unconfirmed.clear();
    } else if (message.type === MessageType.RoomError) {
      this.#joined = false;
    } else if (isReceipt(message)) {
      this.#unconfirmed.delete(message.refId);
    } else if ("batchId" in message && message === this.client.sent.at(-1)) {
      this.#unconfirmed.add(message.batchId);
    }
  }
}

class RecordingClient extends LoroWebsocketClient {
  sockets = new Sockets();
  /** @type {ProtocolMessage[]} */
  sent = [];
  /** @type {ProtocolMessage[]} */
  received = [];
  /** @type {Array<(message: ProtocolMessage) => void>} Told of each message, in or out. */
  observers = [];

  /** @param {LoroWebsocketClientOptions} options */
  constructor(options) {
    super(options);
    this.onStatusChange((status) => {
      if (status === "connected") this.#record(/** @type {any} */ (this.socket));
    });
  }

  /**
   * The client drops this promise when it connects by itself, and rejects it when it is closed.
   * @param {{ resetBackoff?: boolean }} [options]
   */
  connect(options) {
    const connecting = super.connect(options);
    connecting.catch(() => {});
    return connecting;
  }

  /** @param {WebSocket} socket */
  #record(socket) {
    /** @type {(record: ProtocolMessage[], frame: any) => void} */
    const note = (record, frame) => {
      const message = decode(new Uint8Array(frame));
      record.push(message);
      for (const observer of this.observers) observer(message);
    };
    this.sockets.add(socket);
    socket.prependListener("message", (frame, isBinary) => isBinary && note(this.received, frame));
    const send = socket.send.bind(socket);
    socket.send = (frame) => {
      if (typeof frame !== "string") note(this.sent, frame);
      send(frame);
    };
  }
}

/**
 * @param {ProtocolMessage} message
 * @returns {message is import("loro-protocol").Ack}
 */
function isReceipt(message) {
  return message.type === MessageType.Ack && message.status === UpdateStatusCode.Ok;
}
