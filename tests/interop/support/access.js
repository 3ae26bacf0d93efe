// Tokens, gateways that want them, and each published client's way to show one.

import { createHmac, sign } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { LoroDoc } from "loro-crdt";
import WebSocket from "ws";

import { atomicBundle } from "./atomic-bundle.js";
import { AtomicPeer } from "./atomic-peer.js";
import { AutomergePeer } from "./automerge.js";
import { startGateway } from "./gateway.js";
import { loroClient, LoroPeer } from "./loro.js";
import { BINARY, Child } from "./process.js";
import { defer } from "./scope.js";
import { until, within } from "./wait.js";
import { YjsPeer } from "./yjs.js";

/** @import { KeyObject } from "node:crypto" */
/** @import { ServerResponse } from "node:http" */
/** @import { AddressInfo } from "node:net" */
/** @import { GatewayOptions } from "./gateway.js" */
/** @import { Scope } from "./scope.js" */
/** @typedef {{ read?: string | string[], write?: string | string[], admin?: boolean }} Rights */
/** @typedef {(t: Scope, base: string, room: string, token?: string) => Promise<any>} Enter */

export const SECRET = "a secret for tests, of over 32 bytes";

/** The origin that `guardedGateway` lists. */
export const PAGE = "https://app.example";

/**
 * A gateway with `SECRET`.
 * @param {Scope} t
 * @param {GatewayOptions} [options]
 */
export function guardedGateway(t, { config = "", env, flags } = {}) {
  config = `origins = ["${PAGE}"]\n${config}`;
  return startGateway(t, { config, flags, env: { SYNCMUX_AUTH_SECRET: SECRET, ...env } });
}

/**
 * Signs as another program would, without the gateway's library.
 * @param {Rights} rights
 * @param {{ seconds?: number, key?: string | KeyObject, alg?: string, kid?: string,
 *   sub?: string }} [options]
 */
export function tokenFor(rights, { seconds = 3600, key = SECRET, alg = "HS256", kid, sub } = {}) {
  const encode = (/** @type {object} */ it) =>
    Buffer.from(JSON.stringify(it)).toString("base64url");
  const claims = { sub, exp: Date.now() / 1000 + seconds, syncmux: rights };
  const signed = `${encode({ alg, kid })}.${encode(claims)}`;
  const hash = alg === "EdDSA" ? null : `sha${alg.slice(2)}`;
  if (alg === "none") return `${signed}.`;
  const signature =
    typeof key === "string"
      ? createHmac(`${hash}`, key).update(signed).digest()
      : sign(hash, Buffer.from(signed), { key, dsaEncoding: "ieee-p1363" });
  return `${signed}.${signature.toString("base64url")}`;
}

/**
 * Runs the binary to its end.
 * @param {Scope} t
 * @param {string[]} args
 * @param {Record<string, string>} [env]
 */
export async function runSyncmux(t, args, env) {
  const child = new Child(t, BINARY, args, { env });
  const { code } = await child.exited();
  return { code, output: child.stdout.join("\n"), errors: child.stderr.join("\n") };
}

/**
 * An operator's server on loopback. `answer` may be replaced, and `asked` has each JSON body.
 * @param {Scope} t
 * @param {(question: any, response: ServerResponse) => unknown} answer It returns a status, a body
 *   or JSON; or nothing, to leave the request open.
 */
export async function backend(t, answer) {
  const server = createServer(async (request, response) => {
    const question = request.method === "POST" ? await json(request) : {};
    mock.asked.push(question);
    const reply = await mock.answer(question, response);
    if (typeof reply === "number") response.writeHead(reply).end();
    else if (reply) response.end(typeof reply === "string" ? reply : JSON.stringify(reply));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = /** @type {AddressInfo} */ (server.address());
  const stop = () => server.close().closeAllConnections();
  const mock = { url: `http://127.0.0.1:${port}/`, asked: /** @type {any[]} */ ([]), answer, stop };
  defer(t, stop);
  return mock;
}

/**
 * Joins with a token in the join's payload.
 * @param {ReturnType<typeof loroClient>} client
 * @param {string} room
 * @param {string | (() => string)} [token]
 */
export async function joinLoro(client, room, token = "") {
  const peer = Object.assign(new LoroPeer(client, room, new LoroDoc()), { status: "" });
  const auth = () => new TextEncoder().encode(typeof token === "string" ? token : token());
  const onStatusChange = (/** @type {string} */ status) => (peer.status = status);
  const joining = client.join({ roomId: room, crdtAdaptor: peer.adaptor, auth, onStatusChange });
  peer.membership = await within(joining, `the join of ${room}`);
  await within(peer.membership.waitForReachingServerVersion(), `the backfill of ${room}`);
  return peer;
}

/**
 * By protocol: opens a room with a token, or rejects with the refusal as the client's app sees it.
 * @type {Record<string, Enter>}
 */
export const ENTER = {
  loro: (t, base, room, token) => joinLoro(loroClient(t, base), room, token),

  async yjs(t, base, room, token) {
    const peer = new YjsPeer(t, base, room, { params: token ? { token } : {} });
    await until(() => peer.provider.synced || peer.closures.length > 0, "a sync or a close");
    const [closure] = peer.closures;
    if (closure) throw new Error(`${closure.code} ${closure.reason}`);
    return peer;
  },

  automerge: (t, base, room, token) =>
    AutomergePeer.open(t, base, room, automergeOptions(base, token)),

  /** The client has no setting for a token. In a page, the browser sends the cookie. */
  async atomic(t, base, room, token = "") {
    await atomicBundle();
    const Before = globalThis.WebSocket;
    class PageSocket extends WebSocket {
      /**
       * @param {string} url
       * @param {string[]} [protocols]
       */
      constructor(url, protocols) {
        super(url, protocols, { origin: PAGE, headers: { cookie: `syncmux_token=${token}` } });
        this.on("error", () => {});
      }
    }
    Object.assign(globalThis, { WebSocket: PageSocket });
    defer(t, () => void Object.assign(globalThis, { WebSocket: Before }));
    const peer = await AtomicPeer.connect(t, base);
    peer.room = room;
    await peer.get(peer.subject);
    await peer.follow(room);
    return peer;
  },
};

/**
 * @param {string} base
 * @param {string} [token]
 * @returns {any}
 */
export function automergeOptions(base, token) {
  return { url: `${base}/automerge${token ? `?token=${token}` : ""}` };
}
