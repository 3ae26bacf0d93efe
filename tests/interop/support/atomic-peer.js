// Atomic's own JavaScript client: the store of its web app, with its local database.

import assert from "node:assert/strict";

import { atomicBundle, clientLog, fetchOnly, localDatabase } from "./atomic-bundle.js";
import { isSyncAnswered, Traffic } from "./atomic-traffic.js";
import { defer } from "./scope.js";
import { until, within } from "./wait.js";

/** @import { LoroDoc } from "loro-crdt" */
/** @import { Peer } from "./peer.js" */
/** @import { Scope } from "./scope.js" */

/** @typedef {any} Resource The bundle has no types. */
/** @typedef {Record<string, unknown>} Properties By the last segment of each property's URL. */

/**
 * @typedef {object} AtomicOptions
 * @property {any} [agent] From `AtomicPeer.agent`. A new one by default, and none if null.
 * @property {string} [drive] The drive to follow and sync.
 * @property {boolean} [database] Without one, the client syncs only a drive's direct children.
 */

export const PUBLIC_AGENT = "https://atomicdata.dev/agents/publicAgent";

/** @param {string} name */
export const property = (name) => `https://atomicdata.dev/properties/${name}`;

/** How much of the client's console is shown with a failed test. */
const SHOWN_LINES = 10;

/**
 * A store that follows one drive. As a `Peer`, its room is that drive's own document, and any room
 * can be opened as one. `save()` reports success for a refused commit too, so `settled` means that
 * the outbox is empty, and a test looks at a second client.
 * @implements {Peer}
 */
export class AtomicPeer {
  static protocol = "atomic";

  room = "";
  traffic = new Traffic();
  /** @type {Array<{ method: string, path: string, status: number }>} Its HTTP requests. */
  requests = [];
  /** @type {string[]} The errors that the app would show to its user. */
  errors = [];
  closures = this.traffic.sockets.closures;

  /** A new identity. */
  static async agent() {
    const { Agent } = await atomicBundle();
    const { publicKey, privateKey } = await Agent.generateKeyPair();
    return Agent.fromSecret(Agent.buildSecret(privateKey, `did:ad:agent:${publicKey}`), "js");
  }

  /**
   * Connects, and syncs the drive if there is one.
   * @param {Scope} t
   * @param {string} base
   * @param {AtomicOptions} [options]
   */
  static async connect(t, base, { agent, drive, database = true } = {}) {
    const { Store } = await atomicBundle();
    const store = new Store({ agent: agent === undefined ? await AtomicPeer.agent() : agent });
    const peer = new AtomicPeer(t, store, base.replace(/^ws/, "http"));
    if (database) store.setClientDb(await localDatabase(peer.origin));
    await peer.connect();
    if (drive) await peer.follow(drive);
    return peer;
  }

  /**
   * Starts a drive that everyone may edit.
   * @param {Scope} t
   * @param {string} base
   * @param {AtomicOptions} [options]
   */
  static async create(t, base, options) {
    const peer = await AtomicPeer.connect(t, base, options);
    await peer.createDrive({ write: [PUBLIC_AGENT] });
    return peer;
  }

  /**
   * Opens a room's Loro document, whichever protocol wrote it. In an empty room, waits for one.
   * @param {Scope} t
   * @param {string} base
   * @param {string} room
   * @param {AtomicOptions} [options]
   */
  static async open(t, base, room, options) {
    const peer = await AtomicPeer.connect(t, base, { ...options, drive: room });
    await peer.get(peer.subject).catch((error) => {
      if (error.type !== "NotFound") throw error;
      return until(() => peer.holds(peer.subject), `a document in ${room}`);
    });
    return peer;
  }

  /**
   * @param {Scope} t
   * @param {any} store
   * @param {string} origin
   */
  constructor(t, store, origin) {
    this.store = store;
    this.origin = origin;
    store.injectFetch(
      fetchOnly(
        () => this.origin,
        (exchange) => this.requests.push(exchange),
      ),
    );
    store.on("error", (/** @type {Error} */ error) => this.errors.push(error.message));
    const logged = clientLog.length;
    defer(t, () => {
      store.disconnect();
      // The retry of a refused commit would keep the process alive.
      clearTimeout(store.outboxDrainTimer);
      this.traffic.sockets.terminate();
      if (t.passed !== false) return;
      for (const line of clientLog.splice(logged).slice(-SHOWN_LINES)) t.diagnostic?.(line);
    });
  }

  /** @returns {any} */
  get agent() {
    return this.store.getAgent();
  }

  get socket() {
    return this.traffic.sockets.latest;
  }

  /** The room as the client spells it. It makes a URL of any name that is no DID. */
  get subject() {
    return this.room.startsWith("did:") ? this.room : new URL(this.room, this.origin).href;
  }

  /** @returns {LoroDoc} The room's document, in the client's own copy of Loro. */
  get doc() {
    return this.held(this.subject).getLoroDoc();
  }

  json() {
    return this.doc.toJSON();
  }

  text() {
    return this.doc.getText("text").toString();
  }

  /**
   * Changes the room's document in one transaction, and starts to save it.
   * @param {(doc: LoroDoc) => void} change
   */
  edit(change) {
    const resource = this.held(this.subject);
    change(this.doc);
    this.doc.commit();
    resource.markDirty();
    resource.save().catch((/** @type {Error} */ error) => this.errors.push(error.message));
  }

  /** @type {Peer["splice"]} */
  splice(index, deleted, inserted = "") {
    this.edit((doc) => doc.getText("text").splice(index, deleted, inserted));
  }

  /** @param {string} inserted */
  append(inserted) {
    this.splice(this.doc.getText("text").length, 0, inserted);
  }

  /**
   * Creates a drive and follows it. It is private unless `properties` has more rights.
   * @param {Properties} [properties]
   * @returns {Promise<string>}
   */
  async createDrive(properties = {}) {
    const isA = "https://atomicdata.dev/classes/Drive";
    const drive = await this.#create({ isA, noParent: true }, properties);
    await this.follow(drive);
    return drive;
  }

  /**
   * @param {string} parent
   * @param {Properties} [properties]
   */
  createChild(parent, properties = {}) {
    return this.#create({ parent }, properties);
  }

  /**
   * Sets properties, and saves.
   * @param {string} subject
   * @param {Properties} properties
   */
  async set(subject, properties) {
    const resource = this.held(subject);
    for (const [name, value] of Object.entries(properties)) {
      await resource.set(property(name), value, false);
    }
    await this.#save(resource);
  }

  /**
   * Asks the gateway, whatever the client holds. Throws the client's error, which has a `type`.
   * @param {string} subject
   * @returns {Promise<Resource>}
   */
  async get(subject) {
    const resource = await within(this.store.fetchResourceFromServer(subject), `GET ${subject}`);
    if (resource.error) throw resource.error;
    return resource;
  }

  /**
   * @param {string} subject
   * @returns {Resource}
   */
  held(subject) {
    assert(this.holds(subject), `the client does not hold ${subject}`);
    return this.store.resources.get(subject);
  }

  /** @param {string} subject */
  holds(subject) {
    return this.store.resources.get(subject)?.isReady() === true;
  }

  /**
   * A property as the client holds it now, without asking the gateway.
   * @param {string} subject
   * @param {string} name
   */
  value(subject, name) {
    return this.store.resources.get(subject)?.get(property(name));
  }

  /**
   * Waits until the gateway has brought the client these values.
   * @param {string} subject
   * @param {Record<string, string | number | boolean>} properties
   */
  sees(subject, properties) {
    const wanted = Object.entries(properties);
    const state = () => wanted.map(([name]) => [name, this.value(subject, name)]);
    const has = () => wanted.every(([name, value]) => this.value(subject, name) === value);
    return until(has, `${JSON.stringify(properties)} in ${subject}`, { state });
  }

  /**
   * Subscribes to a drive, and syncs it.
   * @param {string} room
   */
  follow(room) {
    this.room = room;
    return this.#synced(() => this.store.setDrive(this.subject));
  }

  /** Syncs the drive once more, and returns the frames of that exchange. */
  sync() {
    return this.#synced(() => this.store.getDefaultWebSocket().resyncDrive(this.subject));
  }

  settled() {
    const status = () => this.store.getSyncStatus();
    const done = () => status().serverConnected && status().pendingDirtyCount === 0;
    const state = () => ({
      outbox: this.store.outbox.pending(),
      refusals: this.traffic.refusals(),
    });
    return until(done, "an empty outbox", { state });
  }

  async offline() {
    this.store.disconnect();
    await this.traffic.sockets.closed();
  }

  /** Connects again, and waits only for that. */
  async connect() {
    this.store.setServerUrl(this.origin);
    this.traffic.watch(this.store.getDefaultWebSocket());
    const state = () => ({ closures: this.closures, refusals: this.traffic.refusals() });
    await until(() => this.store.serverConnected, "the client to connect", { state });
  }

  async online() {
    await (this.room ? this.#synced(() => this.connect()) : this.connect());
    await this.settled();
  }

  /**
   * Takes the client, with all that it holds, to another gateway.
   * @param {string} base
   */
  async moveTo(base) {
    await this.offline();
    this.origin = base.replace(/^ws/, "http");
    await this.online();
  }

  close() {
    return this.offline();
  }

  /**
   * @param {object} options
   * @param {Properties} properties
   * @returns {Promise<string>}
   */
  async #create(options, properties) {
    const entries = Object.entries(properties).map(([name, value]) => [property(name), value]);
    const propVals = Object.fromEntries(entries);
    const resource = await this.store.newResource({ ...options, propVals });
    await this.#save(resource);
    return resource.subject;
  }

  /** @param {Resource} resource Its `save()` returns early while an earlier one is under way. */
  async #save(resource) {
    const what = `the save of ${resource.subject}`;
    await within(resource.save(), what);
    await until(() => !this.store.outbox.isDraining, what);
  }

  /** @param {() => unknown} start Makes the client begin a sync. */
  async #synced(start) {
    const latest = () => this.store.getSyncStatus().lastDriveSync;
    const [before, frames] = [latest(), this.traffic.fromNow()];
    await start();
    // The client calls a sync done while answers to it are still on their way.
    const done = () => latest() !== before && isSyncAnswered(frames());
    const state = () => ({ last: frames().received.at(-1), refusals: this.traffic.refusals() });
    await until(done, `the sync of ${this.room}`, { state });
    return frames();
  }
}
