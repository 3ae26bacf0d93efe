// The published clients in one bridged room, and their documents as the same JSON.

import * as Automerge from "@automerge/automerge";
import * as Y from "yjs";

import { AutomergePeer } from "./automerge.js";
import { LoroPeer } from "./loro.js";
import { until } from "./wait.js";

/** @import { Gateway } from "./gateway.js" */
/** @import { Scope } from "./scope.js" */
/** @import { YjsPeer } from "./yjs.js" */
/** @typedef {LoroPeer | YjsPeer | AutomergePeer} AnyPeer */

/**
 * What `/api/rooms/<name>` says.
 * @param {Gateway} gateway
 * @param {string} room
 * @returns {Promise<any>}
 */
export async function roomStatus(gateway, room) {
  const response = await fetch(`${gateway.httpUrl}/api/rooms/${encodeURIComponent(room)}`);
  if (!response.ok) throw new Error(`${response.status}: ${await response.text()}`);
  return response.json();
}

/**
 * Opens a room by its name. An Automerge client gets the id from the gateway.
 * @param {Scope} t
 * @param {Gateway} gateway
 * @param {typeof LoroPeer | typeof YjsPeer | typeof AutomergePeer} Client
 * @param {string} room
 * @returns {Promise<any>}
 */
export async function openBridged(t, gateway, Client, room) {
  if (Client !== AutomergePeer) return Client.open(t, gateway.url, room);
  const { document } = (await roomStatus(gateway, room)).addresses.automerge;
  return AutomergePeer.open(t, gateway.url, document);
}

/**
 * A peer's document by the table in `docs/bridging.md`: the keys of `_root` at the top, and no
 * empty roots.
 * @param {AnyPeer} peer
 * @returns {Record<string, any>}
 */
export function content(peer) {
  const isEmpty = (/** @type {any} */ it) =>
    it === "" || (typeof it === "object" && it !== null && Object.keys(it).length === 0);
  const { _root = {}, ...roots } = nativeJson(peer);
  return Object.fromEntries(
    Object.entries({ ...roots, ..._root }).filter(([, it]) => !isEmpty(it)),
  );
}

/**
 * Waits until every peer has the same content, which is `expected` if that is given.
 * @param {AnyPeer[]} peers
 * @param {Record<string, any>} [expected]
 */
export async function sameContent(peers, expected) {
  const state = () => peers.map(content);
  const agree = () => state().every((it, _, [first]) => spell(it) === spell(expected ?? first));
  await until(agree, `the same content${expected ? `, ${spell(expected)}` : ""}`, { state });
  return state()[0];
}

/**
 * JSON with sorted keys.
 * @param {unknown} value
 */
function spell(value) {
  return JSON.stringify(value, (_, it) => {
    if (typeof it === "bigint") return Number(it);
    if (it instanceof Uint8Array) return { bytes: [...it] };
    const isObject = it?.constructor === Object;
    return isObject
      ? Object.fromEntries(Object.entries(it).sort(([a], [b]) => (a < b ? -1 : 1)))
      : it;
  });
}

/**
 * @param {AnyPeer} peer
 * @returns {Record<string, any>}
 */
function nativeJson(peer) {
  if (peer instanceof AutomergePeer) return Automerge.toJS(peer.handle.doc());
  if (peer instanceof LoroPeer) return peer.doc.toJSON();
  // A Yjs root has no kind until it is asked for with one, so a copy is read by what it holds.
  const copy = new Y.Doc();
  Y.applyUpdate(copy, Y.encodeStateAsUpdate(peer.doc));
  const read = (/** @type {[string, Y.AbstractType<any>]} */ [name, root]) => {
    let item = root._start;
    while (item && (item.deleted || !item.countable)) item = item.right;
    if (!item) return [name, copy.getMap(name).toJSON()];
    const isText = item.content instanceof Y.ContentString;
    return [name, (isText ? copy.getText(name) : copy.getArray(name)).toJSON()];
  };
  return Object.fromEntries([...copy.share].map(read));
}
