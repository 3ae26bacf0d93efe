// Each published client's presence, behind one shape.

import { Presence } from "@automerge/automerge-repo";
import { LoroEphemeralAdaptor } from "loro-adaptors/loro";
import { EphemeralStore } from "loro-crdt";

import { AutomergePeer } from "./automerge.js";
import { loroClient } from "./loro.js";
import { defer } from "./scope.js";
import { SiltPeer } from "./silt.js";
import { within } from "./wait.js";
import { YjsPeer } from "./yjs.js";

/** @import { Scope } from "./scope.js" */
/** @typedef {Record<string, any>} State */

/**
 * @typedef {object} Attendee
 * @property {() => Map<unknown, State>} others Everyone else's state, by the client's own key.
 * @property {(state: State) => void} set
 * @property {() => unknown} leave Says goodbye, as its protocol does.
 * @property {() => unknown} drop Cuts the connection without a word, for good.
 * @property {() => void} blip Cuts the connection, and lets the client reconnect.
 */

/** @typedef {(t: Scope, base: string, room: string, name: string, state: State) => Promise<Attendee>} Attend */

/**
 * A room that all can join: its name is the id of an Automerge document that exists.
 * @param {Scope} t
 * @param {string} base
 */
export async function commonRoom(t, base) {
  const creator = await AutomergePeer.create(t, base);
  await creator.close();
  return creator.room;
}

/**
 * Joins `%EPH` with a store.
 * @param {Scope} t
 * @param {string} base
 * @param {string} room
 * @param {EphemeralStore<any>} store
 */
export async function joinEphemeral(t, base, room, store) {
  const client = loroClient(t, base);
  defer(t, () => store.destroy());
  await within(client.join({ roomId: room, crdtAdaptor: new LoroEphemeralAdaptor(store) }), room);
  return client;
}

/** @type {Record<string, Attend>} */
export const ATTEND = {
  async silt(t, base, room, id, state) {
    const peer = await SiltPeer.open(t, base, room, { id, state });
    return {
      others: () => /** @type {any} */ (peer.peers),
      set: (next) => peer.setState(next),
      leave: () => peer.close(),
      drop: () => peer.drop(),
      blip: () => peer.socket.terminate(),
    };
  },

  async yjs(t, base, room, _name, state) {
    const peer = await YjsPeer.open(t, base, room);
    const { awareness } = peer;
    awareness.setLocalState(state);
    return {
      others: () => new Map([...awareness.getStates()].filter(([id]) => id !== awareness.clientID)),
      set: (next) => awareness.setLocalState(next),
      leave: () => peer.close(),
      drop: () => (peer.socket.terminate(), peer.close()),
      blip: () => peer.socket.terminate(),
    };
  },

  async loro(t, base, room, key, state) {
    const store = new EphemeralStore();
    store.set(key, state);
    const client = await joinEphemeral(t, base, room, store);
    const all = () => /** @type {[string, State][]} */ (Object.entries(store.getAllStates()));
    return {
      others: () => new Map(all().filter(([other]) => other !== key)),
      set: (next) => store.set(key, next),
      leave: () => store.delete(key),
      drop: () => (client.sockets.terminate(), client.destroy()),
      blip: () => client.sockets.latest.terminate(),
    };
  },

  async automerge(t, base, room, name, initialState) {
    const peer = await AutomergePeer.open(t, base, room, { peerId: /** @type {any} */ (name) });
    const presence = new Presence({ handle: peer.handle });
    defer(t, () => presence.stop());
    presence.start({ initialState });
    const peers = () => Object.values(presence.getPeerStates().value);
    return {
      // Through JSON, which drops the fields that are `undefined`.
      others: () => new Map(peers().map((p) => [p.peerId, JSON.parse(JSON.stringify(p.value))])),
      set(next) {
        const channels = Object.keys({ ...presence.getLocalState(), ...next });
        for (const channel of channels) presence.broadcast(channel, next[channel]);
      },
      leave: () => presence.stop(),
      drop: () => (peer.socket.terminate(), peer.close()),
      blip: () => peer.socket.terminate(),
    };
  },
};
