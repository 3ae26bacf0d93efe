// One connection that speaks either revision of Atomic's protocol, a frame at a time.

import assert from "node:assert/strict";
import { inspect } from "node:util";

import { RawSocket } from "../raw-socket.js";
import { until } from "../wait.js";
import { decode, encode } from "./frames.js";
import { Resource } from "./resource.js";
import { denseHash, denseState, versionsOf } from "./versions.js";
import { Chunk, SUBPROTOCOL } from "./vocabulary.js";

/** @import { Scope } from "../scope.js" */
/** @import { Agent } from "./agent.js" */
/** @import { Frame, Revision } from "./frames.js" */
/** @import { Fields } from "./resource.js" */

/**
 * @typedef {object} AtomicOptions
 * @property {Agent} [agent] Without one, the connection is the public's.
 * @property {Revision} [revision] By default the later one, which starts with HELLO.
 * @property {string[]} [capabilities] What HELLO lists.
 * @property {string} [url] In place of the gateway's `/ws`, such as a tunnel's.
 * @property {string[]} [protocols]
 */

const CHUNK_ENTRIES = 100;

export class WireClient {
  /** @type {Agent | undefined} Who has authenticated, and signs the commits. */
  agent;
  /** @type {string | undefined} From the gateway's CHALLENGE. */
  nonce;
  #lastId = 0;
  /** @type {Frame[]} */
  #inbox = [];

  /**
   * Connects, greets and authenticates.
   * @param {Scope} t
   * @param {{ url: string, httpUrl: string }} gateway
   * @param {AtomicOptions} [options]
   */
  static async open(t, gateway, options = {}) {
    const { agent, revision = "later", capabilities, protocols = [SUBPROTOCOL] } = options;
    const raw = await RawSocket.open(t, options.url ?? `${gateway.url}/ws`, { protocols });
    const peer = new WireClient(raw, gateway.httpUrl, revision);
    if (revision === "later") {
      peer.send({ type: "HELLO", name: "syncmux tests", capabilities });
      peer.nonce = (await peer.next("CHALLENGE")).nonce;
    }
    if (agent) await peer.become(agent);
    return peer;
  }

  /**
   * @param {RawSocket} raw
   * @param {string} origin
   * @param {Revision} revision
   */
  constructor(raw, origin, revision) {
    this.raw = raw;
    this.origin = origin;
    this.revision = revision;
  }

  /** The frames that have arrived and have not been taken, oldest first. */
  get inbox() {
    this.#inbox.push(...this.raw.inbox.splice(0).map((bytes) => decode(bytes, this.revision)));
    return this.#inbox;
  }

  /** @param {Frame} frame */
  send(frame) {
    this.raw.send(encode(frame, this.revision));
  }

  /**
   * Takes the oldest frame of one of these types that has these fields, waiting for it if need be.
   * @param {string} types Joined by `|`; `*` is any.
   * @param {Record<string, unknown>} [fields]
   * @returns {Promise<Frame>}
   */
  async next(types, fields = {}) {
    const matches = (/** @type {Frame} */ frame) =>
      (types === "*" || types.split("|").includes(frame.type)) &&
      Object.entries(fields).every(([name, value]) => frame[name] === value);
    const take = () => {
      const index = this.inbox.findIndex(matches);
      assert(index >= 0 || !this.raw.closure, `closed with ${inspect(this.raw.closure)}`);
      return index >= 0 && this.inbox.splice(index, 1)[0];
    };
    return until(take, `${types} with ${inspect(fields)}`, { state: () => this.inbox });
  }

  /**
   * Sends a frame under the next request id, and returns the answer, which may be an ERROR.
   * @param {Frame} frame
   */
  ask(frame) {
    return this.next("*", { id: this.tell(frame) });
  }

  /**
   * Sends a frame under the next request id, and returns that id.
   * @param {Frame} frame
   */
  tell(frame) {
    const id = (this.#lastId = (this.#lastId % 0xffff) + 1);
    this.send({ ...frame, id });
    return id;
  }

  /**
   * Waits until the gateway has dealt with all that was sent, and takes whatever has arrived. The
   * marker goes twice, since the gateway may queue work of its own behind the first.
   * @param {string} [subject] The room that the marker passes through.
   */
  async drain(subject = "did:ad:marker") {
    await this.ask({ type: "GET", subject });
    await this.ask({ type: "GET", subject });
    return this.inbox.splice(0);
  }

  /**
   * Sends AUTH, and returns AUTH_OK or ERROR.
   * @param {unknown} proof
   */
  authenticate(proof) {
    this.send({ type: "AUTH", proof });
    return this.next("AUTH_OK|ERROR");
  }

  /** What an AUTH on this connection should sign. */
  get audience() {
    return this.nonce ? `${this.origin}#${this.nonce}` : this.origin;
  }

  /** @param {Agent} agent */
  async become(agent) {
    expect(await this.authenticate(agent.proof(this.audience)), "AUTH_OK");
    this.agent = agent;
  }

  /** @param {{ subject: string }} resource */
  async get({ subject }) {
    const { bytes } = expect(await this.ask({ type: "GET", subject }), "UPDATE");
    return Resource.from(subject, bytes);
  }

  /** @param {{ subject: string }} resource */
  async canRead({ subject }) {
    return (await this.ask({ type: "GET", subject })).type === "UPDATE";
  }

  /**
   * Returns COMMIT_OK or ERROR.
   * @param {unknown} commit
   */
  commit(commit) {
    return this.ask({ type: "COMMIT", commit });
  }

  /** @param {Resource} resource */
  async create(resource) {
    expect(await this.commit(resource.genesis(this.#signer)), "COMMIT_OK");
    return resource;
  }

  /** @param {Fields} [fields] */
  createDrive(fields) {
    return this.create(Resource.drive(this.#signer, fields));
  }

  /**
   * @param {Resource} parent
   * @param {Fields} [fields]
   */
  createBelow(parent, fields) {
    return this.create(Resource.below(this.#signer, parent, fields));
  }

  /**
   * @param {Resource} resource
   * @param {Fields} fields
   */
  async save(resource, fields) {
    expect(await this.commit(resource.edit(this.#signer, fields)), "COMMIT_OK");
  }

  /** @param {{ subject: string }} resource */
  async destroy({ subject }) {
    expect(await this.commit(this.#signer.commit({ subject, destroy: true })), "COMMIT_OK");
  }

  /**
   * Sends a frame whose success is silent, and checks that it was.
   * @param {Frame} frame
   */
  async quietly(frame) {
    this.send(frame);
    assert.deepEqual(await this.drain(frame.body?.subject), []);
  }

  /** @param {{ subject: string }} resource */
  subscribe({ subject }) {
    return this.quietly({ type: "SUB", subject });
  }

  /**
   * Sends a full SYNC, and returns SYNC_OK, SYNC_DIFF or ERROR.
   * @param {{ subject: string }} drive
   * @param {Resource[]} resources
   * @param {Record<string, unknown>} [more] Other keys of its JSON.
   */
  compare({ subject: drive }, resources, more) {
    const versions = versionsOf(resources);
    const state = { ...denseState(versions), ...more };
    this.send({ type: "SYNC", drive, hash: denseHash(versions), state });
    return this.next("SYNC_OK|SYNC_DIFF|ERROR");
  }

  /**
   * Sends a hash alone, and returns SYNC_OK, SYNC_RESEND or ERROR.
   * @param {{ subject: string }} drive
   * @param {string} hash
   * @param {Record<string, unknown>} [more] Other keys of its JSON.
   */
  probe({ subject: drive }, hash, more) {
    const state = { peers: [], resources: {}, probe: true, ...more };
    this.send({ type: "SYNC", drive, hash, state });
    return this.next("SYNC_OK|SYNC_RESEND|ERROR");
  }

  /** The gateway's SYNC_PUSH frames, up to the one marked LAST. */
  async chunks() {
    const chunks = [];
    do chunks.push(await this.next("SYNC_PUSH"));
    while (!(chunks[chunks.length - 1].flags & Chunk.LAST));
    return chunks;
  }

  /**
   * Sends the snapshots in order, and returns each chunk's SYNC_OK or ERROR.
   * @param {{ subject: string }} drive
   * @param {Array<Pick<Resource, "subject" | "snapshot">>} resources
   */
  async push({ subject: drive }, resources) {
    const answers = [];
    for (let start = 0; start < resources.length; start += CHUNK_ENTRIES) {
      const end = start + CHUNK_ENTRIES;
      const entries = resources.slice(start, end).map((it) => [it.subject, it.snapshot()]);
      const flags = end < resources.length ? 0 : Chunk.LAST;
      this.send({ type: "SYNC_PUSH", drive, flags, entries });
      answers.push(await this.next("SYNC_OK|ERROR"));
    }
    return answers;
  }

  /**
   * Like `push`, and checks that every chunk was accepted.
   * @type {(...push: Parameters<WireClient["push"]>) => Promise<void>}
   */
  async upload(drive, resources) {
    for (const answer of await this.push(drive, resources)) expect(answer, "SYNC_OK");
  }

  /**
   * The subjects that a peer with nothing is offered, in order.
   * @param {{ subject: string }} drive
   */
  async list(drive) {
    const { diff } = expect(await this.compare(drive, []), "SYNC_DIFF");
    await this.chunks();
    return diff.push.toSorted();
  }

  /**
   * The blob's bytes, or `undefined` if the answer is an ERROR.
   * @param {{ hash: string }} blob
   * @returns {Promise<Buffer | undefined>}
   */
  async fetchBlob({ hash }) {
    this.send({ type: "BLOB_REQUEST", hash });
    return (await this.next("BLOB_RESPONSE|ERROR")).bytes;
  }

  close() {
    return this.raw.close();
  }

  get #signer() {
    return this.agent ?? assert.fail("the connection has no agent");
  }
}

/**
 * Checks a frame's type and some of its fields, and returns it. A pattern matches a string.
 * @param {Frame} frame
 * @param {string} type
 * @param {Record<string, unknown>} [fields]
 */
export function expect(frame, type, fields = {}) {
  const shown = inspect(frame, { maxArrayLength: 5, maxStringLength: 300 });
  const complaint = `expected ${type} with ${inspect(fields)}, not ${shown}`;
  assert.equal(frame.type, type, complaint);
  for (const [name, value] of Object.entries(fields)) {
    if (value instanceof RegExp) assert.match(frame[name], value, complaint);
    else assert.deepEqual(frame[name], value, complaint);
  }
  return frame;
}
