// automerge-repo with its WebSocket adapter.

import * as Automerge from "@automerge/automerge";
import { Repo } from "@automerge/automerge-repo";
import { WebSocketClientAdapter } from "@automerge/automerge-repo-network-websocket";
import WebSocket from "ws";

import { Sockets } from "./peer.js";
import { defer } from "./scope.js";
import { until, within } from "./wait.js";

/** @import { DocHandle, DocumentId, RepoConfig } from "@automerge/automerge-repo" */
/** @import { Peer } from "./peer.js" */
/** @import { Scope } from "./scope.js" */

/** In place of the adapter's 5 s. */
const RETRY_MS = 250;

/**
 * A repo with no documents yet, which has had the gateway's `peer` message.
 * @param {Scope} t
 * @param {string} base
 * @param {RepoConfig & { url?: string }} [options]
 */
export async function automergeRepo(t, base, { url = `${base}/automerge`, ...config } = {}) {
  const adapter = new RecordingAdapter(url, RETRY_MS);
  const repo = new Repo({ network: [adapter], ...config });
  defer(t, () => {
    adapter.disconnect();
    adapter.sockets.terminate();
  });
  // `find` gives up on a server that takes a second to answer, as one on a busy machine may.
  await until(() => repo.peers.length > 0, "the gateway's peer message");
  return { repo, adapter };
}

/**
 * A document `{ text }`. `settled` means that the gateway has sent back the document's heads.
 * @implements {Peer}
 */
export class AutomergePeer {
  static protocol = "automerge";

  /**
   * @param {Scope} t
   * @param {string} base
   * @param {RepoConfig} [config]
   */
  static async create(t, base, config) {
    const { repo, adapter } = await automergeRepo(t, base, config);
    const peer = new AutomergePeer(repo, adapter, repo.create({ text: "" }));
    await peer.settled();
    return peer;
  }

  /**
   * @param {Scope} t
   * @param {string} base
   * @param {string} room A document id.
   * @param {RepoConfig} [config]
   */
  static async open(t, base, room, config) {
    const { repo, adapter } = await automergeRepo(t, base, config);
    const handle = await within(repo.find(/** @type {DocumentId} */ (room)), `document ${room}`);
    const peer = new AutomergePeer(repo, adapter, handle);
    await until(() => Automerge.hasHeads(handle.doc(), peer.gatewayHeads()), `all of ${room}`);
    return peer;
  }

  /**
   * @param {Repo} repo
   * @param {RecordingAdapter} adapter
   * @param {DocHandle<any>} handle
   */
  constructor(repo, adapter, handle) {
    this.repo = repo;
    this.adapter = adapter;
    this.handle = handle;
    this.room = handle.documentId;
    this.closures = adapter.sockets.closures;
  }

  get socket() {
    return this.adapter.sockets.latest;
  }

  /** @returns {string} */
  text() {
    return this.handle.doc().text;
  }

  /** @type {Peer["splice"]} */
  splice(index, deleted, inserted = "") {
    this.handle.change((doc) => Automerge.splice(doc, ["text"], index, deleted, inserted));
  }

  /** @param {string} inserted */
  append(inserted) {
    this.splice(this.text().length, 0, inserted);
  }

  /** The heads in the gateway's latest sync message, which are its receipt. */
  gatewayHeads() {
    const latest = this.#syncMessages().at(-1);
    return latest ? Automerge.decodeSyncMessage(latest).heads : [];
  }

  /** The text at the newest heads that the gateway has ever sent back, for a lone writer. */
  receiptedText() {
    const heads = this.#syncMessages().flatMap((data) => Automerge.decodeSyncMessage(data).heads);
    return Automerge.view(this.handle.doc(), [...new Set(heads)]).text ?? "";
  }

  settled() {
    const state = () => ({
      ours: Automerge.getHeads(this.handle.doc()),
      theirs: this.gatewayHeads(),
    });
    const returned = () => {
      const { ours, theirs } = state();
      return this.repo.peers.length > 0 && ours.every((head) => theirs.includes(head));
    };
    return until(returned, "the gateway to return our heads", { state });
  }

  async offline() {
    this.adapter.disconnect();
    await this.adapter.sockets.closed();
  }

  async online() {
    this.adapter.resume();
    await this.settled();
  }

  close() {
    return this.offline();
  }

  #syncMessages() {
    return this.adapter.received.flatMap(({ type, documentId, data }) =>
      type === "sync" && documentId === this.room && data ? [data] : [],
    );
  }
}

/**
 * The stock adapter cannot be stopped while it waits to retry, and in Node it throws when a socket
 * is reset or closing. This one can be, and does not. What it sends is unchanged.
 */
export class RecordingAdapter extends WebSocketClientAdapter {
  sockets = new Sockets();
  /** @type {import("@automerge/automerge-repo").Message[]} All but `peer` and `error`. */
  received = [];
  #stopped = false;

  /**
   * @param {string} url
   * @param {number} retryInterval
   */
  constructor(url, retryInterval) {
    super(url, retryInterval);
    this.on("message", (message) => this.received.push(message));
  }

  onError = () => {};

  /** @type {WebSocketClientAdapter["connect"]} */
  connect(peerId, peerMetadata) {
    const live = this.socket && this.socket.readyState !== WebSocket.CLOSED;
    if (this.#stopped || live) return;
    super.connect(peerId, peerMetadata);
    const socket = /** @type {WebSocket} */ (this.socket);
    socket.on("open", () => this.sockets.add(socket));
    socket.on("error", () => {});
  }

  disconnect() {
    this.#stopped = true;
    if (!this.socket) return;
    // The stock method stops the retry timer without forgetting it, and then never starts another.
    this.socket.close();
    this.onOpen();
    super.disconnect();
  }

  /** Connects again after `disconnect`, under the same peer id. */
  resume() {
    this.#stopped = false;
    if (this.peerId) this.connect(this.peerId, this.peerMetadata);
  }

  /** @type {WebSocketClientAdapter["send"]} */
  send(message) {
    if (this.socket?.readyState === WebSocket.OPEN) super.send(message);
  }
}
